//! `spec.share`: who gets what, and that both sides must agree.

use serde_json::{Value, json};
use testkit::{Api, assert_says, sharing::*, wait_until};

pub fn share(owner: &Api, share: Value) {
    owner.policy("auth", json!({"algorithm": "ES256", "propagationDelay": "1s", "share": share}));
}

#[test]
fn only_a_secret_in_a_namespace_that_share_secret_names_gets_private_keys() {
    let ([owner, trusted, named, guest], operator) = tenants();
    for (ns, kind) in [&trusted, &named, &guest].into_iter().flat_map(|ns| [(ns, "Secret"), (ns, "ConfigMap")]) {
        ns.create(placeholder(&owner, kind, "keys"));
    }
    share(&owner, json!({"secret": [trusted.name()], "publicKeys": [named.name(), "*"]}));
    owner.revoke_key("auth", &owner.rotate("auth").0);

    assert_eq!(await_copy(&owner, &trusted, "Secret", "keys"), owner.entries("auth"));
    let (secret, map) = ("Secret", "ConfigMap");
    for (ns, kind) in [(&trusted, map), (&named, secret), (&named, map), (&guest, secret), (&guest, map)] {
        assert!(await_copy(&owner, ns, kind, "keys").keys().eq(["jwks.json"]), "{kind} in {}", ns.name());
    }

    // Once all is delivered, nothing more is written.
    let versions = || [&trusted, &named, &guest].map(|ns| [secret, map].map(|kind| ns.get(kind, "keys")));
    let before = versions();
    let_time_pass(&owner);
    assert_eq!(versions(), before);
    assert!(operator.writes().iter().all(|request| request.verb != "delete"));
}

