//! The admission policy that keeps `requested-by` honest.

use serde_json::{Value, json};
use testkit::{Refusal, release::install, steps::*};

const BY: &str = "keywheel.dev/requested-by";
const ID: &str = "keywheel.dev/request-id";
const REASON: &str = "keywheel.dev/reason";

fn annotate(user: &Api, annotations: Value) -> Result<Value, Refusal> {
    user.try_patch("JwtSecretPolicy", "auth", json!({"metadata": {"annotations": annotations}}))
}

#[test]
fn nobody_can_make_a_request_in_the_name_of_another() {
    let ns = namespace();
    let name = |user: &str| format!("system:serviceaccount:{}:{user}", ns.name());
    let values = json!({"enabled": true, "exemptUsers": [name("backup")]});
    install(&ns, json!({"watchNamespaces": [ns.name()], "admissionPolicy": values}));
    assert!(json!(ns.list("Deployment")).to_string().contains("--verified-requesters"));
    let rules =
        json!([{"apiGroups": ["keywheel.dev"], "resources": ["jwtsecretpolicies"], "verbs": ["create", "patch"]}]);
    let [owner, other, backup] = ["owner", "other", "backup"].map(|user| ns.user(user, rules.clone()));

    let mut restored = policy_object("restored", json!({}));
    restored["metadata"]["annotations"] = json!({BY: name("owner")});
    let dry_run = format!("{}?dryRun=All", ns.path("JwtSecretPolicy", ""));
    wait_until("the admission policy", || other.request("POST", &dry_run, &restored).is_err());
    assert_eq!(other.try_create(restored.clone()).unwrap_err().code, 403);
    backup.create(restored);

    other.create(policy_object("auth", json!({})));
    annotate(&owner, json!({BY: name("owner"), ID: "1", REASON: "drill"})).unwrap();
    for forged in [json!({BY: name("backup")}), json!({ID: "2"}), json!({ID: null})] {
        let refusal = annotate(&other, forged).unwrap_err();
        assert!(refusal.message.contains(&format!("must be your own user name, {}", name("other"))), "{refusal:?}");
    }

    // What the owner left behind stands in nobody's way.
    other.edit("auth", json!({"rotation": {"trigger": "9f2c1ab"}}));
    annotate(&other, json!({"keywheel.dev/rotate": "1", REASON: "a leak"})).unwrap();
    annotate(&other, json!({BY: name("other"), ID: "2"})).unwrap();
    annotate(&owner, json!({BY: null, ID: "3"})).unwrap();
}
