//! The addresses of servers and proxies, which may lack a scheme and may have a password in them.

use std::net::IpAddr;

use anyhow::{Context, Result};
use http::{Uri, uri::Authority};
use percent_encoding::percent_decode_str;

pub struct Url {
    /// In lower case.
    pub scheme: Option<String>,
    /// The user name and the password, decoded.
    pub login: Option<(String, String)>,
    /// The host and the port alone.
    pub authority: Authority,
    pub path: String,
}

impl Url {
    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://").map_or((None, text), |(scheme, rest)| (Some(scheme), rest));
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (login, authority) = authority.rsplit_once('@').map_or((None, authority), |(it, rest)| (Some(it), rest));
        let authority: Authority = authority.trim_end_matches(':').parse().ok()?;
        let has_bad_port = authority.port().is_none() && authority.as_str() != authority.host();
        if authority.host().is_empty() || has_bad_port {
            return None;
        }
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = login.map(|login| login.split_once(':').unwrap_or((login, "")));
        Some(Self {
            scheme: scheme.map(str::to_ascii_lowercase),
            login: login.map(|(name, password)| (decode(name), decode(password))),
            authority,
            path: tail.split(['?', '#']).next()?.to_owned(),
        })
    }

    pub fn is_https(&self) -> bool {
        self.scheme.as_deref() == Some("https")
    }

    /// The host, without the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host().parse().ok().map(|ip: IpAddr| ip.to_canonical())
    }

    pub fn port(&self) -> u16 {
        self.authority.port_u16().unwrap_or(match self.scheme.as_deref() {
            Some("https") => 443,
            Some("socks5" | "socks5h") => 1080,
            _ => 80,
        })
    }

    pub fn is_loopback(&self) -> bool {
        self.host() == "localhost" || self.ip().is_some_and(|ip| ip.is_loopback())
    }

    /// The HTTP or HTTPS address, without the login.
    pub fn to_uri(&self) -> Result<Uri> {
        let scheme = if self.is_https() { "https" } else { "http" };
        let uri = format!("{scheme}://{}{}", self.authority, self.path).parse().ok();
        uri.context("its URL has a space or the like in its path; write that as %20")
    }
}
