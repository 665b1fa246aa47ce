//! A stale pod is named by whatever owns it, with the fix.

use crate::*;

#[test]
fn every_kind_of_owner_is_named_once_with_its_pods() {
    let (scene, operator) = Scene::start(json!({}));
    let workloads = KINDS.map(|kind| scene.unlabelled(kind, &kind.to_lowercase(), env_from()));
    workloads[0].patch(json!({"spec": {"replicas": 2}}));
    let mut once = env_from();
    once["restartPolicy"] = json!("Never");
    scene.create(json!({"kind": "Job", "metadata": {"name": "job"}, "spec": {"template": {"spec": once}}}));
    scene.create(workload_object("ReplicaSet", json!({"name": "replicaset"}), env_from()));
    let owner =
        json!({"apiVersion": "example.com/v1", "kind": "Flock", "name": "flock", "uid": "1", "controller": true});
    scene.add_pod(json!({"name": "flock-0", "ownerReferences": [owner]}), env_from());
    scene.pod("pod", env_from());
    scene.await_running(8, "");

    let revoked = scene.revoke_signer();
    let kinds = ["Deployment", "StatefulSet", "DaemonSet", "Job", "ReplicaSet", "Flock", "Pod"];
    scene.await_holders(&kinds.iter().map(|kind| kind.to_lowercase()).collect());
    for kind in kinds {
        let name = kind.to_lowercase();
        let holder = scene.holder(&name);
        assert_eq!([&holder["kind"], &holder["namespace"]], [kind, scene.name()]);
        let mut pods = scene.pods_with(&revoked);
        pods.retain(|pod| pod.starts_with(&name));
        assert_eq!(names(items(&holder["pods"]).iter().filter_map(Value::as_str)), pods);
    }
    assert_eq!(scene.stale_consumers(), scene.pods_with(&revoked));
    assert!(workloads.iter().all(|workload| workload.mark().is_null()), "only a label allows a restart");
    assert_eq!(operator.requests().iter().find(|request| request.code == 403), None);
}

#[test]
fn an_unlabelled_deployment_with_a_revoked_key_is_named_with_the_label_that_mends_it() {
    let (scene, operator) = Scene::start(json!({}));
    let gauge =
        || operator.metrics().get("keywheel_stale_consumers", &[("namespace", scene.name()), ("policy", "auth")]);
    let workload = scene.unlabelled("Deployment", "billing", env_from());
    assert_eq!(gauge(), None);
    let revoked = scene.revoke_signer();
    scene.await_report("Degraded", "StaleConsumer", &["Deployment", "billing", RESTART_LABEL]);
    scene.announced("auth", "Warning", "StaleConsumer", "billing");
    wait_until("the metric", || gauge() == Some(1.0));
    assert_eq!(scene.pods_with(&revoked).len(), 1);

    scene.kubectl(&["label", "deployment", "billing", RESTART_LABEL]).success();
    workload.restarted(&Value::Null);
    scene.await_all_clear();
    assert_eq!(scene.pods_with(&revoked), names([]));
    wait_until("the metric to go", || gauge().is_none());
    assert_eq!(scene.changes("Deployment", "billing"), 1);
}

#[test]
fn a_pod_that_refuses_the_current_key_is_named_without_waiting_for_the_propagation_delay() {
    let (scene, _operator) = Scene::start(json!({"propagationDelay": "10m", "ttl": "1h"}));
    scene.pod("app", env_from());
    scene.force_now();
    scene.force_now();
    assert!(scene.has_lost(NEWCOMER, "app"));
    scene.await_report("Degraded", "StaleConsumer", &["/app"]);
}
