//! Asking for a rotation.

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
fn values_present_when_the_ring_is_created_count_as_handled() {
    let (ns, _operator) = start();
    let mut policy = policy_object("auth", json!({"rotation": {"trigger": "1"}}));
    policy["metadata"]["annotations"] = json!({ROTATE: "1", FORCE_ROTATE: "1"});
    ns.apply(policy);
    ns.ready("auth");
    let status = ns.seen("auth");
    assert!(items(&status["history"]).iter().all(|entry| entry["action"] == "KeysCreated"), "{status}");
}

#[test]
fn a_request_waits_for_propagation_and_says_until_when_but_force_does_not() {
    let (ns, _operator) = start_with(json!({"propagationDelay": "1h"}));
    // Nobody holds a view without the first Next key, so it needs no wait.
    let (first, second) = ns.rotate("auth");
    ns.annotate("auth", ROTATE, "again");
    let message = ns.because("auth", "RotationPending", "WaitingForPropagation");
    let status = ns.status("auth");
    assert_says(&message, &[&text(&status["nextKid"]), &text(&status["nextRotationAt"])]);
    assert!(seconds(&status["nextRotationAt"]) >= seconds(&status["lastRotationAt"]) + 3600);

    ns.annotate("auth", FORCE_ROTATE, "1");
    assert_eq!(status["nextKid"], ns.successor("auth", &second));
    assert!(ns.accepts("auth", &first) && ns.accepts("auth", &second));
    assert_eq!(ns.condition("auth", "RotationPending"), None);
}

#[test]
fn requests_within_min_interval_wait_and_merge_into_one() {
    let (ns, _operator) = start_with(json!({"rotation": {"minInterval": "1h"}}));
    let first = ns.signer("auth");
    for value in ["1", "2"] {
        ns.edit("auth", json!({"rotation": {"trigger": value}}));
        ns.annotate("auth", ROTATE, value);
        let until = time(seconds(&ns.seen("auth")["lastRotationAt"]) + 3600);
        assert_says(&ns.because("auth", "RotationPending", "WaitingForMinInterval"), &[&until]);
    }
    let allowed = now() + 3;
    let interval = allowed - seconds(&ns.status("auth")["lastRotationAt"]);
    ns.edit("auth", json!({"rotation": {"minInterval": format!("{interval}s")}}));
    let second = ns.successor("auth", &first);
    assert!(ns.happened("auth", "KeyRotated", &second) >= allowed);
    assert_eq!(ns.seen("auth")["currentKid"], second);
    assert_eq!(ns.condition("auth", "RotationPending"), None);
}

#[test]
fn only_force_evicts_a_live_key_for_room() {
    let (ns, _operator) = start_with(json!({"maxKeys": 2}));
    let (first, second) = ns.rotate("auth");
    ns.annotate("auth", ROTATE, "again");
    let deadline = text(&ns.key("auth", &first)["expiresAt"]);
    assert_says(&ns.because("auth", "RotationPending", "WaitingForRoom"), &[&deadline]);
    assert!(ns.accepts("auth", &first));

    ns.annotate("auth", FORCE_ROTATE, "1");
    let third = ns.successor("auth", &second);
    assert_eq!(ns.accepted_kids("auth"), [third, second]);
}
