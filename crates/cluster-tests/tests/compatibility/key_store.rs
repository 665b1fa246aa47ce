//! The Vault of a scene whose keys are in Transit.

use std::collections::BTreeMap;

use serde_json::json;
use tempfile::NamedTempFile;
use testkit::{Launch, Relay, fixture::read, text, vault::Vault};

/// Vault's own backup of each Transit key, by the key's name.
pub type Backups = BTreeMap<String, String>;

pub enum KeyStore {
    Running(Vault),
    /// An address that drops every connection.
    Down(Relay),
}

impl KeyStore {
    pub fn with(backups: &Backups) -> Self {
        let vault = Vault::start(false);
        vault.request("POST sys/mounts/transit", json!({"type": "transit"}));
        vault.request("POST sys/policy/keywheel", json!({"policy": read("examples/vault/operator.hcl")}));
        for backup in backups.values() {
            vault.request("POST transit/restore", json!({"backup": backup}));
        }
        Self::Running(vault)
    }

    /// `server` is any server of the test's own. Nothing reaches it.
    pub fn down(server: &str) -> Self {
        let relay = Relay::to(server);
        relay.cut();
        Self::Down(relay)
    }

    /// Points an operator at it. The operator reads its token from `token_file`.
    pub fn give_to(&self, launch: Launch, token_file: &NamedTempFile) -> Launch {
        let (url, token) = match self {
            Self::Running(vault) => {
                let created = vault.request("POST auth/token/create", json!({"policies": ["keywheel"]}));
                (vault.url.clone(), text(&created["auth"]["client_token"]))
            }
            Self::Down(relay) => (format!("http://{}", relay.address), "unused".into()),
        };
        std::fs::write(token_file, token).unwrap();
        launch.args(&["--transit-addr", &url, "--transit-token-file", token_file.path().to_str().unwrap()])
    }

    /// The variables with which `keywheel sign` reaches it.
    pub fn variables(&self) -> Vec<(&'static str, &str)> {
        let Self::Running(vault) = self else { return Vec::new() };
        vec![("VAULT_ADDR", &vault.url), ("VAULT_TOKEN", &vault.root_token)]
    }
}
