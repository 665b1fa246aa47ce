//! Argo Rollouts are restarted and waited for. These tests play their controller; `argo_rollouts` runs the real one.

use testkit::pods::rollout::{CRD, LABELLED, Label, Rollout, Template, install_minimal_crd};

use crate::*;

const INLINE: (&str, Template, Label) = ("app", Template::Inline, Label::OnRollout);
const REFERRING: (&str, Template, Label) = ("app", Template::In("Deployment"), Label::OnReferenced);

fn scene_with_crd() -> Scene {
    let scene = Scene::empty();
    install_minimal_crd(&scene);
    scene
}

/// No key expires in these scenes, so the only restarts are those that a test causes.
fn start() -> (Scene, Operator) {
    let scene = scene_with_crd();
    let operator = scene.operator().start();
    scene.create_policy(json!({"ttl": "1h"}));
    (scene, operator)
}

#[track_caller]
fn await_restart(rollout: &Rollout, after: Option<i64>) -> i64 {
    eventually(&format!("a restart of {}", rollout.name), || rollout.restart_at().filter(|at| Some(*at) != after))
}

/// Runs the controller until no pod has the key.
#[track_caller]
fn await_gone(scene: &Scene, rollouts: &[Rollout], key: &str) {
    scene.until("the pods with the key to go", || {
        rollouts.iter().for_each(Rollout::sync);
        scene.pods_with(key).is_empty()
    });
}

#[test]
fn a_release_for_one_namespace_restarts_each_labelled_rollout_once_and_changes_no_template() {
    let (home, scene) = (namespace(), scene_with_crd());
    install(&home, json!({"watchNamespaces": [scene.name()]}));
    let operator = run_operator(&home);
    scene.create_policy(json!({"ttl": "1h"}));
    let rollouts = LABELLED.map(|shape| Rollout::running(&scene, shape, env_from()));
    // A canary that waits for a person has pods of two revisions.
    rollouts[0].add_replica_set("canary");
    rollouts[0].patch(json!({"spec": {"paused": true}}));
    scene.await_running(LABELLED.len() + 1, "");

    let revoked = scene.revoke_signer();
    scene.await_holders(&names(LABELLED.map(|(name, ..)| name)));
    assert!(scene.holders().iter().all(|holder| holder["kind"] == "Rollout"));
    assert_eq!(scene.stale_consumers(), scene.pods_with(&revoked));
    await_gone(&scene, &rollouts, &revoked);
    scene.await_running(LABELLED.len() + 1, "");
    scene.await_all_clear();
    assert_eq!(scene.stale_consumers(), names([]));
    scene.assert_no_alarm();

    let requests = operator.requests();
    let patches = requests.iter().filter(|it| it.verb == "patch" && it.code == 200 && !it.resource.ends_with("status"));
    let mut patched: Vec<_> = patches.map(|it| (it.resource.as_str(), it.name.as_str())).collect();
    let mut wanted = LABELLED.map(|(name, ..)| ("rollouts", name));
    patched.sort_unstable();
    wanted.sort_unstable();
    assert_eq!(patched, wanted);
    assert_eq!(requests.iter().find(|request| request.code == 403), None);
    rollouts[1..3].iter().for_each(Rollout::assert_no_drift);
}

#[test]
fn rotation_waits_until_the_last_old_pod_of_a_deployment_at_zero_has_gone() {
    let (scene, mut operator) = start();
    // Its pod mounts the keys, so nothing but the restart makes rotation wait.
    let rollout = Rollout::running(&scene, REFERRING, mount());
    let old_pod = text(&rollout.pods()[0]["metadata"]["name"]);
    scene.patch("Pod", &old_pod, json!({"metadata": {"finalizers": ["example.com/shutting-down"]}}));
    scene.rotate_now();
    await_restart(&rollout, None);
    let signer = scene.ask_to_rotate();
    scene.await_report("RotationPending", "WaitingForDelivery", &["Rollout", "/app is restarting"]);

    scene.until("the controller to call the restart done", || {
        rollout.sync();
        rollout.get()["status"]["restartedAt"].is_string()
    });
    operator.restart();
    scene.pass(3);
    assert_eq!(scene.signer("auth"), signer);

    scene.patch("Pod", &old_pod, json!({"metadata": {"finalizers": null}}));
    scene.await_successor(&signer);
    scene.assert_no_token_lost();
    assert_eq!(scene.changes("Deployment", "app"), 0, "a change of its template would start an update");
}

#[test]
fn a_deployment_at_zero_that_no_rollout_refers_to_gets_its_annotation() {
    let (scene, _operator) = start();
    let workload = scene.labelled("Deployment", "app", env_from());
    workload.patch(json!({"spec": {"replicas": 0}}));
    wait_until("its pod to go", || scene.get("Deployment", "app").unwrap()["status"]["replicas"].is_null());
    scene.revoke_signer();
    workload.restarted(&Value::Null);
}

#[test]
fn an_unlabelled_rollout_is_named_with_a_command_that_works_even_if_a_restart_is_scheduled() {
    let (scene, _operator) = start();
    let rollout = Rollout::running(&scene, ("app", Template::Inline, Label::Nowhere), env_from());
    let tomorrow = now() + 86400;
    rollout.patch(json!({"spec": {"restartAt": time(tomorrow)}}));
    let revoked = scene.revoke_signer();
    let command = ["label", "rollout.argoproj.io", "app", "-n", scene.name(), RESTART_LABEL];
    scene.await_report("Degraded", "StaleConsumer", &["Rollout", &format!("kubectl {}", command.join(" "))]);
    assert_eq!(rollout.restart_at(), Some(tomorrow));

    scene.kubectl(&command).success();
    await_gone(&scene, &[rollout], &revoked);
    scene.await_all_clear();
}

