//! Ordinary life restarts nothing extra and raises no alarm.

use crate::*;

#[test]
fn a_rotation_restarts_each_labelled_kind_once_and_raises_no_alarm() {
    let (scene, _operator) = Scene::start(json!({"ttl": "1h"}));
    let workloads = KINDS.map(|kind| scene.labelled(kind, &kind.to_lowercase(), env_from()));
    for rotations in 1..=2 {
        let marks = workloads.each_ref().map(|workload| workload.mark());
        scene.rotate_now();
        for (workload, mark) in workloads.iter().zip(&marks) {
            scene.await_restart(workload, mark);
        }
        scene.pass(3);
        assert_eq!(KINDS.map(|kind| scene.changes(kind, &kind.to_lowercase())), [rotations; 3]);
    }
    scene.await_all_clear();
    scene.assert_no_alarm();
    scene.assert_no_token_lost();
}

#[test]
fn a_new_image_and_a_scale_up_in_the_middle_of_a_rotation_cause_no_second_restart() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.annotate("auth", "keywheel.dev/signs-only", "true");
    let workload = scene.labelled("Deployment", "app", reading("auth", "current.jwk"));
    let first = scene.rotate_now();
    let mark = workload.restarted(&Value::Null);
    workload.patch(json!({"spec": {"replicas": 3}}));
    scene.kubectl(&["set", "image", "deployment/app", "app=app:2"]).success();
    scene.await_expiry(&first);
    scene.await_running(3, "app");
    scene.pass(3);
    assert_eq!((workload.mark(), scene.holders()), (mark, vec![]));
    scene.assert_no_alarm();
    scene.assert_no_token_lost();
}

#[test]
fn workloads_that_are_deployed_and_scaled_up_after_a_rotation_are_left_alone() {
    let (scene, mut operator) = Scene::start(json!({"ttl": "1h"}));
    scene.rotate_now();
    next_second();
    let workloads =
        [scene.labelled("Deployment", "app-a", env_from()), scene.unlabelled("Deployment", "app-b", env_from())];
    workloads.iter().for_each(|workload| workload.patch(json!({"spec": {"replicas": 2}})));
    scene.await_running(4, "app");
    operator.restart();
    scene.pass(3);
    assert!(workloads.iter().all(|workload| workload.mark().is_null()));
    assert_eq!((scene.holders(), scene.stale_consumers().len()), (vec![], 0));
    scene.assert_no_alarm();
}

#[test]
fn an_unlabelled_workload_that_another_tool_restarts_within_the_propagation_delay_raises_no_alarm() {
    let (scene, _operator) = Scene::start(json!({"ttl": "1h", "propagationDelay": "10m"}));
    let workload = scene.unlabelled("Deployment", "app", env_from());
    // The pod has the Next key already, so forcing the rotation only saves the wait.
    let first = scene.force_now();
    assert_eq!(scene.holder("app")["signingKid"], first);
    scene.pass(3);
    scene.kubectl(&["rollout", "restart", "deployment/app"]).success();
    scene.roll_out(&workload);
    scene.await_all_clear();
    assert_eq!(scene.events("auth").iter().find(|event| event["reason"] == "StaleConsumer"), None);
    scene.assert_no_token_lost();
}
