//! A ring that cannot be read must not keep a key alive.

use crate::*;

const SET_ASIDE: &str = "keyring.json.damaged";

fn damage(ns: &Namespace, bytes: &str) {
    store_ring(ns, bytes);
    ns.because("auth", "Stalled", "KeyringUnreadable");
}

#[test]
fn a_revocation_sets_a_damaged_ring_aside_and_rebuilds_it() {
    for all in [false, true] {
        let (ns, _operator) = start_with(json!({"algorithm": "ES256"}));
        let leaked = sign(&ns);
        let (retired, _) = ns.rotate("auth");
        let live = sign(&ns);
        damage(&ns, "{");
        assert_eq!(ns.entries("auth-keyring").get(SET_ASIDE), None);

        run(&ns, &format!("revoke auth {} --timeout 60s", if all { "--all" } else { &retired })).success();
        assert_eq!([&leaked, &live].map(|token| accepts(&ns, token)), [false, !all]);
        assert_eq!(ns.entries("auth-keyring")[SET_ASIDE], "{");
        assert_healthy(&ns);
    }
}

#[test]
fn a_deadline_sets_a_damaged_ring_aside_and_rebuilds_it() {
    let (ns, _operator) = start_with(json!({"ttl": "5s"}));
    let (retired, signer) = ns.rotate("auth");
    let deadline = seconds(&ns.key("auth", &retired)["expiresAt"]);
    store_ring(&ns, "{");
    wait_until("the expiry", || !ns.accepts("auth", &retired));
    assert!(now() >= deadline);
    assert_eq!((ns.entries("auth-keyring")[SET_ASIDE].as_str(), ns.signer("auth")), ("{", signer));
}

#[test]
fn a_ring_from_a_newer_release_is_never_set_aside_and_revoke_fails() {
    let (ns, _operator) = start_with(json!({}));
    let mut newer = ring(&ns);
    newer["version"] = json!(1000);
    damage(&ns, &newer.to_string());
    let entries = ns.entries("auth-keyring");
    assert_says(&run(&ns, "revoke auth --all").failure(), &["upgrade"]);
    assert_eq!(ns.entries("auth-keyring"), entries);
    // The request waits beside the ring, for an operator that can open it.
    assert_says(&ns.get("Secret", "auth-keyring").unwrap()["metadata"].to_string(), &["keywheel.dev/revocation-"]);
}
