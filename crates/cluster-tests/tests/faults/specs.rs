//! Specs at the edge of what can be read.

use crate::*;

#[test]
fn a_policy_stored_under_a_looser_schema_is_reported_and_the_others_rotate() {
    let cluster = Cluster::without_controllers();
    let scene = Scene::on(&cluster);
    let mut crd = cluster.get("CustomResourceDefinition", "jwtsecretpolicies.keywheel.dev").unwrap();
    crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"] =
        json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    cluster.replace(crd);
    let store = |name: &str, spec: &Value| {
        wait_until("the looser schema", || scene.try_apply(policy_object(name, spec.clone())).is_ok());
    };
    // One is met in the first list, and the others on the watch.
    store("listed", &json!({"ttl": 3600}));
    let mut operator = scene.operator().start();
    scene.keys_of_new("good", on_request());
    scene.keys_of_new("spoilt", on_request());
    let entries = scene.entries("spoilt");
    store("spoilt", &json!({"algorithm": "none"}));
    store("watched", &json!({"secret": ["a"]}));

    for (policy, field) in [("listed", "spec.ttl"), ("spoilt", "spec.algorithm"), ("watched", "spec.secret")] {
        assert_says(&scene.because(policy, "Stalled", "InvalidSpec"), &[field]);
    }
    scene.rotate("good");
    scene.assert_settles(&mut operator);
    assert_eq!(scene.entries("spoilt"), entries);
}

#[test]
fn odd_factors_and_periods_are_exact_or_refused() {
    let (scene, mut operator) = Scene::start();
    // As text, since 2 and 2.0 must reach the API server as they were typed.
    let apply = |name: &str, spec: &str| {
        let head = "apiVersion: keywheel.dev/v1\nkind: JwtSecretPolicy";
        scene.kubectl_apply(format!("{head}\nmetadata: {{name: {name}}}\nspec: {{ttl: 1h, {spec}}}\n"))
    };
    for (name, factor, retention) in [("whole", "2", "2h"), ("point", "2.0", "2h"), ("tenth", "1.1", "1h6m")] {
        apply(name, &format!("retentionFactor: {factor}")).success();
        assert_eq!(scene.ready(name)["retention"], retention);
        let stored = scene.get("JwtSecretPolicy", name).unwrap();
        assert_eq!(stored["spec"]["retentionFactor"].as_f64(), factor.parse().ok());
        assert_eq!(stored["metadata"]["generation"], 1);
    }
    apply("decade", "rotation: {interval: 3650d}").success();
    let status = scene.ready("decade");
    assert_eq!(seconds(&status["nextRotationAt"]) - seconds(&status["lastRotationAt"]), 3650 * 86_400);
    assert_eq!(scene.get("JwtSecretPolicy", "decade").unwrap()["spec"]["rotation"]["interval"], "3650d");

    for (spec, field) in [
        ("retentionFactor: 0.5", "spec.retentionFactor"),
        ("retentionFactor: 1e308", "spec.retentionFactor"),
        ("rotation: {interval: 9999999h}", "spec.rotation.interval"),
    ] {
        assert_says(&apply("refused", spec).failure(), &[field]);
    }
    assert_eq!(operator.exited(), None);
    scene.assert_settles(&mut operator);
}
