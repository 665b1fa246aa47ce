//! With the chart's rights in some namespaces only, and with no right to list pods.

use crate::*;

/// Checks that rotation and expiry go by the clock alone, and that the status admits it.
fn assert_pods_go_unseen(scene: &Scene) {
    scene.create_policy(json!({}));
    scene.pod("app", env_from());
    let first = scene.rotate_now();
    scene.rotate_now();
    scene.await_expiry(&first);
    assert_eq!((scene.ready("auth")["podsUnseen"].take(), scene.holders()), (json!(true), vec![]));
    scene.assert_no_alarm();
    let is_refused = || scene.has_lost(NEWCOMER, "app");
    scene.until("the pod to refuse a new token, which is the price", is_refused);
}

#[test]
fn a_policy_works_by_the_clock_when_listing_pods_is_forbidden_and_sees_them_once_it_is_allowed() {
    let scene = Scene::empty();
    let mut rules = scene.chart_rules();
    rules.retain(|rule| rule["resources"][0] != "pods");
    let operator = scene.operator_with_rules(&rules).start();
    assert_pods_go_unseen(&scene);
    assert!(pod_lists(&operator).iter().all(|request| request.code == 403));

    // The first rule is the one that is waited for.
    rules.splice(..0, scene.chart_rules().into_iter().filter(|rule| rule["resources"][0] == "pods"));
    scene.change_rules(&rules);
    scene.revoke_signer();
    scene.await_report("Degraded", "StaleConsumer", &["/app"]);
    assert_eq!(scene.status("auth")["podsUnseen"], Value::Null);
}

#[test]
fn with_restarts_off_a_policy_works_by_the_clock_and_needs_no_right_on_pods_or_workloads() {
    let scene = Scene::empty();
    let mut rules = scene.chart_rules();
    rules.retain(|rule| rule["apiGroups"][0] != "apps" && rule["resources"][0] != "pods");
    let operator = scene.operator_with_rules(&rules).args(&["--no-restarts"]).start();
    let workload = Workload::create(&scene, "Deployment", "labelled", reading("auth", "current.key"));
    assert_pods_go_unseen(&scene);
    assert_eq!((pod_lists(&operator), workload.mark()), (vec![], Value::Null));
    assert!(operator.requests().iter().all(|request| request.code != 403));
}

#[test]
fn a_release_for_one_namespace_restarts_and_names_its_pods_with_no_request_refused() {
    let (home, scene) = (namespace(), Scene::empty());
    install(&home, json!({"watchNamespaces": [scene.name()]}));
    let operator = run_operator(&home);
    scene.create_policy(json!({}));
    let labelled = scene.labelled("Deployment", "labelled", env_from());
    scene.unlabelled("Deployment", "forgotten", env_from());
    scene.revoke_signer();
    labelled.restarted(&Value::Null);
    scene.await_report("Degraded", "StaleConsumer", &["Deployment", "forgotten"]);
    assert_eq!(operator.requests().iter().find(|request| request.code == 403), None);
    assert!(pod_lists(&operator).iter().all(|request| request.namespace == scene.name()));
}
