//! `deletionPolicy`, under the real garbage collector.

use serde_json::json;
use testkit::steps::*;

#[test]
fn only_secrets_that_the_operator_created_under_delete_go_with_the_policy() {
    let (ns, _operator) = start();
    ns.app_secret("theirs", Some("theirs"), &[("DATABASE_URL", "postgres://db")]);
    ns.policy("retained", json!({}));
    for name in ["relented", "theirs", "deleted"] {
        ns.ready_policy(name, json!({"deletionPolicy": "Delete"}));
    }
    ns.edit("relented", json!({"deletionPolicy": "Retain"}));
    for name in ["retained", "relented", "theirs", "deleted"] {
        ns.ready(name);
        ns.delete(POLICY, name);
        assert_eq!(ns.get(POLICY, name), None, "no finalizer holds it");
    }

    let kept = ["relented", "relented-keyring", "retained", "retained-keyring", "theirs"];
    wait_until("the collector", || ns.list("Secret").len() <= kept.len());
    let secrets = ns.list("Secret");
    assert_eq!(secrets.iter().map(|secret| text(&secret["metadata"]["name"])).collect::<Vec<_>>(), kept);
    assert!(secrets.iter().all(|secret| secret["metadata"]["ownerReferences"].is_null()));
}

#[test]
fn a_foreground_deletion_is_not_fought() {
    let (ns, _operator) = start_with(json!({"deletionPolicy": "Delete"}));
    ns.kubectl(&["delete", "jsp", "auth", "--cascade=foreground", "--timeout=90s"]).success();
    wait_until("the collector", || ns.list("Secret").is_empty());
}
