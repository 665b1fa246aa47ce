//! keywheel's side of a test: a recipe's policy, the operator and `keywheel serve`.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::{Namespace, Operator, eventually, items, namespace, program::recipe, text, wait_until};
use serde_json::Value;

use super::signing_key::SigningKey;
use super::tls::TlsFiles;
use crate::http::{Reply, request};

/// The name of the policy in every recipe.
pub const POLICY: &str = "auth";

pub struct Issuer {
    /// The policy's `publish.issuer`.
    pub url: String,
    /// Where `serve` answers plain HTTP.
    pub http_address: SocketAddr,
    pub tls: TlsFiles,
    /// A folder for the verifier's files, which is removed with the cluster.
    pub dir: PathBuf,
    recipe: &'static str,
    /// The issuer's URL as the recipe has it.
    example_url: String,
    pub operator: Operator,
    _serve: Operator,
    pub ns: Namespace,
}

impl Issuer {
    /// Applies the policy of a recipe with these replacements, and waits until its keys are served. The issuer is an
    /// https URL if the recipe's is.
    pub fn start(name: &'static str, replacements: &[(&str, &str)]) -> Self {
        let ns = namespace();
        let dir = ns.cluster().scratch(name);
        fs::create_dir(&dir).unwrap();
        let tls = TlsFiles::generate(&dir);
        let [certificate, key] = tls.flags();
        let serve = ns.serve().args(&["--https-addr=127.0.0.1:0", &certificate, &key]).start();
        let (operator, http_address) = (ns.operator().start(), serve.address());

        let path = format!("{name}/policy.yaml");
        let example: Value = serde_saphyr::from_str(&recipe(&path, &[])).unwrap();
        let example_url = text(&example["spec"]["publish"]["issuer"]);
        let origin = if example_url.starts_with("https:") {
            format!("https://{}", https_address(&serve))
        } else {
            format!("http://{http_address}")
        };
        let url = format!("{origin}/{}/{POLICY}", ns.name());
        let namespace = format!("namespace: {}", ns.name());
        let addresses = [(example_url.as_str(), url.as_str()), ("namespace: prod", &namespace)];
        ns.kubectl_apply(recipe(&path, &[&addresses, replacements].concat())).success();
        ns.ready(POLICY);

        let issuer = Self { url, http_address, tls, dir, recipe: name, example_url, operator, _serve: serve, ns };
        wait_until("the keys to be served", || issuer.get_jwks().status == 200);
        issuer
    }

    /// Copies a file of the recipe into [`Self::dir`], with this issuer's URL and these other replacements.
    pub fn settings(&self, file: &str, replacements: &[(&str, &str)]) -> PathBuf {
        let replacements = [&[(self.example_url.as_str(), self.url.as_str())], replacements].concat();
        let path = self.dir.join(file);
        fs::write(&path, recipe(&format!("{}/{file}", self.recipe), &replacements)).unwrap();
        path
    }

    pub fn current_key(&self) -> SigningKey {
        SigningKey::from_secret(&self.ns.entries(POLICY))
    }

    pub fn get_jwks(&self) -> Reply {
        let line = format!("GET /{}/{POLICY}/.well-known/jwks.json", self.ns.name());
        request(self.http_address, &line, None, "").unwrap()
    }

    /// Each kid that `serve` has now, with the modulus of its key.
    pub fn published(&self) -> BTreeMap<String, String> {
        let jwks: Value = serde_json::from_str(&self.get_jwks().body).unwrap();
        items(&jwks["keys"]).iter().map(|key| (text(&key["kid"]), text(&key["n"]))).collect()
    }
}

/// Where a `serve` with `--https-addr` listens.
pub fn https_address(serve: &Operator) -> SocketAddr {
    let is_wanted = |line: &Value| line["message"] == "listening for TLS";
    text(&eventually("serve to listen for TLS", || serve.logs().into_iter().find(is_wanted))["address"])
        .parse()
        .unwrap()
}
