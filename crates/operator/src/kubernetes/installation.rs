//! Finds out which installation this is, from the UID of a namespace. Kubernetes assigns that, and no backup brings it back.

use keywheel_engine::Installation;
use tokio::sync::OnceCell;

use super::Client;

/// Every cluster has this namespace, for as long as it lasts.
const SYSTEM: &str = "kube-system";

pub struct Identifier {
    client: Client,
    /// The operator's own namespace. It stands in where the operator has only Roles, and so may read no other.
    home: String,
    known: OnceCell<Installation>,
}

impl Identifier {
    pub fn new(client: Client, home: String) -> Self {
        Self { client, home, known: OnceCell::new() }
    }

    /// Asks the API server, until it has answered once.
    pub async fn identify(&self) -> Installation {
        let ask = async || {
            let uid = match self.client.namespace_uid(SYSTEM).await {
                Err(error) if error.is_forbidden() => self.client.namespace_uid(&self.home).await,
                result => result,
            };
            uid.map(|uid| Installation::of_uid(&uid))
        };
        self.known.get_or_try_init(ask).await.cloned().unwrap_or_else(|error| {
            Installation::Unknown(format!(
                "the operator cannot tell which cluster it is in ({error}); let it get the namespace {SYSTEM}, as its chart does"
            ))
        })
    }
}
