//! A labelled workload whose pods hold a dead key, or started from a wrong output, is restarted once.

use crate::*;

/// Deletes a workload's pod, and starts its replacement in a second of its own.
fn replace_pod(scene: &Scene, workload: &Workload) {
    next_second();
    scene.delete("Pod", &text(&workload.pods()[0]["metadata"]["name"]));
    scene.roll_out(workload);
    next_second();
}

#[test]
fn each_kind_is_restarted_once_for_a_revocation_however_long_its_old_pod_stays() {
    let (scene, mut operator) = Scene::start(json!({}));
    let workloads = KINDS.map(|kind| scene.labelled(kind, &kind.to_lowercase(), env_from()));
    scene.kubelet.borrow_mut().is_silent = true;
    let revoked = scene.revoke_signer();
    workloads.iter().for_each(|workload| drop(workload.restarted(&Value::Null)));
    assert_eq!(scene.holder("deployment")["removedKids"], json!([revoked]));
    operator.restart();
    scene.pass(4);

    scene.kubelet.borrow_mut().is_silent = false;
    workloads.iter().for_each(|workload| scene.roll_out(workload));
    scene.await_all_clear();
    assert_eq!(scene.pods_with(&revoked), names([]));
    assert_eq!(KINDS.map(|kind| scene.changes(kind, &kind.to_lowercase())), [1; 3]);
}

#[test]
fn a_pod_that_started_from_a_restored_secret_is_restarted_if_labelled_and_otherwise_named() {
    let (scene, mut operator) = Scene::start(json!({}));
    let workload = scene.labelled("Deployment", "app", env_from());
    let backup = scene.get("Secret", "auth").unwrap();
    let revoked = scene.revoke_signer();
    let mark = scene.await_restart(&workload, &Value::Null);
    scene.await_all_clear();
    next_second();
    scene.pod("earlier", env_from());

    next_second();
    operator.kill();
    scene.restore(backup);
    replace_pod(&scene, &workload);
    scene.pod("bare", env_from());
    assert_eq!(scene.pods_with(&revoked).len(), 2);
    next_second();
    operator.restart();

    workload.restarted(&mark);
    assert!(!scene.accepts("auth", &revoked), "the Secret is repaired before the restart");
    scene.roll_out(&workload);
    assert_eq!(scene.pods_with(&revoked), names(["bare"]));
    scene.await_report("Degraded", "StaleConsumer", &["bare"]);
    scene.await_holders(&names(["bare"]));
    assert_eq!(scene.stale_consumers(), names(["bare"]));
    assert_eq!(scene.changes("Deployment", "app"), 2);
}

#[test]
fn a_pod_that_started_from_a_damaged_secret_is_restarted_once_for_each_repair() {
    let (scene, mut operator) = Scene::start(json!({}));
    let workload = scene.labelled("Deployment", "app", env_from());
    for repairs in 1..=2 {
        let mark = workload.mark();
        operator.kill();
        scene.patch("Secret", "auth", data(&[("jwks.json", "{}")]));
        replace_pod(&scene, &workload);
        operator.restart();
        scene.await_restart(&workload, &mark);
        scene.await_all_clear();
        scene.pass(2);
        assert_eq!(scene.changes("Deployment", "app"), repairs);
        assert_eq!(scene.pods_with(&text(&scene.status("auth")["nextKid"])).len(), 1);
    }
}

#[test]
fn a_repair_restarts_no_pod_that_started_before_the_damage() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.labelled("Deployment", "app", env_from());
    let entries = scene.entries("auth");
    scene.pass(2);
    scene.patch("Secret", "auth", data(&[("jwks.json", "{}")]));
    wait_until("the repair", || scene.entries("auth") == entries);
    scene.pass(3);
    assert_eq!((scene.changes("Deployment", "app"), scene.holders()), (0, vec![]));
}

#[test]
fn a_pod_that_read_a_template_is_restarted_when_one_edit_removes_it_and_revokes_its_key() {
    let (scene, _operator) = Scene::start(json!({"secret": {"templates": {"JWT_SECRET": "{{ current.key }}"}}}));
    let pod = variable(json!({"secretKeyRef": {"name": "auth", "key": "JWT_SECRET", "optional": true}}));
    let workload = scene.labelled("Deployment", "app", pod);
    let key = scene.entries("auth")["JWT_SECRET"].clone();
    assert_eq!(scene.pods_with(&key).len(), 1);

    scene.edit("auth", json!({"secret": {"templates": null}, "revoke": [{"kid": scene.signer("auth")}]}));
    scene.await_restart(&workload, &Value::Null);
    scene.await_all_clear();
    assert_eq!((scene.pods_with(&key), scene.changes("Deployment", "app")), (names([]), 1));
}
