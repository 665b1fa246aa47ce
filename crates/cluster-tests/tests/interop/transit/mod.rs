//! `keyStore: Transit` on a real Vault, which has the policies of examples/vault and checks logins with the API server.

mod drill;
mod faults;
mod life;

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};
use testkit::{Launch, Output, SYSTEM_NAMESPACE, cli::*, fixture::read, imports::merged, steps::*, vault::Vault};

const OPERATOR_RULES: &str = "examples/vault/operator.hcl";

struct Scene {
    ns: Namespace,
    vault: Vault,
}

fn in_transit(spec: Value) -> Value {
    quick(merged(json!({"keyStore": "Transit", "algorithm": "ES256"}), spec))
}

impl Scene {
    fn start(tls: bool) -> Self {
        let (ns, vault) = (namespace(), Vault::start(tls));
        let (cluster, reviewer) = (ns.cluster(), format!("--serviceaccount={}:vault", ns.name()));
        ns.create(json!({"kind": "ServiceAccount", "metadata": {"name": "vault"}}));
        ns.kubectl(&["create", "clusterrolebinding", ns.name(), "--clusterrole=system:auth-delegator", &reviewer])
            .success();
        vault.request("POST sys/mounts/transit", json!({"type": "transit"}));
        vault.request("POST sys/policy/keywheel", json!({"policy": read(OPERATOR_RULES)}));
        vault.request("POST sys/auth/kubernetes", json!({"type": "kubernetes"}));
        let config = json!({
            "kubernetes_host": cluster.server(), "kubernetes_ca_cert": fs::read_to_string(cluster.ca_file()).unwrap(),
            "token_reviewer_jwt": cluster.token(ns.name(), "vault"), "disable_local_ca_jwt": true,
        });
        vault.request("POST auth/kubernetes/config", config);
        // Every test outlasts such a token, so each shows that the operator logs in again.
        let role = json!({
            "bound_service_account_names": "keywheel", "bound_service_account_namespaces": SYSTEM_NAMESPACE,
            "token_policies": "keywheel", "token_ttl": "5s", "token_max_ttl": "5s",
        });
        vault.request("POST auth/kubernetes/role/keywheel", role);
        Self { ns, vault }
    }

    fn operator(&self) -> Launch {
        let launch = self.ns.operator().args(&["--transit-role=keywheel", "--transit-addr", &self.vault.url]);
        self.vault
            .ca_file()
            .iter()
            .fold(launch, |launch, file| launch.args(&["--transit-ca-file", file.to_str().unwrap()]))
    }

    fn token_with(&self, policy: &str) -> String {
        text(&self.vault.request("POST auth/token/create", json!({"policies": [policy]}))["auth"]["client_token"])
    }

    /// The Vault token of an app that signs for `policy`.
    fn app_token(&self, policy: &str) -> String {
        let rules = read("examples/vault/app.hcl").replace("_prod_auth_", &format!("_{}_{policy}_", self.ns.name()));
        self.vault.request(&format!("POST sys/policy/{policy}"), json!({"policy": rules}));
        self.token_with(policy)
    }

    fn sign_as(&self, token: &str, policy: &str) -> Output {
        let mut sign = self.ns.command(testkit::binary());
        sign.args(["sign", policy]).env("VAULT_ADDR", &self.vault.url).env("VAULT_TOKEN", token);
        sign.envs(self.vault.ca_file().map(|file| ("VAULT_CACERT", file))).run()
    }

    fn sign(&self, policy: &str) -> String {
        self.sign_as(&self.app_token(policy), policy).success().trim().into()
    }

    fn keys_in_vault(&self, policy: &str) -> BTreeSet<String> {
        let (_, list) = self.vault.request_as(&self.vault.root_token, "LIST transit/keys", &json!({}));
        let prefix = format!("keywheel_{}_{policy}_", self.ns.name());
        items(&list["data"]["keys"]).iter().map(text).filter(|name| name.starts_with(&prefix)).collect()
    }

    fn ring(&self, policy: &str) -> Value {
        parse(&self.ns.entries(&format!("{policy}-keyring"))["keyring.json"])
    }

    /// Waits until Vault has the keys of the ring, and no others.
    #[track_caller]
    fn await_same_keys(&self, policy: &str) {
        wait_until("Vault and the key ring to have the same keys", || {
            let ring = self.ring(policy);
            let keys =
                items(&ring["retired"]).iter().chain(items(&ring["expired"])).chain([&ring["current"], &ring["next"]]);
            let names: BTreeSet<String> = keys.filter_map(|key| Some(key["transit"].as_str()?.into())).collect();
            ring["next"].is_object() && names == self.keys_in_vault(policy)
        });
    }
}
