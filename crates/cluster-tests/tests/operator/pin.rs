//! Rolling back with `spec.pin`.

use serde_json::json;
use testkit::steps::*;

#[test]
fn a_pin_signs_with_an_old_key_and_holds_rotation_until_it_is_removed() {
    let (ns, _operator) = start_with(json!({}));
    let material = ns.entries("auth")["current.key"].clone();
    let (first, second) = ns.rotate("auth");
    ns.edit("auth", json!({"pin": first, "rotation": {"interval": "1s"}}));
    assert_eq!(ns.successor("auth", &second), first);
    assert_eq!(ns.entries("auth")["current.key"], material);
    assert!(ns.accepts("auth", &second));
    ns.announced("auth", "Normal", "RolledBack", &first);
    wait_past(now() + 2);
    assert_eq!(ns.seen("auth")["currentKid"], first);

    ns.edit("auth", json!({"pin": null, "rotation": null}));
    let status = ns.ready("auth");
    assert_eq!(status["currentKid"], first);
    assert_eq!(seconds(&status["nextRotationAt"]) - seconds(&status["lastRotationAt"]), 30 * 86_400);
    assert_ne!(ns.rotate("auth").1, second);
}

#[test]
fn a_key_that_is_not_accepted_cannot_be_pinned() {
    let (ns, _operator) = start_with(json!({"ttl": "1s"}));
    let ((expired, revoked), (_, current)) = (ns.rotate("auth"), ns.rotate("auth"));
    ns.edit("auth", json!({"revoke": [{"kid": revoked}]}));
    ns.happened("auth", "KeyExpired", &expired);
    for (kid, why) in [(&*expired, "expired"), (&revoked, "revoked"), ("mistyped", "not in the key ring")] {
        ns.edit("auth", json!({"pin": kid}));
        assert_says(&ns.because("auth", "Stalled", "PinRefused"), &["spec.pin", kid, why]);
        assert_eq!(ns.signer("auth"), current);
    }
}

#[test]
fn a_revocation_overrules_a_pin() {
    let (ns, _operator) = start_with(json!({}));
    let first = ns.signer("auth");
    ns.edit("auth", json!({"pin": first}));
    ns.annotate("auth", ROTATE, "1");
    ns.because("auth", "RotationPending", "Pinned");
    ns.edit("auth", json!({"revoke": [{"kid": first}]}));
    ns.successor("auth", &first);
    assert!(!ns.accepts("auth", &first));
}
