//! Restarts of workloads, across crashes and against GitOps tools.

use testkit::{next_second, pods::kubelet::Kubelet};

use crate::*;

/// A scene with these policies and the Deployment `app` that reads them, and their Next kids.
fn feed_app<const N: usize>(policies: [&str; N]) -> (Scene, Operator, Kubelet, [String; N]) {
    let (scene, operator) = Scene::start();
    let mut kubelet = Kubelet::new(&scene);
    let next = policies.map(|policy| scene.keys_of_new(policy, on_request())[1].clone());
    scene.create(deployment("app", &policies));
    wait_until("the first pod", || kubelet.runs_present_keys());
    scene.await_quiet();
    assert_eq!(app(&scene)["metadata"]["generation"], 1, "it was restarted with nothing changed");
    (scene, operator, kubelet, next)
}

fn app(scene: &Scene) -> Value {
    scene.get("Deployment", "app").unwrap()
}

fn strip_annotations(scene: &Scene) -> Value {
    scene.patch("Deployment", "app", json!({"spec": {"template": {"metadata": {"annotations": null}}}}))
}

#[test]
fn a_crash_between_the_secret_and_the_restart_leaves_pods_with_both_policies_keys() {
    let policies = ["access", "refresh"];
    let (scene, mut operator, mut kubelet, next) = feed_app(policies);

    scene.proxy.inject(|call| (call.subject == Subject::Workload && call.is_write).then_some(Fault::Hang));
    policies.iter().for_each(|policy| drop(scene.annotate(policy, ROTATE, "once")));
    wait_until("both restarts to be tried", || scene.proxy.spoiled().len() >= 2);
    wait_until("both Secrets", || policies.map(|policy| scene.witness.latest(policy).signer) == next);
    operator.kill();
    assert!(!kubelet.runs_present_keys());

    scene.proxy.heal();
    operator.restart();
    wait_until("both restarts to finish", || {
        let marks = app(&scene)["spec"]["template"]["metadata"]["annotations"].as_object().map(|all| all.len());
        kubelet.runs_present_keys() && marks == Some(2) && is_rolled_out(&app(&scene))
    });
    let (generation, starts) = (app(&scene)["metadata"]["generation"].clone(), kubelet.starts);
    assert_eq!(generation, 3, "each policy restarts it once");
    assert!(scene.proxy.upset_watches(Upset::Expire) > 0);
    scene.assert_settles(&mut operator);
    assert!(kubelet.runs_present_keys());
    assert_eq!((&app(&scene)["metadata"]["generation"], kubelet.starts), (&generation, starts));
}

fn is_rolled_out(app: &Value) -> bool {
    app["status"]["observedGeneration"] == app["metadata"]["generation"]
        && ["replicas", "updatedReplicas", "availableReplicas"].iter().all(|count| app["status"][count] == 1)
}

#[test]
fn stripping_the_restart_annotation_after_a_rollout_starts_no_loop() {
    let (scene, mut operator, mut kubelet, _) = feed_app(["auth"]);
    scene.rotate("auth");
    wait_until("the restart", || kubelet.runs_present_keys() && is_rolled_out(&app(&scene)));
    // This kubelet starts a pod in no time. One that starts without the annotation, and in the very second in which the
    // Secret was written, may have read either version, and is rightly named.
    next_second();

    let generation = strip_annotations(&scene)["metadata"]["generation"].clone();
    wait_until("the rollout that this causes", || kubelet.runs_present_keys() && is_rolled_out(&app(&scene)));
    scene.assert_settles(&mut operator);
    assert_eq!(app(&scene)["metadata"]["generation"], generation);
    assert_eq!(scene.condition("auth", "Degraded"), None);
}

#[test]
fn stripping_it_during_a_rollout_starts_no_loop_and_holds_the_next_rotation_back() {
    let (scene, mut operator, mut kubelet, _) = feed_app(["auth"]);
    let signer = scene.rotate("auth");
    // The new pod has yet to start, so this takes the Deployment back to the old one.
    let generation = strip_annotations(&scene)["metadata"]["generation"].clone();
    let next = text(&scene.status("auth")["nextKid"]);
    scene.annotate("auth", ROTATE, "again");
    assert_eq!(scene.await_condition("auth", "Degraded")["reason"], "RolloutBlocked");
    scene.assert_settles(&mut operator);
    assert_eq!(app(&scene)["metadata"]["generation"], generation);
    assert_eq!(scene.witness.latest("auth").signer, signer, "the pod has never seen the Next key");

    scene.kubectl(&["rollout", "restart", "deployment/app"]).success();
    wait_until("the rotation", || kubelet.runs_present_keys() && scene.witness.latest("auth").signer == next);
}

#[test]
fn a_rollout_that_ends_in_the_middle_of_a_reconcile_raises_no_alarm() {
    let (scene, _operator, mut kubelet, _) = feed_app(["auth"]);
    scene.rotate("auth");
    wait_until("the restart", || app(&scene)["metadata"]["generation"] == 2);
    // The old pod has now been stale for longer than propagationDelay, and only the restart excuses it.
    wait_past(now() + 2);
    scene.await_quiet();

    // The operator lists the pods, finds that it has work to do, and is held up before it reads the Deployment again.
    scene.proxy.inject(|call| (call.subject != Subject::Pod && !call.is_write).then_some(Fault::Hold));
    scene.edit("auth", json!({"rotation": {"timeZone": "Etc/UTC"}}));
    wait_until("a read to be held", || !scene.proxy.spoiled().is_empty());
    wait_until("the rollout", || kubelet.runs_present_keys() && is_rolled_out(&app(&scene)));
    scene.proxy.heal();

    wait_until("the old pod to be forgotten", || scene.ready("auth").get("holders").is_none());
    scene.await_quiet();
    assert_eq!(scene.events("auth").iter().find(|event| event["type"] != "Normal"), None);
    assert_eq!(app(&scene)["metadata"]["generation"], 2);
}
