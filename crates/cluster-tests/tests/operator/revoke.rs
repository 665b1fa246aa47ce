//! `spec.revoke`.

use serde_json::{Value, json};
use testkit::steps::*;

use crate::timeline::Timeline;

#[test]
fn a_key_in_any_state_is_destroyed_at_once() {
    let (ns, _operator) = start_with(json!({"propagationDelay": "1h"}));
    ns.rotate("auth");
    let mut revoked = Vec::new();
    for state in ["Retired", "Next", "Current"] {
        let status = ns.status("auth");
        let kid = text(&items(&status["keys"]).iter().find(|key| key["state"] == state).unwrap()["kid"]);
        let jwks = parse(&ns.entries("auth")["jwks.json"]);
        let material = text(&items(&jwks["keys"]).iter().find(|key| key["kid"] == kid).unwrap()["k"]);
        revoked.push(json!({"kid": kid}));
        ns.edit("auth", json!({"revoke": revoked}));

        assert!(ns.ready("auth")["nextKid"].is_string());
        assert_eq!(ns.key("auth", &kid), Value::Null);
        assert!(!format!("{:?}{:?}", ns.entries("auth"), ns.entries("auth-keyring")).contains(&material), "{state}");
        ns.announced("auth", "Normal", "KeyRevoked", &kid);
    }
}

#[test]
fn revoking_every_key_leaves_only_new_ones() {
    let (ns, _operator) = start_with(json!({"algorithm": "RS256", "propagationDelay": "1h"}));
    let (timeline, old) = (Timeline::of(&ns, "auth"), ns.accepted_kids("auth"));
    ns.edit("auth", json!({"revoke": old.iter().map(|kid| json!({"kid": kid})).collect::<Value>()}));
    ns.successor("auth", &old[0]);
    assert!(ns.accepted_kids("auth").iter().all(|kid| !old.contains(kid)));
    assert!(timeline.versions().iter().all(|it| it.entries.contains_key("current.key")), "apps can always sign");
}

#[test]
fn with_a_grace_the_successor_signs_at_once_and_the_key_is_accepted_until_then() {
    let (ns, _operator) = start_with(json!({"suspend": true}));
    let (first, at) = (ns.signer("auth"), now() + 3600);
    let revoke_at = |at| {
        ns.edit("auth", json!({"revoke": [{"kid": first, "at": time(at)}]}));
        ns.ready("auth");
    };
    revoke_at(at);
    ns.successor("auth", &first);
    assert!(ns.accepts("auth", &first));
    revoke_at(at + 60);
    assert_eq!(seconds(&ns.key("auth", &first)["expiresAt"]), at, "an edit cannot put it off");

    let sooner = now() + 3;
    revoke_at(sooner);
    assert!(ns.happened("auth", "KeyRevoked", &first) >= sooner);
    assert!(!ns.accepts("auth", &first));
}

#[test]
fn a_key_whose_successor_has_not_propagated_signs_until_its_time() {
    let (ns, _operator) = start_with(json!({"propagationDelay": "1h"}));
    let ((_, second), at) = (ns.rotate("auth"), now() + 4);
    ns.edit("auth", json!({"revoke": [{"kid": second, "at": time(at)}]}));
    let third = ns.successor("auth", &second);
    assert!(ns.happened("auth", "KeyRotated", &third) >= at);
    assert!(!ns.accepts("auth", &second));
}

#[test]
fn a_next_key_gets_no_grace() {
    let (ns, _operator) = start_with(json!({}));
    let next = text(&ns.status("auth")["nextKid"]);
    ns.edit("auth", json!({"revoke": [{"kid": next, "at": time(now() + 3600)}]}));
    ns.ready("auth");
    assert!(!ns.accepts("auth", &next));
}

#[test]
fn a_kid_that_the_ring_never_held_is_reported_and_stops_nothing() {
    let (ns, _operator) = start_with(json!({}));
    ns.edit("auth", json!({"revoke": [{"kid": "mistyped"}]}));
    assert_says(&ns.because("auth", "Degraded", "UnknownKid"), &["spec.revoke", "mistyped"]);
    ns.announced("auth", "Warning", "UnknownKid", "mistyped");
    let (first, _) = ns.rotate("auth");

    ns.edit("auth", json!({"revoke": [{"kid": first}]}));
    ns.await_clear("auth", "Degraded");
    assert!(!ns.accepts("auth", &first));
}
