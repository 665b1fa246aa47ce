//! Chooses the proxy for a server, by the rules of Go's standard library, which kubectl follows.
//!
//! kube's rules differ. It ignores `HTTP_PROXY`, lets `NO_PROXY` overrule `proxy-url`, and sends loopback to the proxy.

use std::{env, fmt, net::IpAddr};

use anyhow::{Context, Result, bail};
use http::Uri;
use ipnet::IpNet;

use super::url::Url;

pub struct Proxy {
    pub is_socks: bool,
    /// Where to connect. The scheme is `https` if the proxy itself speaks TLS, and otherwise `http`.
    pub address: Uri,
    pub login: Option<(String, String)>,
    /// The field or the variable that named it.
    setting: &'static str,
}

impl Proxy {
    fn parse(text: &str, setting: &'static str) -> Result<Self> {
        // The start of a password that has an unescaped `/` must not be taken for a port, and shown.
        let url = Url::parse(text).filter(|url| url.login.is_some() || !text.contains('@'));
        let url = url.with_context(|| {
            format!("{setting} is not a URL; write it as http://HOST:PORT, and percent-encode any password")
        })?;
        let is_socks = match url.scheme.as_deref() {
            None | Some("http" | "https") => false,
            Some("socks5" | "socks5h") => true,
            Some(_) => bail!("{setting} has an unknown scheme; use http://, https:// or socks5://"),
        };
        let scheme = if url.is_https() { "https" } else { "http" };
        let address = format!("{scheme}://{}:{}", url.authority.host(), url.port()).parse()?;
        Ok(Self { is_socks, address, login: url.login, setting })
    }

    pub fn choose(server: &Url, proxy_url: Option<&str>) -> Result<Option<Self>> {
        if let Some(url) = proxy_url {
            return Self::parse(url, "proxy-url").map(Some);
        }
        let first_set = |names: [&'static str; 2]| {
            names.into_iter().find_map(|name| Some((name, env::var(name).ok().filter(|value| !value.is_empty())?)))
        };
        let is_exempt = first_set(["NO_PROXY", "no_proxy"]).is_some_and(|(_, list)| is_listed(server, &list));
        if is_exempt || server.is_loopback() {
            return Ok(None);
        }
        let names = if server.is_https() { ["HTTPS_PROXY", "https_proxy"] } else { ["HTTP_PROXY", "http_proxy"] };
        first_set(names).map(|(name, url)| Self::parse(&url, name)).transpose()
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self.address.authority().map_or("", |authority| authority.as_str());
        write!(out, "the proxy {authority}, which {} names", self.setting)
    }
}

/// Whether a `NO_PROXY` list has the server. An item that means nothing is ignored.
fn is_listed(server: &Url, list: &str) -> bool {
    let (name, ip) = (server.host().to_ascii_lowercase(), server.ip());
    list.to_ascii_lowercase().split(',').map(str::trim).any(|item| {
        if let Ok(network) = item.parse::<IpNet>() {
            return ip.is_some_and(|ip| network.contains(&ip));
        }
        // A bare IPv6 address has colons and no port.
        let with_port = item.rsplit_once(':').filter(|_| item.parse::<IpAddr>().is_err());
        let (host, port) = with_port.unwrap_or((item, ""));
        let has_host = match (host.trim_matches(['[', ']']).parse::<IpAddr>(), ip) {
            (Ok(listed), _) => ip == Some(listed.to_canonical()),
            (Err(_), Some(_)) => false,
            (Err(_), None) => match host.strip_prefix("*.").or(host.strip_prefix('.')) {
                Some(domain) => name.ends_with(&format!(".{domain}")),
                None => !host.is_empty() && (name == host || name.ends_with(&format!(".{host}"))),
            },
        };
        item == "*" || (has_host && (port.is_empty() || port == server.port().to_string()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_matches_domains_addresses_networks_and_ports() {
        for (server, listed, unlisted) in [
            (
                "https://api.Example.com",
                &["*", "a, *", "example.com", ".example.com", "*.example.com", "API.example.com:443", ",<local>,com,"]
                    [..],
                &["", ",", "ample.com", ".api.example.com", "example.com:80", ":443", "0.0.0.0/0"][..],
            ),
            (
                "https://192.0.2.7:6443",
                &["*", "192.0.2.7", "192.0.2.7:6443", "192.0.2.1/24"],
                &["192.0.2.70", "192.0.2.7:443", "192.0.3.0/24", ".2.7", "::/0"],
            ),
            (
                "https://[2001:db8::1]:6443",
                &["2001:db8::1", "[2001:DB8:0::1]:6443", "2001:db8::/32"],
                &["2001:db8::2", "[2001:db8::1]:443"],
            ),
        ] {
            let url = Url::parse(server).unwrap();
            listed.iter().for_each(|list| assert!(is_listed(&url, list), "{list:?} should have {server}"));
            unlisted.iter().for_each(|list| assert!(!is_listed(&url, list), "{list:?} should not have {server}"));
        }
    }

    #[test]
    fn a_proxy_has_its_schemes_port_and_is_shown_without_its_login() {
        for (url, address) in [
            ("proxy", "http://proxy:80/"),
            ("me:secret@proxy:3128", "http://proxy:3128/"),
            ("HTTPS://me:secret@proxy/", "https://proxy:443/"),
            ("socks5h://me:sec@ret@[::1]", "http://[::1]:1080/"),
        ] {
            let proxy = Proxy::parse(url, "proxy-url").unwrap();
            assert_eq!(proxy.address.to_string(), address);
            assert!(!proxy.to_string().contains("sec"), "{proxy}");
        }
        for url in ["http://me:123/secret@proxy", "http://me:secret", "ftp://me:secret@proxy", "http://"] {
            let error = Proxy::parse(url, "proxy-url").err().unwrap().to_string();
            assert!(!error.contains("secret") && !error.contains("123"), "{error}");
        }
    }
}