#[test]
fn a_restart_that_the_controller_gives_up_is_asked_for_again_but_not_for_ever() {
    let (scene, _operator) = start();
    let rollout = Rollout::running(&scene, INLINE, env_from());
    scene.revoke_signer();
    let first = await_restart(&rollout, None);
    for resumes in 1..=3 {
        rollout.give_up_restart();
        scene.seen("auth");
        assert_eq!(await_restart(&rollout, Some(first + resumes - 1)), first + resumes);
    }
    rollout.give_up_restart();
    let signer = scene.ask_to_rotate();
    scene.pass(2);
    assert_eq!((rollout.restart_at(), scene.signer("auth")), (Some(first + 3), signer));
}

#[test]
fn a_restart_that_is_undone_or_cannot_run_is_named_and_starts_no_loop() {
    let (scene, _operator) = start();
    let rollout = Rollout::running(&scene, INLINE, env_from());
    let revoked = scene.revoke_signer();
    await_restart(&rollout, None);
    rollout.patch_status(json!({"conditions": [{"type": "InvalidSpec", "status": "True", "reason": "InvalidSpec"}]}));
    scene.await_report("Degraded", "RolloutBlocked", &["Rollout", "/app", "InvalidSpec"]);

    rollout.patch(json!({"spec": {"restartAt": null}}));
    rollout.patch_status(json!({"conditions": null}));
    scene.await_report("Degraded", "RolloutBlocked", &["Rollout", "/app", "spec.restartAt was removed"]);
    scene.pass(2);
    assert_eq!(rollout.restart_at(), None);

    rollout.patch(json!({"spec": {"restartAt": time(now())}}));
    await_gone(&scene, &[rollout], &revoked);
    scene.await_all_clear();
}

#[test]
fn each_missing_right_is_named_and_the_restart_follows_once_it_is_granted() {
    let scene = scene_with_crd();
    let mut others = scene.chart_rules();
    others.retain(|rule| rule["resources"][0] != "rollouts");
    let allow = |verbs: &[&str]| {
        let own = json!({"apiGroups": ["argoproj.io"], "resources": ["rollouts"], "verbs": verbs});
        scene.change_rules(&[vec![own], others.clone()].concat());
    };
    let _operator = scene.operator_with_rules(&others).start();
    scene.create_policy(json!({"ttl": "1h"}));
    let rollout = Rollout::running(&scene, INLINE, mount());
    // Nothing shows that this Rollout wants restarts, so it does not stop the keys from rotating.
    scene.rotate_now();
    scene.await_report("Degraded", "RolloutBlocked", &[r#"cannot get resource "rollouts""#, "/app", "rights"]);

    allow(&["get"]);
    scene.await_report("Degraded", "RolloutBlocked", &[r#"cannot patch resource "rollouts""#, "/app"]);
    allow(&["get", "patch"]);
    await_restart(&rollout, None);
    scene.await_clear("auth", "Degraded");
}

#[test]
fn the_crd_may_be_absent_come_and_go_while_the_operator_runs() {
    let scene = Scene::within(Cluster::private().namespace());
    let operator = scene.operator().start();
    scene.create_policy(json!({"ttl": "1h"}));
    scene.labelled("Deployment", "plain", reading("auth", "ttl"));
    scene.rotate_now();
    assert!(operator.requests().iter().all(|request| !request.uri.contains("argoproj")));

    install_minimal_crd(&scene);
    let rollout = Rollout::running(&scene, INLINE, mount());
    scene.rotate_now();
    await_restart(&rollout, None);

    // The restart is unfinished, and must not be waited for once there is no such Rollout.
    scene.delete("CustomResourceDefinition", CRD);
    wait_until("the CRD to go", || scene.get("CustomResourceDefinition", CRD).is_none());
    scene.rotate_now();
    scene.assert_no_alarm();
    assert_eq!(operator.logs().into_iter().find(|line| line["level"] != "INFO"), None);
}

#[test]
fn adopt_asks_for_the_label_only_where_the_operator_would_find_none() {
    let scene = scene_with_crd();
    scene.app_secret("auth", None, &[("JWT_SECRET", &random_text())]);
    let unlabelled = ("forgotten", Template::In("Deployment"), Label::Nowhere);
    for shape in LABELLED.into_iter().chain([unlabelled]) {
        Rollout::create(&scene, shape, env_from()).add_replica_set("stable");
    }
    wait_until("the pods", || scene.list("Pod").len() == LABELLED.len() + 1);

    let advice = scene.keywheel(&["adopt", "auth"]).success();
    LABELLED.iter().for_each(|(name, ..)| assert_says(&advice, &[&format!("The Rollout {name} reads the keys once")]));
    let commands: Vec<_> = advice.lines().filter(|line| line.contains(RESTART_LABEL)).collect();
    assert!(matches!(commands[..], [only] if only.contains("label rollout.argoproj.io forgotten")), "{advice}");
    assert!(!advice.contains("The Deployment") && !advice.contains("not looked at"), "{advice}");
}
