//! The restart label counts on a pod template too, though no watch can select workloads by that.

use crate::*;

fn set_label(workload: &Workload, value: Value) {
    workload.patch(json!({"spec": {"template": {"metadata": {"labels": {"keywheel.dev/restart": value}}}}}));
}

/// Puts the label on a workload's template, and waits for the new pod that this causes.
fn label(scene: &Scene, workload: &Workload) {
    set_label(workload, json!("true"));
    let is_new = |pod: &Value| {
        pod["status"]["phase"] == "Running" && pod["metadata"]["labels"]["keywheel.dev/restart"] == "true"
    };
    scene.until("a labelled pod", || matches!(&workload.pods()[..], [pod] if is_new(pod)));
}

fn is_remembered(scene: &Scene, name: &str) -> bool {
    scene.entries("auth-keyring")["keyring.json"].contains(&format!("/{name}\""))
}

#[test]
fn each_kind_is_restarted_once_and_waited_for_with_nothing_unlabelled_watched() {
    let (scene, mut operator) = Scene::start(json!({"ttl": "1h"}));
    // Their pods mount the keys, so nothing but the label can cause a restart or a wait.
    let workloads = KINDS.map(|kind| scene.unlabelled(kind, &kind.to_lowercase(), mount()));
    let bystander = scene.unlabelled("Deployment", "bystander", mount());
    scene.rotate_now();
    next_second();
    workloads.iter().for_each(|workload| label(&scene, workload));

    scene.kubelet.borrow_mut().is_silent = true;
    scene.rotate_now();
    let marks = workloads.each_ref().map(|workload| workload.restarted(&Value::Null));
    operator.restart();
    let signer = scene.ask_to_rotate();
    scene.await_report("RotationPending", "WaitingForDelivery", &["is restarting"]);
    scene.pass(2);
    assert_eq!(scene.signer("auth"), signer);
    let changes = KINDS.map(|kind| scene.changes(kind, &kind.to_lowercase()));
    assert_eq!(changes, [2; 3], "one is the label, and one the restart");

    scene.kubelet.borrow_mut().is_silent = false;
    scene.await_successor(&signer);
    for (workload, mark) in workloads.iter().zip(&marks) {
        scene.await_restart(workload, mark);
    }
    scene.assert_no_token_lost();
    scene.assert_no_alarm();
    assert_eq!(bystander.mark(), Value::Null);

    let ring = || parse(&scene.entries("auth-keyring")["keyring.json"]);
    scene.until("the restarts to be recorded as finished", || !ring()["workloads"].to_string().contains("begun"));
    // A look that was already planned is still taken, so this waits for a quiet spell.
    let asked = || operator.requests().iter().filter(|it| it.resource == "pods" || it.verb == "get").count();
    wait_until("the operator to be idle", || {
        let before = asked();
        wait_past(now() + 3);
        asked() == before
    });
    for request in operator.requests().iter().filter(|it| it.uri.starts_with("/apis/apps/")) {
        assert!(request.uri.contains("labelSelector=") || KINDS.iter().any(|it| it.to_lowercase() == request.name));
    }
}

#[test]
fn a_revocation_restarts_a_workload_that_was_never_seen_and_none_that_has_lost_the_label() {
    let (scene, _operator) = Scene::start(json!({"ttl": "1h"}));
    let workload = scene.unlabelled("Deployment", "app", env_from());
    label(&scene, &workload);
    let revoked = scene.revoke_signer();
    let mark = scene.await_restart(&workload, &Value::Null);
    scene.await_all_clear();
    assert_eq!((scene.pods_with(&revoked), scene.stale_consumers()), (names([]), names([])));
    scene.assert_no_alarm();

    // While it is paused, its pod keeps the label that its template has lost.
    workload.patch(json!({"spec": {"paused": true}}));
    set_label(&workload, Value::Null);
    let revoked = scene.revoke_signer();
    scene.await_report("Degraded", "StaleConsumer", &["Deployment", RESTART_LABEL]);
    assert_eq!(scene.stale_consumers(), scene.pods_with(&revoked));
    assert_eq!(workload.mark(), mark);
    assert!(!is_remembered(&scene, "app"));
}

#[test]
fn the_label_counts_before_any_pod_has_it_for_the_status_and_for_adopt() {
    let (scene, _operator) = Scene::start(json!({"ttl": "1h"}));
    scene.app_secret("legacy", None, &[("JWT_SECRET", &random_text())]);
    let mut pod = env_from();
    pod["containers"][0]["envFrom"] = json!([{"secretRef": {"name": "auth"}}, {"secretRef": {"name": "legacy"}}]);
    let workload = scene.unlabelled("Deployment", "app", pod);
    assert_says(&scene.keywheel(&["adopt", "legacy"]).success(), &[RESTART_LABEL]);
    workload.patch(json!({"spec": {"paused": true}}));
    set_label(&workload, json!("true"));
    let advice = scene.keywheel(&["adopt", "legacy"]).success();
    assert!(advice.contains("The Deployment app reads") && !advice.contains(RESTART_LABEL), "{advice}");

    scene.revoke_signer();
    scene.await_report("Degraded", "RolloutBlocked", &["Deployment", "/app", "paused"]);
    workload.patch(json!({"spec": {"paused": false}}));
    scene.await_all_clear();
}

#[test]
fn a_workload_that_cannot_be_read_holds_rotation_but_no_revocation_and_is_restarted_afterwards() {
    let (scene, proxy, _operator) = behind_a_proxy(json!({"ttl": "1h"}));
    let workload = scene.unlabelled("Deployment", "app", mount());
    label(&scene, &workload);
    scene.rotate_now();
    let mark = scene.await_restart(&workload, &Value::Null);

    proxy.inject(|call| (call.subject == Subject::Workload && call.policy == "app").then_some(Fault::Error(500)));
    scene.revoke_signer();
    let signer = scene.ask_to_rotate();
    scene.await_report("Degraded", "RolloutBlocked", &["cannot read Deployment", "/app"]);
    scene.pass(3);
    assert_eq!((scene.signer("auth"), workload.mark()), (signer.clone(), mark.clone()));
    assert!(is_remembered(&scene, "app"));

    proxy.heal();
    workload.restarted(&mark);
    assert_eq!(scene.signer("auth"), signer, "the new pod has yet to start");
    scene.await_successor(&signer);
}
