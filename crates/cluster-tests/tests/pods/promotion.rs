//! No key signs while a running pod would refuse it.

use crate::*;

#[test]
fn a_draining_pod_of_a_labelled_deployment_counts_until_it_is_gone() {
    let (scene, mut operator) = Scene::start(json!({}));
    let workload = scene.labelled("Deployment", "app", slow_to_stop(env_from()));
    let old_pod = text(&workload.pods()[0]["metadata"]["name"]);
    let first = scene.rotate_now();
    scene.until("the old pod to drain", || {
        scene.get("Pod", &old_pod).unwrap()["metadata"]["deletionTimestamp"].is_string()
    });
    let second = scene.ask_to_rotate();
    operator.restart();
    scene.pass(5);
    assert_eq!(scene.signer("auth"), second);
    assert!(scene.accepts("auth", &first));
    assert_eq!(scene.holder("app")["pods"], json!([old_pod]));
    assert_eq!(scene.changes("Deployment", "app"), 1, "a pod that is already leaving needs no second restart");

    let gone = now();
    scene.kubelet.borrow().remove(&old_pod);
    scene.await_successor(&second);
    assert!(scene.await_expiry(&first) >= gone + 2);
    scene.assert_no_token_lost();
}

#[test]
fn a_promotion_waits_for_an_unlabelled_workload_and_says_so() {
    let (scene, _operator) = Scene::start(json!({"ttl": "1h"}));
    scene.unlabelled("StatefulSet", "gateway", reading("auth", "jwks.json"));
    scene.rotate_now();
    let second = scene.ask_to_rotate();
    let next = text(&scene.status("auth")["nextKid"]);
    scene.await_report("RotationPending", "WaitingForPods", &[&next]);
    assert_eq!(scene.holder("gateway")["missingKid"], next);
    scene.await_report("Degraded", "StaleConsumer", &["StatefulSet", "gateway", RESTART_LABEL]);
    scene.pass(2);
    assert_eq!(scene.signer("auth"), second);

    scene.delete("Pod", "gateway-0");
    scene.await_successor(&second);
    scene.assert_no_token_lost();
}

#[test]
fn pods_that_only_sign_hold_no_promotion_back_but_the_key_that_they_sign_with_stays() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.annotate("auth", "keywheel.dev/signs-only", "true");
    scene.pod("key", reading("auth", "current.key"));
    scene.pod("jwk", reading("auth", "current.jwk"));
    let first = scene.rotate_now();
    let second = scene.rotate_now();
    scene.await_expiry(&second);
    assert!(scene.accepts("auth", &first));
    scene.await_holders(&names(["jwk", "key"]));
    for holder in scene.holders() {
        assert_eq!([&holder["signingKid"], &holder["missingKid"]], [&json!(first), &Value::Null]);
    }
    scene.assert_no_token_lost();
}

#[test]
fn a_workload_that_is_labelled_after_an_import_in_place_is_restarted_before_the_first_rotation() {
    let (scene, _operator) = Scene::with_operator();
    scene.app_secret("auth", Some("auth"), &[("JWT_SECRET", &random_text())]);
    let workload = scene.unlabelled("Deployment", "app", env_from());
    next_second();
    scene.create_policy(json!({
        "maxKeys": 2,
        "import": {"secretName": "auth", "current": {"key": "JWT_SECRET"}},
        "secret": {"templates": {"JWT_SECRET_PREVIOUS": "{{ secondary.key }}"}},
    }));
    scene.kubectl(&["label", "deployment", "app", RESTART_LABEL]).success();
    let imported = scene.ask_to_rotate();
    workload.restarted(&Value::Null);
    assert_eq!(scene.signer("auth"), imported);

    scene.await_successor(&imported);
    scene.await_expiry(&imported);
    scene.assert_no_token_lost();
}

#[test]
fn a_rotation_that_would_push_a_live_key_out_of_two_slots_is_reported_and_waits() {
    let templates = json!({"JWT_SECRET": "{{ current.key }}", "JWT_SECRET_PREVIOUS": "{{ secondary.key }}",
        "FOR_ANOTHER_APP": "{% for key in keys %}{{ key.key }} {% endfor %}"});
    let (scene, _operator) = Scene::start(json!({"ttl": "6s", "maxKeys": 32, "secret": {"templates": templates}}));
    let mut pod = reading("auth", "JWT_SECRET");
    let previous = json!({"secretKeyRef": {"name": "auth", "key": "JWT_SECRET_PREVIOUS"}});
    pod["containers"][0]["env"].as_array_mut().unwrap().push(json!({"name": "PREVIOUS", "valueFrom": previous}));
    scene.labelled("Deployment", "app", pod);
    let first = scene.rotate_now();
    let second = scene.ask_to_rotate();
    scene.await_report("Degraded", "TooFewSlots", &["maxKeys"]);
    assert_eq!(scene.signer("auth"), second);

    scene.await_successor(&second);
    assert!(!scene.accepts("auth", &first));
    scene.pass(1);
    scene.assert_no_token_lost();
}
