//! Other people's objects, other controllers, and limits that the operator does not set.

use crate::*;

#[test]
fn of_two_policies_that_name_one_secret_the_first_keeps_it_across_restarts() {
    let (scene, mut operator) = Scene::start();
    let spec = json!({"propagationDelay": "1s", "secret": {"name": "shared"}});
    // The later one sorts first, so it is the first that a restarted operator meets.
    let [signer, _] = scene.keys_of_new("zebra", spec.clone());
    scene.policy("aardvark", spec);
    for round in 1..=3 {
        assert_eq!(scene.await_condition("aardvark", "Stalled")["reason"], "ConsentMissing");
        assert_eq!(scene.ready("zebra")["currentKid"], signer);
        operator.kill();
        for policy in ["aardvark", "zebra"] {
            scene.edit(policy, json!({"cleanupInterval": format!("{round}m")}));
        }
        operator.restart();
    }
    scene.await_condition("aardvark", "Stalled");
    scene.assert_settles(&mut operator);
    assert_eq!(scene.witness.signers("shared"), [signer]);
}

#[test]
fn other_peoples_secrets_workloads_and_namespaces_are_untouched_and_not_quoted() {
    const PRIVATE: &str = "what-only-its-owner-may-know-0123456789";
    let scene = Scene::new();
    let elsewhere = scene.cluster().namespace();
    let mut operator = scene.operator().watch(elsewhere.name()).start();
    let theirs = |api: &Api, kind: &str, name: &str, labels: Value| {
        let field = if kind == "Secret" { "stringData" } else { "data" };
        let metadata = json!({"name": name, "labels": labels, "annotations": {"note": PRIVATE}});
        let created = api.create(json!({"kind": kind, "metadata": metadata, field: {"key": PRIVATE, PRIVATE: "x"}}));
        (api.clone(), kind.to_owned(), name.to_owned(), created)
    };
    let objects = [
        theirs(&scene, "Secret", "theirs", json!({})),
        theirs(&scene, "Secret", "labelled", json!({"keywheel.dev/policy": PRIVATE})),
        theirs(&scene, "Secret", "blocked-keyring", json!({})),
        theirs(&scene, "ConfigMap", "theirs", json!({})),
        // Its namespace is named in `share`, but it does not subscribe.
        theirs(&elsewhere, "Secret", "auth", json!({"keywheel.dev/policy": "auth"})),
    ];
    let mut workload = deployment("app", &["auth"]);
    workload["metadata"]["labels"] = json!({});
    scene.create(workload);

    for (policy, spec) in [
        ("writes", json!({"secret": {"name": "theirs"}})),
        ("steals", json!({"secret": {"name": "labelled"}})),
        ("reads", json!({"import": {"secretName": "theirs", "current": {"key": "key"}}})),
        ("publishes", json!({"algorithm": "EdDSA", "publish": {"configMap": "theirs"}})),
        ("blocked", json!({})),
    ] {
        scene.policy(policy, spec);
        assert_eq!(scene.await_condition(policy, "Stalled")["reason"], "ConsentMissing", "{policy}");
    }
    scene.keys_of_new("auth", json!({"propagationDelay": "1s", "share": {"secret": [elsewhere.name()]}}));
    scene.rotate("auth");
    scene.assert_settles(&mut operator);

    for (api, kind, name, created) in objects {
        assert_eq!(api.get(&kind, &name), Some(created));
    }
    assert_eq!(scene.get("Deployment", "app").unwrap()["metadata"]["generation"], 1);
    assert_eq!(elsewhere.list("Secret").len(), 1);
    let shown = format!("{:?}{:?}{}", scene.list("JwtSecretPolicy"), scene.list("Event"), operator.log());
    assert!(!shown.contains(PRIVATE));
}

#[test]
fn what_another_controller_adds_to_an_output_is_kept() {
    let (scene, mut operator) = Scene::start();
    scene.keys_of_new("auth", json!({"algorithm": "EdDSA", "publish": {}, "propagationDelay": "1s"}));
    let outputs = [("Secret", "auth"), ("ConfigMap", "auth-jwks"), ("Secret", "auth-keyring")];
    let theirs = json!({"theirs": "a2VwdA00"});
    for (kind, name) in outputs {
        let metadata = json!({"labels": theirs, "annotations": theirs, "finalizers": ["example.com/theirs"]});
        scene.patch(kind, name, json!({"metadata": metadata, "data": theirs}));
    }
    scene.rotate("auth");
    scene.assert_settles(&mut operator);
    for (kind, name) in outputs {
        let object = scene.get(kind, name).unwrap();
        for place in ["/metadata/labels/theirs", "/metadata/annotations/theirs", "/data/theirs"] {
            assert_eq!(object.pointer(place), Some(&theirs["theirs"]), "{place} of {name}");
        }
        assert_eq!(object["metadata"]["finalizers"], json!(["example.com/theirs"]));
    }
}

