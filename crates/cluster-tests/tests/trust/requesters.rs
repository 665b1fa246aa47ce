//! Whoever may edit a policy can write any name in `requested-by`.

use crate::*;

fn audit_line(operator: &Operator, action: &str) -> Value {
    eventually("the audit line", || operator.logs().into_iter().rfind(|line| line["action"] == action))
}

#[test]
fn a_name_that_nothing_has_checked_is_shown_as_unverified() {
    let (ns, operator) = start_with(json!({}));
    let (signer, token) = (ns.signer("auth"), sign(&ns));
    let request = json!({"metadata": {"annotations": {"keywheel.dev/requested-by": "alice"}}, "spec": {"revoke": [{"kid": signer}]}});
    user(&ns, "mallory", &["patch"]).patch(POLICY, "auth", request);
    ns.happened("auth", "KeyRevoked", &signer);

    let (entry, line) = (last(&ns, "KeyRevoked"), audit_line(&operator, "KeyRevoked"));
    assert_eq!([&entry["by"], &entry["verified"], &line["verified"]], [&json!("alice"), &Value::Null, &json!(false)]);
    ns.announced("auth", "Normal", "KeyRevoked", "\"alice\" (unverified)");
    assert_says(&run(&ns, "history auth").success(), &["alice (unverified)"]);
    assert_says(&run(&ns, &format!("verify auth {token}")).stdout, &["alice (unverified)"]);
}

#[test]
fn a_name_is_verified_behind_the_admission_policy_unless_it_came_by_way_of_a_secret() {
    let ns = namespace();
    let mut operator = ns.operator().args(&["--verified-requesters"]).start();
    ns.ready_policy("auth", quick(json!({})));
    run(&ns, "suspend auth --wait").success();
    assert_eq!([&last(&ns, "Suspended")["verified"], &audit_line(&operator, "Suspended")["verified"]], [true, true]);
    assert!(!run(&ns, "history auth").success().contains("unverified"));

    operator.kill();
    let signer = ns.signer("auth");
    ns.patch(POLICY, "auth", json!({"metadata": {"annotations": null}}));
    let copy = json!({
        "keywheel.dev/revocation-1": json!([{"kid": signer}]).to_string(),
        "keywheel.dev/request-id": "1", "keywheel.dev/requested-by": "alice",
    });
    ns.patch("Secret", "auth-keyring", json!({"metadata": {"annotations": copy}}));
    operator.restart();
    ns.happened("auth", "KeyRevoked", &signer);
    assert_says(&run(&ns, "history auth").success(), &["alice (unverified)"]);
}
