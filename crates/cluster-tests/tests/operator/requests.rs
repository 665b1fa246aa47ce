//! Asking for a rotation, and rolling one back.

use serde_json::json;
use testkit::steps::*;

#[test]
fn each_kind_of_request_acts_once_and_removing_it_asks_for_nothing() {
    let (ns, mut operator) = start_with(json!({}));
    let ask = |kind: &str, value: Option<&str>| match kind {
        "trigger" => ns.edit("auth", json!({"rotation": {"trigger": value}})),
        _ => ns.patch(POLICY, "auth", json!({"metadata": {"annotations": {kind: value}}})),
    };
    for kind in ["trigger", ROTATE, FORCE_ROTATE] {
        let old = ns.signer("auth");
        ask(kind, Some("9f2c1ab"));
        let new = ns.successor("auth", &old);
        operator.restart();
        for value in [Some("9f2c1ab"), None, Some("9f2c1ab")] {
            ask(kind, value);
            assert_eq!(ns.seen("auth")["currentKid"], new, "{kind}");
            assert_eq!(ns.condition("auth", "RotationPending"), None, "{kind}");
        }
    }
    assert_eq!(ns.history("auth", "KeyRotated").len(), 3);
}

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
