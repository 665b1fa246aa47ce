//! Edits that would strand a subscriber, and a deletion that does not finish.

use crate::*;

#[test]
fn no_hmac_key_signs_while_a_subscriber_takes_public_keys_only() {
    let (ns, gateway, _operator) = with_subscriber("secret", "ConfigMap", json!({}));
    let subscriber_can_verify = || {
        let copy = await_copy(&ns, &gateway, "ConfigMap", "copy");
        assert_eq!(ns.entries("auth")["algorithm"], "ES256");
        assert_says(&copy["jwks.json"], &[&ns.signer("auth")]);
    };

    ns.edit("auth", json!({"algorithm": null}));
    assert_says(&ns.because("auth", "Stalled", "InvalidSpec"), &["spec.algorithm", "HMAC", "spec.share"]);
    wait_past(now() + 2);
    subscriber_can_verify();
    // Both of these make new keys even while a policy is Stalled.
    for request in ["rotate auth --force", "revoke auth --all"] {
        run(&ns, request).success();
        subscriber_can_verify();
    }

    ns.edit("auth", json!({"share": null}));
    wait_until("the change of algorithm", || ns.entries("auth")["algorithm"] == "HS256");
}

#[test]
fn a_subscriber_that_is_named_while_an_hmac_key_is_on_its_way_stops_that_key() {
    let ([ns, gateway], _operator) = tenants();
    gateway.create(placeholder(&ns, "ConfigMap", "keys"));
    ns.ready_policy("auth", quick(json!({"algorithm": "ES256"})));
    ns.edit("auth", json!({"algorithm": "HS256", "suspend": true}));
    ns.ready("auth");
    ns.edit("auth", json!({"suspend": false, "share": {"secret": [gateway.name()]}}));
    ns.because("auth", "Stalled", "InvalidSpec");
    run(&ns, "rotate auth --force").success();
    assert_eq!(ns.entries("auth")["algorithm"], "ES256");
}

#[test]
fn a_deleted_policy_that_a_finalizer_holds_works_until_it_is_gone() {
    for deletion in ["Retain", "Delete"] {
        let (ns, _operator) = start_with(json!({"ttl": "1s", "deletionPolicy": deletion}));
        ns.patch(POLICY, "auth", json!({"metadata": {"finalizers": ["example.com/backup"]}}));
        ns.delete(POLICY, "auth");
        let leaked = ns.signer("auth");
        run(&ns, &format!("revoke auth {leaked}")).success();
        assert!(!ns.accepts("auth", &leaked));
        let (retired, _) = ns.rotate("auth");
        wait_until("the expiry", || !ns.accepts("auth", &retired));

        ns.patch(POLICY, "auth", json!({"metadata": {"finalizers": null}}));
        let left = if deletion == "Retain" { 2 } else { 0 };
        wait_until("the deletion", || ns.get(POLICY, "auth").is_none() && ns.list("Secret").len() == left);
    }
}

#[test]
fn there_is_no_going_back_to_an_hmac_key_once_public_keys_are_shared() {
    let ([ns, gateway], _operator) = tenants();
    ns.policy("auth", quick(json!({"ttl": "1h"})));
    let hmac = text(&ns.ready("auth")["currentKid"]);
    ns.edit("auth", json!({"algorithm": "ES256", "share": {"publicKeys": [gateway.name()]}}));
    wait_until("the change of algorithm", || ns.entries("auth")["algorithm"] == "ES256");
    ns.edit("auth", json!({"pin": hmac}));
    assert_says(&ns.because("auth", "Stalled", "PinRefused"), &["HMAC", "public keys"]);
    assert_eq!(ns.entries("auth")["algorithm"], "ES256");
}

#[test]
fn a_policy_that_is_made_again_with_lower_terms_and_loses_its_ring_keeps_the_deadline() {
    let (ns, _operator) = start_with(json!({"ttl": "1h", "retentionFactor": 3, "propagationDelay": "10m"}));
    let last_token = now() + 600 + 3600;
    let (first, _) = ns.rotate("auth");
    ns.delete(POLICY, "auth");
    ns.policy("auth", json!({"ttl": "1s", "propagationDelay": "1s"}));
    let deadline = || seconds(&items(&ns.seen("auth")["keys"]).last().unwrap()["expiresAt"]);
    assert!(deadline() >= last_token);

    ns.delete("Secret", "auth-keyring");
    ns.await_event("auth", "KeyringRecovered");
    assert!(deadline() >= last_token && ns.accepts("auth", &first));
}
