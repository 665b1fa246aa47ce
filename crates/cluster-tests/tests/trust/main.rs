//! What each party can make keywheel do, with just the rights that the party has. docs/security.md has the table.

mod config_maps;
mod requesters;
mod status;
mod subscribers;

use serde_json::{Value, json};
use testkit::cli::{accepts, last, run, sign, user};
use testkit::sharing::{ISSUER, await_copy, data as entries_of, placeholder, public_jwk, with_subscriber};
use testkit::steps::*;

/// A user who may read and patch the objects of one kind, such as `configmaps`.
fn editor(ns: &Namespace, resource: &str) -> Api {
    ns.user("editor", json!([{"apiGroups": [""], "resources": [resource], "verbs": ["get", "patch"]}]))
}

/// A merge patch that gives a ConfigMap these keys, and has it seem newer than any key ring if it should.
fn with_keys(keys: &[Value], seems_newer: bool) -> Value {
    let annotations = if seems_newer { json!({"keywheel.dev/revision": "999"}) } else { json!({}) };
    json!({"metadata": {"annotations": annotations}, "data": {"jwks.json": json!({"keys": keys}).to_string()}})
}

fn keys_in(api: &Api, config_map: &str) -> Vec<Value> {
    items(&parse(&entries_of(api, "ConfigMap", config_map)["jwks.json"])["keys"]).to_vec()
}
