//! `spec.revoke`.

use serde_json::{Value, json};
use testkit::{faults::witness::Witness, steps::*};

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
    let (witness, old) = (Witness::start(&ns), ns.accepted_kids("auth"));
    ns.edit("auth", json!({"revoke": old.iter().map(|kid| json!({"kid": kid})).collect::<Value>()}));
    ns.successor("auth", &old[0]);
    assert!(ns.accepted_kids("auth").iter().all(|kid| !old.contains(kid)));
    witness.catch_up();
    assert!(witness.versions("auth").iter().all(|it| it.entries.contains_key("current.key")), "apps can always sign");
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