#[test]
fn no_hmac_key_is_among_the_public_keys_while_a_policy_moves_to_another_algorithm() {
    let ([owner, gateway], _operator) = tenants();
    let kinds = ["Secret", "ConfigMap"];
    kinds.iter().for_each(|kind| drop(gateway.create(placeholder(&owner, kind, "keys"))));
    owner.ready_policy("auth", json!({"suspend": true}));
    owner.edit("auth", json!({"algorithm": "ES256", "share": {"publicKeys": [gateway.name()]}}));
    for kind in kinds {
        wait_until("the delivery", || !data(&gateway, kind, "keys").is_empty());
        assert!(data(&gateway, kind, "keys").into_values().eq([r#"{"keys":[]}"#]));
    }
}

#[test]
fn a_placeholder_made_later_is_filled_and_a_deleted_one_is_not_made_again() {
    let ([owner, billing], _operator) = tenants();
    share(&owner, json!({"secret": [billing.name()]}));
    owner.ready("auth");
    assert_eq!(billing.list("Secret"), [Value::Null; 0]);

    billing.create(placeholder(&owner, "Secret", "keys"));
    let filled = await_copy(&owner, &billing, "Secret", "keys");
    billing.patch("Secret", "keys", json!({"stringData": {"current.key": "edited"}}));
    wait_until("the repair", || billing.entries("keys") == filled);

    billing.delete("Secret", "keys");
    owner.rotate("auth");
    assert_eq!(billing.list("Secret"), [Value::Null; 0]);
}

#[test]
fn withdrawal_takes_out_our_entries_and_leaves_the_placeholder_and_its_own() {
    let ([owner, billing], mut operator) = tenants();
    let mut secret = placeholder(&owner, "Secret", "keys");
    secret["stringData"] = json!({"theirs": "kept"});
    billing.create(secret);
    billing.create(placeholder(&owner, "ConfigMap", "keys"));
    let await_entries = |names: &[&str]| {
        wait_until(&format!("just {names:?}"), || billing.entries("keys").keys().eq(names));
    };
    owner.policy(
        "auth",
        json!({"algorithm": "ES256", "deletionPolicy": "Delete", "share": {"secret": [billing.name()]}}),
    );
    assert!(await_copy(&owner, &billing, "Secret", "keys").contains_key("current.key"));
    assert_eq!(billing.get("Secret", "keys").unwrap()["metadata"].get("ownerReferences"), None);

    share(&owner, json!({"publicKeys": [billing.name()]}));
    await_entries(&["jwks.json", "theirs"]);

    operator.kill();
    owner.edit("auth", json!({"share": null}));
    operator.restart();
    await_entries(&["theirs"]);
    wait_until("the ConfigMap to be emptied", || data(&billing, "ConfigMap", "keys").is_empty());
    billing.await_event("keys", "PlaceholderRefused");

    share(&owner, json!({"secret": [billing.name()]}));
    assert_eq!(await_copy(&owner, &billing, "Secret", "keys")["theirs"], "kept");
}

#[test]
fn a_placeholder_that_is_not_let_in_stays_empty_and_gets_an_event_that_says_why() {
    let ([owner, stranger], _operator) = tenants();
    share(&owner, json!({}));
    let mut misspelt = placeholder(&owner, "Secret", "misspelt");
    misspelt["metadata"]["labels"]["keywheel.dev/policy"] = json!("atuh");
    for object in [placeholder(&owner, "Secret", "secret"), placeholder(&owner, "ConfigMap", "map"), misspelt] {
        let made = stranger.create(object);
        let (kind, name) = (made["kind"].as_str().unwrap(), made["metadata"]["name"].as_str().unwrap());
        let event = stranger.await_event(name, "PlaceholderRefused");
        assert_eq!((&event["type"], &event["involvedObject"]["kind"]), (&json!("Warning"), &made["kind"]));
        assert!(event["message"].as_str().unwrap().contains(&format!("add {} to spec.share", stranger.name())));
        assert_eq!(stranger.get(kind, name).unwrap(), made);
    }

    // A stranger can neither hold the policy back nor make it look unwell, and is told once.
    owner.rotate("auth");
    assert_eq!(owner.condition("auth", "Degraded"), None);
    assert_eq!(stranger.events("secret").len(), 1);
}

/// As `kubectl get -o yaml | kubectl apply` would bring it from another cluster: filled, and with our annotations.
fn copied_placeholder(owner: &Api) -> Value {
    let mut object = placeholder(owner, "ConfigMap", "copied");
    object["metadata"]["annotations"] =
        json!({"keywheel.dev/revision": "1000", "keywheel.dev/managed": r#"{"entries":["jwks.json"]}"#});
    object["data"] = json!({"jwks.json": key_set("old")});
    object
}

#[test]
fn a_namespace_that_was_never_let_in_cannot_make_a_policy_degraded_or_page_its_owner() {
    let ([owner, stranger], operator) = tenants();
    share(&owner, json!({}));
    owner.ready("auth");
    let mut object = copied_placeholder(&owner);
    object["immutable"] = json!(true);
    stranger.create(object);
    (0..2).for_each(|_| drop(owner.rotate("auth")));
    assert_eq!(owner.condition("auth", "Degraded"), None);
    assert_eq!(operator.metrics().get("keywheel_overdue_keys", &[]), None);
}

#[test]
fn a_namespace_that_was_never_let_in_cannot_make_a_new_policy_report_lost_keys() {
    let ([owner, stranger], mut operator) = tenants();
    stranger.create(copied_placeholder(&owner));
    // So that it has seen the placeholder before the policy.
    operator.restart();
    share(&owner, json!({}));
    let history = owner.ready("auth")["history"].to_string();
    assert!(history.contains("KeysCreated") && !history.contains("KeysLost"), "{history}");
}

#[test]
fn naming_a_namespace_touches_nothing_there_that_lacks_both_labels() {
    let ([owner, billing], _operator) = tenants();
    let lookalikes = [
        ("auth", json!({})),
        ("policy-only", json!({"keywheel.dev/policy": "auth"})),
        ("from-only", json!({"keywheel.dev/from": owner.name()})),
        ("from-elsewhere", json!({"keywheel.dev/policy": "auth", "keywheel.dev/from": "elsewhere"})),
    ]
    .map(|(name, labels)| {
        (name, billing.create(json!({"kind": "Secret", "metadata": {"name": name, "labels": labels}})))
    });
    billing.create(placeholder(&owner, "Secret", "keys"));
    share(&owner, json!({"secret": [billing.name()]}));
    owner.rotate("auth");
    await_copy(&owner, &billing, "Secret", "keys");
    for (name, before) in lookalikes {
        assert_eq!(billing.get("Secret", name).unwrap(), before);
    }
}

#[test]
fn an_entry_that_the_subscriber_wrote_is_neither_overwritten_nor_removed() {
    let ([owner, gateway], _operator) = tenants();
    config_map(&gateway, "keys", placeholder(&owner, "", "")["metadata"]["labels"].take(), &key_set("theirs"));
    share(&owner, json!({"publicKeys": [gateway.name()]}));
    let degraded = owner.await_condition("auth", "Degraded");
    assert!(degraded["message"].as_str().unwrap().contains(gateway.name()), "{degraded}");
    assert_eq!(owner.condition("auth", "Stalled"), None);

    owner.edit("auth", json!({"share": null}));
    gateway.await_event("keys", "PlaceholderRefused");
    assert_eq!(data(&gateway, "ConfigMap", "keys")["jwks.json"], key_set("theirs"));
}

#[test]
fn a_named_namespace_that_the_operator_does_not_watch_is_reported() {
    let ([owner], _operator) = tenants();
    share(&owner, json!({"secret": ["out-of-sight"]}));
    assert_says(&owner.because("auth", "Degraded", "NamespaceNotWatched"), &["out-of-sight"]);
}
