//! What each tool makes of each state of a policy, with the example's health check and without it.

use serde_json::json;
use testkit::steps::*;

use super::tool::*;

/// `unaided` is the tool's verdict, without the check, on a policy that is Ready, Degraded, Stalled, and not written.
fn follow_a_policy_through_its_conditions(tool: Tool, unaided: [&str; 4]) {
    let (ns, operator) = start();
    let mut app = App::new(tool, &ns);
    let [ready, degraded, stalled, unwritten] = unaided;
    let assert_health = |app: &mut App, expected: &str, unaided: &str| {
        app.has_health_check = false;
        assert_eq!(app.health(), unaided);
        app.has_health_check = true;
        assert_eq!(app.health(), expected);
        if tool == Tool::Kustomization {
            let wait = app.try_step("wait");
            assert_eq!(wait.status.success(), expected == "Healthy", "{wait:?}");
        }
    };

    let quota = json!({"kind": "ResourceQuota", "metadata": {"name": "full"}, "spec": {"hard": {"secrets": "1"}}});
    ns.create(quota);
    wait_until("the quota", || ns.get("ResourceQuota", "full").unwrap()["status"]["used"].is_object());
    app.manifests = vec![policy_object("shop", json!({}))];
    app.sync();
    ns.because("shop", "Degraded", "OutputFailed");
    assert_health(&mut app, "Degraded", unwritten);
    ns.delete("ResourceQuota", "full");
    ns.ready("shop");

    for (spec, type_, reason, expected, unaided) in [
        (json!({"rotation": {"trigger": "1"}, "suspend": true}), "RotationPending", "Suspended", "Healthy", ready),
        (json!({"revoke": [{"kid": "mistyped"}]}), "Degraded", "UnknownKid", "Degraded", degraded),
        (json!({"rotation": {"schedule": "never"}}), "Stalled", "InvalidSpec", "Degraded", stalled),
        (json!({}), "Ready", "KeysDelivered", "Healthy", ready),
    ] {
        app.manifests = vec![policy_object("shop", spec)];
        while_stopped(&operator, || {
            app.sync();
            assert_eq!(app.health(), "Progressing", "the status is of the spec before");
        });
        ns.because("shop", type_, reason);
        assert_health(&mut app, expected, unaided);
    }
}

#[test]
fn flux_calls_a_degraded_policy_healthy_only_without_the_examples_check() {
    follow_a_policy_through_its_conditions(Tool::Kustomization, ["Healthy", "Healthy", "Degraded", "Progressing"]);
}

#[test]
fn argo_cd_judges_a_policy_only_with_the_examples_check() {
    follow_a_policy_through_its_conditions(ARGO_CD, ["not judged"; 4]);
}
