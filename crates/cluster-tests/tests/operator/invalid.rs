//! Faults in a spec that the API server cannot see.

use serde_json::json;
use testkit::steps::*;

#[test]
fn each_fault_stalls_with_its_field_named_and_harms_no_key_or_other_policy() {
    let (ns, _operator) = start_with(json!({}));
    ns.policy("other", quick(json!({"rotation": {"interval": "2s"}})));
    let entries = ns.entries("auth");
    for (fault, field) in [
        (json!({"rotation": {"schedule": "every day"}}), "spec.rotation.schedule"),
        (json!({"rotation": {"schedule": "0 0 0 * * *"}}), "spec.rotation.schedule"),
        (json!({"rotation": {"schedule": "0 0 30 2 *"}}), "spec.rotation.schedule"),
        (json!({"rotation": {"schedule": "@daily", "timeZone": "Mars/Olympus"}}), "spec.rotation.timeZone"),
        (json!({"secret": {"labels": {"team": "not a label"}}}), "spec.secret.labels"),
        (json!({"secret": {"labels": {"keywheel.dev/policy": "other"}}}), "spec.secret.labels"),
        (json!({"secret": {"annotations": {"keywheel.dev/revision": "99"}}}), "spec.secret.annotations"),
        (json!({"secret": {"templates": {"A": "{{ current.key"}}}), "spec.secret.templates"),
    ] {
        ns.policy("auth", quick(fault));
        let stalled = ns.await_condition("auth", "Stalled");
        assert_says(&text(&stalled["message"]), &[field]);
        ns.announced("auth", "Warning", &text(&stalled["reason"]), field);
        assert_eq!(ns.entries("auth"), entries);
    }
    ns.successor("other", &ns.signer("other"));

    ns.policy("auth", quick(json!({})));
    assert_eq!(ns.ready("auth")["currentKid"], entries["current.kid"]);
}

#[test]
fn a_stalled_policy_holds_requests_but_still_expires_repairs_revokes_and_forces() {
    let (ns, operator) = start_with(json!({"ttl": "1s"}));
    let first = ns.signer("auth");
    ns.edit("auth", json!({"rotation": {"schedule": "never", "trigger": "1"}}));
    ns.because("auth", "RotationPending", "PolicyStalled");
    assert_eq!(ns.signer("auth"), first);
    let stalled = [("type", "Stalled"), ("reason", "InvalidSpec")];
    assert_eq!(operator.metrics().get("keywheel_policy_condition", &stalled), Some(1.0));

    let (_, second) = ns.force_rotation("auth");
    ns.happened("auth", "KeyExpired", &first);
    ns.delete("Secret", "auth");
    assert_eq!(ns.signer("auth"), second);
    ns.edit("auth", json!({"revoke": [{"kid": second}]}));
    let third = ns.successor("auth", &second);
    assert_eq!(ns.accepted_kids("auth"), [third]);
}
