//! Keys that leave their namespace: the objects that a test makes for them, and how it reads them back.

use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures::{AsyncBufReadExt, StreamExt};
use serde_json::{Value, json};

use crate::steps::{parse, quick};
use crate::{Api, Namespace, Operator, block_on, eventually, items, namespace, runtime, wait_until};

pub const ISSUER: &str = "https://keys.example.com/prod/auth";

pub fn jwks_path(ns: &Api, policy: &str) -> String {
    format!("/{}/{policy}/.well-known/jwks.json", ns.name())
}

pub fn discovery_path(ns: &Api, policy: &str) -> String {
    format!("/{}/{policy}/.well-known/openid-configuration", ns.name())
}

pub fn public_jwk(kid: &str) -> Value {
    let x = BASE64_URL_SAFE_NO_PAD.encode([7; 32]);
    json!({"kty": "OKP", "kid": kid, "alg": "EdDSA", "use": "sig", "crv": "Ed25519", "x": x})
}

/// Writes a ConfigMap in the operator's stead, so that a test of `serve` chooses every byte.
pub fn config_map(ns: &Api, name: &str, labels: Value, jwks: &str) {
    ns.apply(json!({"kind": "ConfigMap", "metadata": {"name": name, "labels": labels}, "data": {"jwks.json": jwks}}));
}

pub fn key_set(kid: &str) -> String {
    json!({"keys": [public_jwk(kid)]}).to_string()
}

/// A policy with an issuer, and its ConfigMap with one key.
pub fn publish(ns: &Api, policy: &str, kid: &str) {
    ns.policy(policy, json!({"algorithm": "EdDSA", "publish": {"issuer": ISSUER}}));
    config_map(ns, &format!("{policy}-jwks"), json!({"keywheel.dev/policy": policy}), &key_set(kid));
}

/// A server with no operator beside it, and the path of the key `one` of the policy `auth`.
pub fn serving() -> (Namespace, Operator, String) {
    let ns = namespace();
    publish(&ns, "auth", "one");
    let (server, path) = (ns.serve().start(), jwks_path(&ns, "auth"));
    (ns, server, path)
}

pub fn kids_in(jwks: &str) -> Vec<String> {
    let jwks: Value = serde_json::from_str(jwks).unwrap();
    items(&jwks["keys"]).iter().map(|key| key["kid"].as_str().unwrap().into()).collect()
}

/// The kids at a path, or `None` for a 404.
#[track_caller]
pub fn served(server: &Operator, path: &str) -> Option<Vec<String>> {
    match server.get(path) {
        (200, body) => Some(kids_in(&body)),
        (404, _) => None,
        other => panic!("{path} gave {other:?}"),
    }
}

#[track_caller]
pub fn await_served(server: &Operator, path: &str, kid: &str) {
    wait_until(&format!("{kid} at {path}"), || served(server, path).is_some_and(|kids| kids == [kid]));
}

/// The entries of a ConfigMap or a Secret, which must exist.
#[track_caller]
pub fn data(ns: &Api, kind: &str, name: &str) -> crate::Entries {
    match kind {
        "Secret" => ns.secret(name).unwrap(),
        _ => serde_json::from_value(ns.get(kind, name).unwrap()["data"].clone()).unwrap_or_default(),
    }
}

/// Waits until an object has the same `jwks.json` as the Secret `auth` in `owner`, and returns its entries.
#[track_caller]
pub fn await_copy(owner: &Api, ns: &Api, kind: &str, name: &str) -> crate::Entries {
    eventually(&format!("the keys in {kind} {name}"), || {
        let entries = ns.get(kind, name).map(|_| data(ns, kind, name))?;
        (*entries.get("jwks.json")? == owner.secret("auth")?["jwks.json"]).then_some(entries)
    })
}

/// An empty object that subscribes to the policy `auth` in `owner`.
pub fn placeholder(owner: &Api, kind: &str, name: &str) -> Value {
    let labels = json!({"keywheel.dev/policy": "auth", "keywheel.dev/from": owner.name()});
    json!({"kind": kind, "metadata": {"name": name, "labels": labels}})
}

/// Namespaces with one operator for all. The first is for the policy.
pub fn tenants<const N: usize>() -> ([Namespace; N], Operator) {
    let all: [Namespace; N] = std::array::from_fn(|_| namespace());
    let launch = all[1..].iter().fold(all[0].operator(), |launch, ns| launch.watch(ns.name()));
    (all, launch.args(&["--log-level=debug"]).start())
}

/// A `spec.share` that lets a namespace in through `list`: `secret`, `publicKeys`, or `*` for the wildcard.
pub fn share_through(list: &str, subscriber: &Api) -> Value {
    if list == "*" { json!({"publicKeys": ["*"]}) } else { json!({list: [subscriber.name()]}) }
}

/// The namespace of the Ready ES256 policy `auth`, and one that `list` lets in, with the filled placeholder `copy`.
pub fn with_subscriber(list: &str, kind: &str, mut spec: Value) -> (Namespace, Namespace, Operator) {
    let ([home, subscriber], operator) = tenants();
    subscriber.create(placeholder(&home, kind, "copy"));
    (spec["algorithm"], spec["share"]) = (json!("ES256"), share_through(list, &subscriber));
    home.ready_policy("auth", quick(spec));
    await_copy(&home, &subscriber, kind, "copy");
    (home, subscriber, operator)
}

/// Waits out three rotations of a policy that nothing holds back: time enough for `auth` to rotate, if it could.
pub fn let_time_pass(ns: &Api) {
    ns.policy("pacer", json!({"propagationDelay": "1s"}));
    (0..3).for_each(|_| drop(ns.rotate("pacer")));
}

/// Every version of the objects of one kind from now on, so that a test sees states that polling would miss.
pub struct Versions(Arc<Mutex<Vec<Value>>>);

impl Versions {
    pub fn of(ns: &Api, kind: &str) -> Self {
        let request = http::Request::get(format!("{}?watch=true", ns.path(kind, ""))).body(Vec::new()).unwrap();
        let (client, versions) = (ns.client(), Arc::new(Mutex::new(Vec::new())));
        let (opened, is_open) = tokio::sync::oneshot::channel();
        let seen = versions.clone();
        runtime().spawn(async move {
            let mut lines = std::pin::pin!(client.request_stream(request).await.unwrap().lines());
            opened.send(()).unwrap();
            while let Some(Ok(line)) = lines.next().await {
                seen.lock().unwrap().push(parse(&line)["object"].take());
            }
        });
        block_on(is_open).unwrap();
        Self(versions)
    }

    pub fn all(&self) -> Vec<Value> {
        self.0.lock().unwrap().clone()
    }
}
