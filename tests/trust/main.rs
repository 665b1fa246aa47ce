//! What each party can make keywheel do, with just the rights that the party has. docs/security.md has the table.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, unused_imports, reason = "the `cli` tests use the rest")]
#[path = "../cli/fixture.rs"]
mod cli;
#[allow(dead_code, unused_imports, reason = "the `operator` tests use the rest")]
#[path = "../operator/fixture.rs"]
mod fixture;
#[allow(dead_code, reason = "the `serve` tests use the rest")]
#[path = "../serve/fixture.rs"]
mod sharing;

mod config_maps;
mod requesters;
mod status;
mod subscribers;

use serde_json::{Value, json};

/// A user who may read and patch the objects of one kind, such as `configmaps`.
fn editor(ns: &support::Namespace, resource: &str) -> support::Api {
    ns.user("editor", json!([{"apiGroups": [""], "resources": [resource], "verbs": ["get", "patch"]}]))
}

/// A merge patch that gives a ConfigMap these keys, and has it seem newer than any key ring if it should.
fn with_keys(keys: &[Value], seems_newer: bool) -> Value {
    let annotations = if seems_newer { json!({"keywheel.dev/revision": "999"}) } else { json!({}) };
    json!({"metadata": {"annotations": annotations}, "data": {"jwks.json": json!({"keys": keys}).to_string()}})
}

fn keys_in(api: &support::Api, config_map: &str) -> Vec<Value> {
    support::items(&fixture::parse(&sharing::data(api, "ConfigMap", config_map)["jwks.json"])["keys"]).to_vec()
}
