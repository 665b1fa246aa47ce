//! Which ways of reading an output leave a pod with old keys, and which do not.

use std::collections::BTreeSet;

use testkit::pods::kubelet::{RELOADS, UNSTARTABLE, container_status};

use crate::*;

fn published() -> Value {
    json!({"algorithm": "ES256", "publish": {}})
}

/// Runs a pod for each way of reading the key set once, and returns their names.
fn run_pods_that_read_once(scene: &Scene) -> BTreeSet<String> {
    let mut expression = mount();
    expression["containers"][0]["env"] = json!([{"name": "FILE", "value": "jwks.json"}]);
    expression["containers"][0]["volumeMounts"][0]["subPathExpr"] = json!("$(FILE)");
    let mut dotted = mount();
    dotted["containers"][0]["volumeMounts"][0]["subPath"] = json!("./jwks.json");
    let pods = [
        ("sub-path-with-a-dot", dotted),
        ("env", reading("auth", "jwks.json")),
        ("env-from", env_from()),
        ("sub-path", sub_path(mount())),
        ("sub-path-expression", expression),
        ("init-env", in_init(env_from())),
        ("init-mount", in_init(mount())),
        ("sidecar-env", in_sidecar(env_from())),
        ("projected-sub-path", sub_path(projected(json!({"secret": {"name": "auth"}})))),
        ("public-env", variable(json!({"configMapKeyRef": {"name": "auth-jwks", "key": "jwks.json"}}))),
        ("public-env-from", public_env_from()),
        ("public-sub-path", sub_path(public_mount())),
    ];
    for (name, spec) in &pods {
        scene.add_pod(json!({"name": name}), spec.clone());
    }
    scene.step();
    names(pods.map(|(name, _)| name))
}

/// Creates a pod for each way of using an output that keeps no old key.
fn run_harmless_pods(scene: &Scene) {
    scene.app_secret("other", None, &[("jwks.json.old", "{}")]);
    let mut unmounted = mount();
    unmounted["containers"][0]["volumeMounts"] = Value::Null;
    let mut once = env_from();
    once["restartPolicy"] = json!("Never");
    let pods = [
        ("mount", mount()),
        ("items", mount_items(&["current.jwk", "jwks.json"], false)),
        ("projected", projected(json!({"secret": {"name": "auth"}}))),
        ("public-mount", public_mount()),
        ("public-projected", projected(json!({"configMap": {"name": "auth-jwks"}}))),
        ("sidecar-mount", in_sidecar(mount())),
        ("no-key", reading("auth", "ttl")),
        ("other-secret", reading("other", "jwks.json.old")),
        ("unmounted", unmounted),
        ("succeeded", once.clone()),
        ("failed", once),
    ];
    for (name, spec) in pods {
        scene.add_pod(json!({"name": name}), spec);
    }
    scene.add_pod(json!({"name": "reloads", "annotations": {RELOADS: "true"}}), env_from());
    for name in ["unscheduled", "pulling", "crash-looping"] {
        scene.add_pod(json!({"name": name, "annotations": {UNSTARTABLE: ""}}), env_from());
    }
    scene.step();

    let kubelet = scene.kubelet.borrow();
    kubelet.finish("succeeded", "Succeeded");
    kubelet.finish("failed", "Failed");
    for (pod, phase, reason) in
        [("pulling", "Pending", "ErrImagePull"), ("crash-looping", "Running", "CrashLoopBackOff")]
    {
        let waiting = container_status(&json!("app"), json!({"waiting": {"reason": reason}}));
        scene.report_pod(pod, json!({"phase": phase, "containerStatuses": [waiting]}));
    }
}

#[test]
fn after_a_revocation_the_status_and_consumers_name_just_the_pods_that_still_have_the_key() {
    let (scene, _operator) = Scene::start(published());
    let stale = run_pods_that_read_once(&scene);
    run_harmless_pods(&scene);
    let revoked = scene.revoke_signer();
    wait_until("the volumes to be updated", || scene.pods_with(&revoked) == stale);

    scene.await_holders(&stale);
    for holder in scene.holders() {
        assert_eq!([&holder["kind"], &holder["removedKids"]], [&json!("Pod"), &json!([revoked])], "{holder}");
    }
    assert_eq!(scene.stale_consumers(), stale);
}

