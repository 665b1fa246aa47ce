//! What `keyStore: Transit` refuses. The tests that need Vault are in `crates/cluster-tests/tests/interop/transit`.

use serde_json::json;
use testkit::steps::*;

#[test]
fn what_needs_a_private_key_or_a_vault_is_refused_and_changes_no_key() {
    let (ns, _operator) =
        start_with(json!({"algorithm": "ES256", "secret": {"templates": {"PEM": "{{ current.key }}"}}}));
    let entries = ns.entries("auth");
    for (mut spec, says) in [
        (json!({"algorithm": "HS256"}), "Transit is for asymmetric keys"),
        (json!({"secret": {"privateKeys": "All"}}), "never leave Vault"),
        (json!({"import": {"secretName": "old", "current": {"key": "KEY"}}}), "import first"),
    ] {
        spec["keyStore"] = json!("Transit");
        assert_says(&format!("{:?}", ns.try_patch(POLICY, "auth", json!({"spec": spec})).unwrap_err()), &[says]);
    }

    ns.edit("auth", json!({"keyStore": "Transit"}));
    let message = ns.because("auth", "Stalled", "InvalidTemplate");
    assert_says(&message, &["\"PEM\"", "never leaves Transit", "the operator has no Vault", "--transit-addr"]);
    assert_eq!(ns.entries("auth"), entries);

    ns.policy("new", json!({"algorithm": "ES256", "keyStore": "Transit"}));
    ns.because("new", "Stalled", "TransitNotConfigured");
    assert_eq!(ns.secret("new"), None);
}
