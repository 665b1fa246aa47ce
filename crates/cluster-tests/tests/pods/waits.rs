//! Rotation waits for the rollouts that it causes.

use crate::*;

/// Rotates, which restarts `workload`, and asks for another rotation. Returns the kid that signs meanwhile.
fn rotate_and_ask_again(ns: &Namespace, workload: &Workload) -> String {
    let (_, second) = ns.rotate("auth");
    workload.restarted(&Value::Null);
    ns.annotate("auth", ROTATE, "again");
    second
}

/// Checks that `kid` signs for longer than the propagation delay would explain.
#[track_caller]
fn assert_held(ns: &Namespace, kid: &str) {
    wait_past(now() + 2);
    assert_eq!(ns.seen("auth")["currentKid"], kid);
}

#[test]
fn the_next_key_signs_only_when_the_last_of_every_kind_has_rolled_out() {
    let (ns, _operator) = start_with(json!({}));
    let workloads = KINDS.map(|kind| Workload::running(&ns, kind, "jwks.json"));
    let (_, mut signer) = ns.rotate("auth");
    for last in &workloads {
        ns.annotate("auth", ROTATE, &last.name);
        workloads.iter().filter(|other| other.name != last.name).for_each(Workload::roll_out);
        assert_held(&ns, &signer);
        assert_says(&ns.because("auth", "RotationPending", "WaitingForDelivery"), &[&last.name]);
        assert_eq!(ns.condition("auth", "Degraded"), None, "a rollout that is under way is no fault");

        last.roll_out();
        signer = ns.successor("auth", &signer);
    }
}

#[test]
fn the_old_keys_clock_starts_when_the_last_pod_that_signs_with_it_is_gone() {
    let (ns, mut operator) = start_with(json!({"ttl": "1s", "retentionFactor": 1}));
    let workload = Workload::running(&ns, "Deployment", "current.key");
    // With a finalizer, the old pod is as one that is slow to shut down.
    let old_pod = text(&workload.pods()[0]["metadata"]["name"]);
    ns.patch("Pod", &old_pod, json!({"metadata": {"finalizers": ["example.com/shutting-down"]}}));
    let (first, _) = ns.rotate("auth");
    wait_until("the old pod to be told to stop", || {
        workload.start_pods();
        ns.get("Pod", &old_pod).unwrap()["metadata"]["deletionTimestamp"].is_string()
    });
    operator.restart();
    wait_past(now() + 3);
    ns.seen("auth");
    assert!(ns.accepts("auth", &first));

    let gone = now();
    ns.patch("Pod", &old_pod, json!({"metadata": {"finalizers": null}}));
    assert!(ns.happened("auth", "KeyExpired", &first) >= gone + 2);
}

#[test]
fn a_paused_deployment_is_named_and_holds_rotation_until_it_is_resumed() {
    let (ns, _operator) = start_with(json!({}));
    let workload = Workload::running(&ns, "Deployment", "jwks.json");
    workload.patch(json!({"spec": {"paused": true}}));
    let second = rotate_and_ask_again(&ns, &workload);
    assert_says(&ns.because("auth", "Degraded", "RolloutBlocked"), &["Deployment", "/deployment", "paused"]);
    ns.announced("auth", "Warning", "RolloutBlocked", "paused");
    assert_held(&ns, &second);

    workload.patch(json!({"spec": {"paused": false}}));
    workload.roll_out();
    ns.successor("auth", &second);
    ns.await_clear("auth", "Degraded");
}

#[test]
fn a_workload_that_is_scaled_to_zero_holds_nothing_even_if_paused() {
    let (ns, _operator) = start_with(json!({}));
    Workload::running(&ns, "StatefulSet", "jwks.json").patch(json!({"spec": {"replicas": 0}}));
    Workload::running(&ns, "Deployment", "jwks.json").patch(json!({"spec": {"replicas": 0, "paused": true}}));
    wait_until("the pods to go", || ns.list("Pod").is_empty());
    ns.rotate("auth");
    ns.rotate("auth");
    ns.await_clear("auth", "Degraded");
    assert!(ns.events("auth").iter().all(|event| event["type"] == "Normal"));
}