#[test]
fn every_way_of_reading_the_key_set_once_holds_a_promotion_back() {
    let (scene, _operator) = Scene::start(published());
    let stale = run_pods_that_read_once(&scene);
    scene.rotate_now();
    let signer = scene.ask_to_rotate();
    scene.await_holders(&stale);
    scene.pass(2);
    assert_eq!(scene.signer("auth"), signer);
    let next = scene.status("auth")["nextKid"].take();
    assert!(scene.holders().iter().all(|holder| holder["missingKid"] == next), "{:#?}", scene.holders());
    assert_eq!(scene.stale_consumers(), stale);

    stale.iter().for_each(|pod| scene.delete("Pod", pod));
    scene.await_successor(&signer);
    scene.assert_no_token_lost();
}

#[test]
fn pods_that_keep_no_old_key_hold_nothing_back_and_are_never_named() {
    let (scene, _operator) = Scene::start(published());
    run_harmless_pods(&scene);
    scene.rotate_now();
    let second = scene.rotate_now();
    scene.await_expiry(&second);
    assert_eq!((scene.holders(), scene.stale_consumers()), (vec![], names([])));
    scene.assert_no_alarm();
    scene.assert_no_token_lost();
}

#[test]
fn a_container_that_starts_again_in_the_same_pod_holds_the_keys_of_its_new_start() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.pod("app", env_from());
    let revoked = scene.revoke_signer();
    scene.await_holders(&names(["app"]));

    next_second();
    scene.kubelet.borrow_mut().crash("app");
    scene.await_all_clear();
    assert_eq!((scene.pods_with(&revoked), scene.stale_consumers()), (names([]), names([])));
}

#[test]
fn a_debugging_container_that_reads_the_keys_is_named_too() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.pod("app", mount());
    let mut debugger = env_from()["containers"][0].take();
    debugger["name"] = json!("debugger");
    let path = scene.path("Pod", "app") + "/ephemeralcontainers";
    scene.request("PATCH", &path, &json!({"spec": {"ephemeralContainers": [debugger]}})).unwrap();
    let mut running = container_status(&debugger["name"], json!({"running": {"startedAt": time(now())}}));
    running["ready"] = json!(false);
    scene.report_pod("app", json!({"ephemeralContainerStatuses": [running]}));

    let revoked = scene.revoke_signer();
    assert_eq!(scene.holder("app")["removedKids"], json!([revoked]));
}

#[test]
fn a_terminating_pod_keeps_the_keys_that_its_volume_had() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.pod("leaving", slow_to_stop(mount()));
    scene.pod("staying", mount());
    scene.delete("Pod", "leaving");
    let revoked = scene.revoke_signer();
    assert_eq!(scene.pods_with(&revoked), names(["leaving"]));
    scene.await_holders(&names(["leaving"]));
    assert_eq!(scene.stale_consumers(), names(["leaving"]));

    scene.kubelet.borrow().remove("leaving");
    scene.await_all_clear();
}

#[test]
fn a_volume_whose_item_is_gone_is_stale_and_named_unless_it_is_optional() {
    let (scene, _operator) = Scene::with_operator();
    scene.app_secret("vault", Some("auth"), &[("KEY", &random_text())]);
    scene.create_policy(json!({"import": {"secretName": "vault", "current": {"key": "KEY"}, "follow": true}}));
    scene.pod("frozen", mount_items(&["current.jwk", "jwks.json"], false));
    scene.pod("optional", mount_items(&["current.jwk", "jwks.json"], true));

    // A followed key has no successor until its source gets a new value, so `current.jwk` goes with it.
    let revoked = scene.revoke_signer();
    assert_eq!(scene.pods_with(&revoked), names(["frozen"]));
    scene.await_report("Degraded", "StaleConsumer", &["frozen"]);
    scene.await_holders(&names(["frozen"]));
    assert_eq!(scene.stale_consumers(), names(["frozen"]));

    // The volume is the pod's, so a new container finds the same files in it.
    next_second();
    scene.kubelet.borrow_mut().crash("frozen");
    assert_eq!(scene.stale_consumers(), names(["frozen"]));

    scene.patch("Secret", "vault", data(&[("KEY", &random_text())]));
    scene.await_all_clear();
    assert_eq!(scene.pods_with(&revoked), names([]));
}

#[test]
fn a_pod_that_reads_only_the_public_key_is_named_as_soon_as_a_rotation_is_forced() {
    let (scene, _operator) = Scene::start(json!({"algorithm": "ES256", "ttl": "1h"}));
    scene.pod("verifier", reading("auth", "current.pub"));
    next_second();
    scene.force_now();
    scene.await_report("Degraded", "StaleConsumer", &["verifier", &scene.signer("auth")]);
}
