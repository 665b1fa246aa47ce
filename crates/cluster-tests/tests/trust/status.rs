//! `serve` goes by the status, so the status counts as an output.

use testkit::sharing::{jwks_path, served};

use crate::*;

#[test]
fn a_key_that_the_status_lacks_does_not_sign_and_no_revocation_waits_for_the_status() {
    let ns = namespace();
    let mut without_status = ns.chart_rules();
    without_status.retain(|rule| rule["resources"][0] != "jwtsecretpolicies/status");
    let (_operator, serve) = (ns.operator_with_rules(&ns.chart_rules()).start(), ns.serve().start());
    ns.policy("auth", quick(json!({"algorithm": "ES256", "publish": {"issuer": ISSUER, "flushCaches": false}})));
    let first = text(&ns.ready("auth")["currentKid"]);

    ns.change_rules(&without_status);
    let account = format!("--as=system:serviceaccount:{}:limited", ns.name());
    let may_report =
        || ns.kubectl(&["auth", "can-i", "patch", "jsp", "--subresource=status", &account]).status.success();
    wait_until("the right to be gone", || !may_report());
    ns.annotate("auth", ROTATE, "1");
    wait_until("the rotation to the key that the status has", || ns.signer("auth") != first);
    let second = ns.signer("auth");
    ns.annotate("auth", ROTATE, "2");
    wait_past(now() + 4);
    assert_eq!(ns.signer("auth"), second);
    assert!(served(&serve, &jwks_path(&ns, "auth")).unwrap().contains(&second));

    ns.revoke_key("auth", &first);
    ns.change_rules(&ns.chart_rules());
    let third = ns.successor("auth", &second);
    assert!(served(&serve, &jwks_path(&ns, "auth")).unwrap().contains(&third));
}
