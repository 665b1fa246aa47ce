//! The audit trail: when, what, which kid, who and why.

use serde_json::{Value, json};
use testkit::steps::*;

fn request(ns: &Namespace, by: &str, reason: &str, spec: Value) {
    let annotations = json!({"keywheel.dev/requested-by": by, "keywheel.dev/reason": reason});
    ns.patch(POLICY, "auth", json!({"metadata": {"annotations": annotations}, "spec": spec}));
}

#[test]
fn who_and_why_go_with_their_request_and_no_later_one() {
    let (ns, operator) = start_with(json!({}));
    let first = ns.signer("auth");
    request(&ns, "ci", "release \"7\"", json!({"rotation": {"trigger": "7"}}));
    let second = ns.successor("auth", &first);
    let (_, third) = ns.rotate("auth");
    request(&ns, "oncall", "bad release", json!({"pin": second}));
    ns.successor("auth", &third);
    request(&ns, "security", "leaked", json!({"revoke": [{"kid": first}]}));
    ns.happened("auth", "KeyRevoked", &first);

    let credit = |action, index: usize| {
        let entry = &ns.history("auth", action)[index];
        json!([entry["kid"], entry["by"], entry["reason"]])
    };
    assert_eq!(credit("KeyRotated", 0), json!([second, "ci", "release \"7\""]));
    assert_eq!(credit("KeyRotated", 1), json!([third, null, "requested"]));
    assert_eq!(credit("RolledBack", 0), json!([second, "oncall", "bad release"]));
    assert_eq!(credit("KeyRevoked", 0), json!([first, "security", "leaked"]));

    let fields = |entry: &Value| ["at", "action", "kid", "by", "reason"].map(|field| entry[field].clone());
    let mut lines = operator.logs();
    lines.retain(|line| line["message"] == "audit" && line["namespace"] == ns.name() && line["policy"] == "auth");
    let history = ns.status("auth")["history"].take();
    assert_eq!(lines.iter().map(fields).collect::<Vec<_>>(), items(&history).iter().map(fields).collect::<Vec<_>>());
}

#[test]
fn history_keeps_the_last_fifty_entries_and_the_log_has_them_all() {
    let (ns, operator) = start_with(json!({"maxKeys": 2}));
    let kids: Vec<_> = (0..15).map(|_| ns.force_rotation("auth").1).collect();
    assert_eq!(items(&ns.status("auth")["history"]).len(), 50);
    assert!(ns.history("auth", "KeysCreated").is_empty());
    let logs = operator.logs();
    let logged: Vec<_> = logs.iter().filter(|line| line["action"] == "KeyRotated").map(|it| text(&it["kid"])).collect();
    assert_eq!(logged, kids);
}
