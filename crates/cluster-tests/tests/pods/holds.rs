//! A key that still signs has not retired.

use crate::*;

#[test]
fn retention_starts_when_the_last_signer_of_a_paused_unlabelled_deployment_stops() {
    let (scene, _operator) = Scene::start(json!({}));
    let workload = scene.unlabelled("Deployment", "app", env_from());
    workload.patch(json!({"spec": {"paused": true}}));
    let first = scene.rotate_now();
    scene.pass(6);
    assert_eq!(scene.holder("app")["signingKid"], first);

    let resumed = now();
    scene.kubectl(&["label", "deployment", "app", RESTART_LABEL]).success();
    workload.patch(json!({"spec": {"paused": false}}));
    assert!(scene.await_expiry(&first) >= resumed + 2);
    workload.restarted(&Value::Null);
    scene.assert_no_token_lost();
}

#[test]
fn a_labelled_rollout_that_never_finishes_holds_its_key_past_max_retention_and_is_degraded() {
    let (scene, _operator) = Scene::start(json!({"maxRetention": "3s"}));
    let workload = scene.labelled("Deployment", "app", env_from());
    // The new pod runs, but the API server never hears that it is ready.
    scene.kubelet.borrow_mut().is_silent = true;
    let first = scene.rotate_now();
    workload.restarted(&Value::Null);
    scene.await_report("Degraded", "KeyHeld", &[&first, "maxHold"]);
    assert_eq!(scene.holder("app")["signingKid"], first);
    scene.pass(6);
    assert!(scene.accepts("auth", &first));
    assert_eq!(scene.changes("Deployment", "app"), 1);

    scene.kubelet.borrow_mut().is_silent = false;
    scene.await_expiry(&first);
    scene.await_all_clear();
    scene.assert_no_token_lost();
}

#[test]
fn a_long_hold_has_a_metric_and_an_expiry_that_keeps_moving_later() {
    let (scene, operator) = Scene::start(json!({"maxRetention": "3s"}));
    let labels = [("namespace", scene.name()), ("policy", "auth")];
    let hold_start = || operator.metrics().get("keywheel_hold_start_timestamp_seconds", &labels);
    let expiry = |kid: &str| seconds(&scene.key("auth", kid)["expiresAt"]);
    scene.signing_pod("signer");
    assert_eq!(hold_start(), None);
    let first = scene.rotate_now();
    let start = eventually("the hold", hold_start);
    // A hold starts when the rotation should have been delivered: at the first whole second that is over half a second
    // after it. For a rotation at 0.6 s past a second, that is two seconds on.
    let rotated = seconds(&scene.status("auth")["lastRotationAt"]);
    assert!((rotated + 1..=(rotated + 2).max(now() + 1)).contains(&(start as i64)), "{rotated}, then {start}");

    let first_shown = expiry(&first);
    let mut shown = first_shown;
    scene.until("the expiry that was first shown to pass", || {
        let (asked, latest) = (now(), expiry(&first));
        assert!(latest >= shown && latest >= asked, "at {asked}, expiresAt went from {shown} to {latest}");
        shown = latest;
        now() > first_shown + 1
    });
    assert_eq!(hold_start(), Some(start));
    assert_eq!(operator.metrics().get("keywheel_overdue_keys", &labels), None);
    scene.await_report("Degraded", "StaleConsumer", &["signer", &first, "maxHold"]);

    scene.delete("Pod", "signer");
    scene.await_expiry(&first);
    scene.await_all_clear();
    wait_until("the metric to go", || hold_start().is_none());
    scene.assert_no_token_lost();
}

#[test]
fn max_hold_ends_a_hold_and_the_pod_is_named_before_its_tokens_are_lost() {
    let (scene, _operator) = Scene::start(json!({"maxHold": "4s"}));
    scene.signing_pod("signer");
    let first = scene.rotate_now();
    let rotated = seconds(&scene.status("auth")["lastRotationAt"]);
    scene.await_report("Degraded", "StaleConsumer", &["signer"]);
    scene.assert_no_token_lost();

    let kept = scene.await_expiry(&first) - rotated;
    assert!((4 + 2..20).contains(&kept), "kept for {kept}s");
    scene.until("a token to be lost", || scene.has_lost("signer", NEWCOMER));
    scene.until("the pod to be named for it", || scene.holder("signer")["removedKids"] == json!([first]));
    scene.await_report("Degraded", "StaleConsumer", &["signer"]);
}

#[test]
fn retention_that_had_started_starts_again_when_a_signer_comes_to_light() {
    let (scene, _operator) = Scene::start(json!({"ttl": "8s"}));
    scene.pod("verifier", mount());
    scene.kubelet.borrow_mut().is_silent = true;
    scene.signing_pod("late");
    let (first, _) = scene.rotate("auth");
    wait_until("retention to start", || seconds(&scene.key("auth", &first)["retiredAt"]) < now());
    assert_eq!(scene.holders(), [] as [Value; 0]);
    let deadline = seconds(&scene.key("auth", &first)["expiresAt"]);

    scene.kubelet.borrow_mut().is_silent = false;
    scene.step();
    assert!(now() < deadline, "the machine is too busy: the pod was reported only after the key's deadline");
    scene.pass(deadline + 1 - now());
    assert_eq!(scene.holder("late")["signingKid"], first);
    next_second();
    let stopped = now();
    scene.delete("Pod", "late");
    assert!(scene.await_expiry(&first) >= stopped + 8);
    scene.assert_no_token_lost();
}

#[test]
fn a_revocation_ends_a_hold_at_once() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.pod("signer", env_from());
    let first = scene.rotate_now();
    assert_eq!(scene.holder("signer")["signingKid"], first);
    scene.edit("auth", json!({"revoke": [{"kid": first}]}));
    scene.until("the key to go", || !scene.accepts("auth", &first));
    scene.until("the pod to be named for it", || scene.holder("signer")["removedKids"] == json!([first]));
}