#[test]
fn ready_returns_with_no_edit_when_a_quota_is_lifted() {
    let (scene, mut operator) = Scene::start();
    let allow = |count: &str| {
        let spec = json!({"hard": {"secrets": count}});
        scene.apply(json!({"kind": "ResourceQuota", "metadata": {"name": "few"}, "spec": spec}));
        wait_until("the quota", || scene.get("ResourceQuota", "few").unwrap()["status"]["hard"] == spec["hard"]);
    };
    let await_reason = |reason: &str| {
        wait_until(reason, || {
            let ready = scene.condition("auth", "Ready").unwrap_or_default();
            ready["status"] == "False" && ready["reason"] == reason && ready["message"].to_string().contains("quota")
        });
    };
    allow("0");
    scene.policy("auth", on_request());
    await_reason("KeyringUnavailable");
    allow("1");
    await_reason("OutputFailed");
    allow("2");
    scene.ready("auth");
    scene.assert_settles(&mut operator);
    assert_eq!((scene.keys_made("auth"), scene.condition("auth", "Degraded")), (2, None));
}

#[test]
fn ready_returns_with_no_edit_when_rights_are_given_back() {
    let scene = Scene::new();
    let mut operator = scene.operator_with_rules(&scene.chart_rules()).start();
    let [_, next] = scene.keys_of_new("auth", on_request());

    scene.change_rules(&scene.chart_rules_without("update"));
    let user = format!("system:serviceaccount:{}:limited", scene.name());
    let update = json!({"namespace": scene.name(), "resource": "secrets", "verb": "update"});
    let review = json!({"kind": "SubjectAccessReview", "spec": {"user": user, "resourceAttributes": update}});
    wait_until("the right to go", || scene.create(review.clone())["status"]["allowed"] == false);
    scene.annotate("auth", ROTATE, "once");
    assert_says(&text(&scene.await_condition("auth", "Degraded")["message"]), &["cannot update resource"]);

    scene.change_rules(&scene.chart_rules());
    scene.await_signer("auth", &next);
    scene.ready("auth");
    scene.assert_settles(&mut operator);
    assert_eq!((scene.keys_made("auth"), scene.condition("auth", "Degraded")), (3, None));
}

#[test]
fn a_namespace_is_deleted_while_the_operator_is_stopped() {
    let (cluster, (ns, mut operator)) = (Cluster::shared(), start());
    for (policy, deletion) in [("retained", "Retain"), ("deleted", "Delete")] {
        ns.ready_policy(policy, json!({"deletionPolicy": deletion, "algorithm": "EdDSA", "publish": {}}));
    }
    operator.kill();
    cluster.delete("Namespace", ns.name());
    wait_until("the namespace to go", || cluster.get("Namespace", ns.name()).is_none());
}

#[test]
fn a_time_that_cannot_be_decoded_on_a_labelled_object_stops_no_watch() {
    const FAR: &str = "9999-12-31T23:59:59Z";
    let scene = Scene::new();
    let metadata = json!({"name": "odd", "labels": {"keywheel.dev/policy": "auth"}});
    let mut map = scene.create(json!({"kind": "ConfigMap", "metadata": metadata}));
    let writer = &mut map["metadata"]["managedFields"][0];
    (writer["manager"], writer["time"]) = (json!("other"), json!(FAR));
    assert_eq!(scene.replace(map)["metadata"]["managedFields"][0]["time"], FAR);
    let mut workload = deployment("app", &["other"]);
    workload["spec"]["template"]["metadata"]["creationTimestamp"] = json!(FAR);
    assert_eq!(scene.create(workload)["spec"]["template"]["metadata"]["creationTimestamp"], FAR);

    let (_operator, _serve) = (scene.operator().start(), scene.serve().start());
    scene.keys_of_new("auth", json!({}));
}
