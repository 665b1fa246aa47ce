//! The connections of replicas to their owners' clusters.
//!
//! Each replica has a [`link`], which runs in the background, so that a cluster that does not answer delays no reconcile.

mod client;
mod link;

use std::{collections::HashMap, sync::Arc};

use http::Uri;
use keywheel_api::reason::{Finding, Reason};
use keywheel_engine::{Credentials, OwnerView, resource::Id};
use keywheel_plumbing::Shared;

use self::link::Link;
use super::scheduling::Queue;

/// An API server's address, in a form in which two that are the same are equal.
#[derive(Clone, Debug, PartialEq)]
pub struct ApiServerAddress(String);

impl std::str::FromStr for ApiServerAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri = text.parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("https"));
        let uri = uri.filter(|_| !text.contains(['@', '?', '#', '*']));
        let parts = uri.as_ref().and_then(|uri| Some((uri.host()?, uri.port_u16().unwrap_or(443), uri.path())));
        let (host, port, path) = parts.ok_or("must be one server's URL, such as https://api.eu.example.com:6443")?;
        Ok(Self(format!("https://{}:{port}{}", host.to_ascii_lowercase(), path.trim_end_matches('/'))))
    }
}

pub struct Remotes {
    allowed: Vec<ApiServerAddress>,
    watch_seconds: u32,
    queue: Arc<Queue>,
    links: Shared<HashMap<Id, Link>>,
}

impl Remotes {
    pub fn new(allowed: Vec<ApiServerAddress>, watch_seconds: u32, queue: Arc<Queue>) -> Self {
        Self { allowed, watch_seconds, queue, links: Shared::default() }
    }

    /// What is known of the owner of `policy`. This connects to it if need be, and again if the credentials have changed.
    pub fn view(&self, policy: &Id, credentials: Option<Result<Credentials, Finding>>) -> OwnerView {
        let mut links = self.links.lock();
        match credentials.map(|it| it.and_then(|credentials| Ok((self.allow(&credentials)?, credentials)))) {
            Some(Ok((server, credentials))) => {
                if links.get(policy).is_none_or(|link| link.credentials != credentials) {
                    links.insert(policy.clone(), Link::start(self, policy.clone(), server, credentials));
                }
                links[policy].view()
            }
            other => {
                links.remove(policy);
                other.and_then(Result::err).map(OwnerView::failed).unwrap_or_default()
            }
        }
    }

    pub fn acknowledge(&self, policy: &Id, acknowledgement: &str) {
        self.links.lock().get(policy).into_iter().for_each(|link| link.acknowledge(acknowledgement));
    }

    pub fn forget(&self, policy: &Id) {
        self.links.lock().remove(policy);
    }

    fn allow(&self, credentials: &Credentials) -> Result<ApiServerAddress, Finding> {
        let refused = |why| Reason::RemoteNotAllowed.because(format!("spec.replicaOf.credentials: its server {why}"));
        let server: ApiServerAddress = credentials.server.parse().map_err(|why: &str| refused(why.to_owned()))?;
        self.allowed.contains(&server).then(|| server.clone()).ok_or_else(|| {
            refused(format!(
                "{} is not one that the operator may connect to; have its administrator add it to --allow-remote, which is \
                 the chart's allowRemote",
                keywheel_api::reason::clip(&server.0, 256)
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::ApiServerAddress;

    #[test]
    fn only_the_same_scheme_host_port_and_path_are_the_same_server() {
        let server = |text: &str| text.parse::<ApiServerAddress>();
        let allowed = server("https://api.example.com").unwrap();
        for same in ["https://API.example.com:443", "https://api.example.com/"] {
            assert_eq!(server(same).unwrap(), allowed);
        }
        for other in ["https://api.example.com:6443", "https://api.example.com.test", "https://api.example.com/proxy"] {
            assert_ne!(server(other).unwrap(), allowed);
        }
        for refused in
            ["http://api.example.com", "api.example.com", "https://api.example.com@a.test", "https://*.test", ""]
        {
            assert!(server(refused).is_err(), "{refused}");
        }
    }
}