#[test]
fn on_delete_workloads_are_named_and_hold_rotation_until_their_pods_are_deleted() {
    let (ns, _operator) = start_with(json!({}));
    let workloads = ["StatefulSet", "DaemonSet"].map(|kind| Workload::running(&ns, kind, "jwks.json"));
    for workload in &workloads {
        workload.patch(json!({"spec": {"updateStrategy": {"type": "OnDelete", "rollingUpdate": null}}}));
    }
    let second = rotate_and_ask_again(&ns, &workloads[0]);
    for workload in &workloads {
        assert_held(&ns, &second);
        ns.announced("auth", "Warning", "RolloutBlocked", &workload.name);
        assert_says(&ns.because("auth", "Degraded", "RolloutBlocked"), &[&workload.name, "OnDelete"]);
        ns.delete("Pod", &text(&workload.pods()[0]["metadata"]["name"]));
        workload.roll_out();
    }
    ns.successor("auth", &second);
}

#[test]
fn a_stuck_rollout_is_named_and_delays_expiry_by_at_most_max_hold() {
    let (ns, _operator) = start_with(json!({"ttl": "1s", "retentionFactor": 1, "maxHold": "5s"}));
    let workload = Workload::running(&ns, "Deployment", "jwks.json");
    workload.patch(json!({"spec": {"progressDeadlineSeconds": 2}}));
    let first = ns.signer("auth");
    let second = rotate_and_ask_again(&ns, &workload);
    assert_says(&ns.because("auth", "Degraded", "RolloutBlocked"), &["/deployment", "progress deadline"]);

    let kept = ns.happened("auth", "KeyExpired", &first) - ns.happened("auth", "KeyRotated", &second);
    assert!((5 + 1 + 1..20).contains(&kept), "kept for {kept}s");
    assert_eq!(ns.signer("auth"), second);

    // Withdrawing the label ends the wait for the rollout, but the old pod would still refuse the Next key.
    workload.patch(json!({"metadata": {"labels": null}}));
    ns.because("auth", "RotationPending", "WaitingForPods");
    let old_pod = workload.pods().into_iter().find(|pod| pod["status"]["phase"] == "Running").unwrap();
    ns.delete("Pod", &text(&old_pod["metadata"]["name"]));
    ns.successor("auth", &second);
    ns.await_clear("auth", "Degraded");
}

#[test]
fn a_revocation_does_not_wait_for_a_rollout_and_starts_another() {
    let (ns, _operator) = start_with(json!({}));
    let workload = Workload::running(&ns, "Deployment", "jwks.json");
    let second = rotate_and_ask_again(&ns, &workload);
    let mark = workload.mark();
    ns.edit("auth", json!({"revoke": [{"kid": second}]}));
    ns.successor("auth", &second);
    assert!(!ns.accepts("auth", &second));
    workload.restarted(&mark);
}

#[test]
fn deleting_a_stuck_workload_starts_the_old_keys_clock_then_and_no_earlier() {
    let (ns, _operator) = start_with(json!({"ttl": "2s", "retentionFactor": 1}));
    let workload = Workload::running(&ns, "Deployment", "current.key");
    let (first, _) = ns.rotate("auth");
    workload.restarted(&Value::Null);
    wait_past(now() + 5);
    let deleted = now();
    ns.delete("Deployment", &workload.name);
    assert!(ns.happened("auth", "KeyExpired", &first) >= deleted + 3);
}

#[test]
fn an_entry_of_another_writer_does_not_keep_a_revocation_from_restarting_workloads() {
    let (ns, _operator) = start_with(json!({}));
    let workload = Workload::running(&ns, "Deployment", "current.key");
    ns.patch("Secret", "auth", data(&[("THEIRS", "x")]));
    ns.edit("auth", json!({"secret": {"templates": {"THEIRS": "{{ ttl }}"}}}));
    ns.because("auth", "Stalled", "EntryConflict");
    assert_eq!(workload.mark(), Value::Null);
    ns.edit("auth", json!({"revoke": [{"kid": ns.signer("auth")}]}));
    workload.restarted(&Value::Null);
}
