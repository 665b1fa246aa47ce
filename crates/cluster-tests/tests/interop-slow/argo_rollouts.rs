//! Restarts under the real controller of Argo Rollouts, with its own CRDs.

use std::path::PathBuf;
use std::sync::LazyLock;

use serde_json::{Value, json};
use testkit::pods::rollout::{LABELLED, Label, Rollout, Template};
use testkit::{
    Background, Cluster, hack,
    pods::{scene::Scene, specs::env_from},
    steps::*,
};

/// The controller's program, and a cluster that has its CRDs.
static ARGO: LazyLock<(PathBuf, Cluster)> = LazyLock::new(|| {
    let folder = PathBuf::from(hack("argo-rollouts.sh").run().success().trim());
    let (cluster, crds) = (Cluster::private(), folder.join("crds"));
    cluster.kubectl(&["create", "-f", crds.to_str().unwrap()]).success();
    cluster.kubectl(&["wait", "--for=condition=Established", "--timeout=90s", "crd", "--all"]).success();
    (folder.join("controller"), cluster)
});

/// A scene whose namespace has its own operator and its own controller.
fn start(spec: Value) -> (Scene, Operator, Background) {
    let (program, cluster) = &*ARGO;
    let scene = Scene::within(cluster.namespace());
    let mut command = scene.command(program);
    command.env("POD_NAMESPACE", scene.name()).arg("--kubeconfig").arg(scene.kubeconfig());
    // It would serve these two ports on every interface. Given no valid port, it logs that and goes on without them.
    command.args(["--namespaced", "--leader-elect=false", "--metricsPort=-1", "--healthzPort=-1"]);
    let controller = Background::spawn(&mut command, &cluster.scratch("argo-rollouts.log"));
    let operator = scene.operator().start();
    scene.create_policy(spec);
    (scene, operator, controller)
}

#[track_caller]
fn await_phase(scene: &Scene, rollout: &Rollout, phase: &str) {
    scene.until(&format!("{} to be {phase}", rollout.name), || {
        let rollout = rollout.get();
        let is_observed =
            rollout["status"]["observedGeneration"] == rollout["metadata"]["generation"].to_string().as_str();
        is_observed && rollout["status"]["phase"] == phase
    });
}

/// A healthy Rollout of two pods, with this strategy.
fn running(scene: &Scene, name: &str, strategy: Value) -> Rollout {
    let rollout = Rollout::create(scene, (name, Template::Inline, Label::OnRollout), env_from());
    rollout.patch(json!({"spec": {"replicas": 2, "strategy": strategy}}));
    scene.await_running(2, name);
    await_phase(scene, &rollout, "Healthy");
    rollout
}

fn half_and_pause() -> Value {
    json!({"canary": {"steps": [{"setWeight": 50}, {"pause": {}}]}})
}

fn release(rollout: &Rollout) {
    rollout.patch(json!({"spec": {"template": {"metadata": {"annotations": {"example.com/release": "2"}}}}}));
}

/// How far its update has come.
fn progress(rollout: &Rollout) -> [Value; 5] {
    let status = &rollout.get()["status"];
    ["stableRS", "currentPodHash", "currentStepIndex", "abort", "blueGreen"].map(|field| status[field].clone())
}

#[track_caller]
fn await_gone(scene: &Scene, key: &str) {
    scene.until("the pods with the key to go", || scene.pods_with(key).is_empty());
    scene.await_all_clear();
}

#[test]
fn every_labelled_rollout_goes_through_two_rotations_and_a_revocation_with_no_update_and_no_drift() {
    let (scene, _operator, _controller) = start(json!({"ttl": "1h"}));
    let rollouts = LABELLED.map(|shape| Rollout::create(&scene, shape, env_from()));
    rollouts.iter().for_each(|rollout| await_phase(&scene, rollout, "Healthy"));
    let before = rollouts.each_ref().map(progress);
    scene.rotate_now();
    scene.rotate_now();
    scene.await_all_clear();
    scene.assert_no_token_lost();

    await_gone(&scene, &scene.revoke_signer());
    for rollout in &rollouts {
        await_phase(&scene, rollout, "Healthy");
        rollout.assert_no_drift();
    }
    assert_eq!(rollouts.each_ref().map(progress), before);
    scene.assert_no_alarm();
}

#[test]
fn a_revocation_reaches_every_pod_of_a_paused_or_aborted_update_and_leaves_the_update_where_it_was() {
    let (scene, _operator, _controller) = start(json!({"ttl": "1h"}));
    let service = json!({"selector": {"app": "blue-green"}, "ports": [{"port": 80}]});
    scene.create(json!({"kind": "Service", "metadata": {"name": "active"}, "spec": service}));
    let blue_green = json!({"canary": null, "blueGreen": {"activeService": "active", "autoPromotionEnabled": false}});
    let strategies = [("canary", half_and_pause()), ("aborted", half_and_pause()), ("blue-green", blue_green)];
    let rollouts = strategies.map(|(name, strategy)| running(&scene, name, strategy));
    rollouts.iter().for_each(release);
    rollouts.iter().for_each(|rollout| await_phase(&scene, rollout, "Paused"));
    rollouts[0].patch(json!({"spec": {"paused": true}}));
    rollouts[1].patch_status(json!({"abort": true}));
    await_phase(&scene, &rollouts[1], "Degraded");
    let before = rollouts.each_ref().map(progress);

    await_gone(&scene, &scene.revoke_signer());
    scene.rotate_now();
    assert_eq!(rollouts.each_ref().map(progress), before);
    scene.assert_no_alarm();
}

#[test]
fn a_restart_finishes_though_a_release_begins_in_the_middle_of_it_and_then_pauses() {
    let (scene, _operator, _controller) = start(json!({"ttl": "1h"}));
    let rollout = running(&scene, "app", half_and_pause());
    // The first new pod does not become ready, so the controller evicts no second one.
    scene.kubelet.borrow_mut().is_silent = true;
    let revoked = scene.revoke_signer();
    scene.until("the first eviction", || scene.pods_with(&revoked).len() == 1);
    release(&rollout);
    scene.until("the canary's pod", || rollout.pods().len() == 3);
    assert_eq!(scene.pods_with(&revoked).len(), 1);

    scene.kubelet.borrow_mut().is_silent = false;
    await_gone(&scene, &revoked);
    await_phase(&scene, &rollout, "Paused");
    scene.assert_no_alarm();
}
