//! Fields that a person or the operator adds to an object that is in git.

use serde_json::{Value, json};
use testkit::{pods::kubelet::Kubelet, steps::*};

use super::tool::*;

fn label(ns: &Api, kind: &str, name: &str) -> Value {
    ns.get(kind, "shop").unwrap()["metadata"]["labels"][name].take()
}

/// Runs the command that ends a message.
fn run_advice(ns: &Api, message: &str) {
    ns.kubectl(&message.rsplit_once("kubectl ").expect(message).1.split(' ').collect::<Vec<_>>()).success();
}

#[test]
fn flux_removes_a_label_from_plain_kubectl_and_keeps_those_that_keywheel_advises() {
    let (ns, _operator) = start();
    let (mut app, mut kubelet) = (App::new(Tool::Kustomization, &ns), Kubelet::new(&ns));
    app.commit("1", "shop:1");
    app.manifest("Deployment")["metadata"]["labels"] = json!({});
    app.manifests.push(json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "shop"}}));
    app.sync();

    ns.kubectl(&["label", "deployment", "shop", "keywheel.dev/restart=true"]).success();
    app.sync();
    assert_eq!(label(&ns, "Deployment", "keywheel.dev/restart"), Value::Null);

    run_advice(&ns, &ns.because("shop", "Stalled", "ConsentMissing"));
    app.sync();
    assert_eq!(label(&ns, "Secret", "keywheel.dev/policy"), "shop");
    let first = text(&ns.ready("shop")["currentKid"]);
    wait_until("a pod", || {
        kubelet.sync();
        !kubelet.pods().is_empty()
    });

    let old_key = ns.entries("shop")["JWT_SECRET"].clone();
    ns.keywheel(&["revoke", "shop", &first, "--yes"]).success();
    let advice = ns.because("shop", "Degraded", "StaleConsumer");
    assert_eq!(app.health(), "Degraded", "a pod still has the revoked key");
    run_advice(&ns, &advice);
    app.sync();
    assert_eq!(label(&ns, "Deployment", "keywheel.dev/restart"), "true");
    wait_until("the restart", || {
        kubelet.sync();
        let is_rid_of_it = kubelet.pods().values().all(|pod| pod["JWT_SECRET"] != old_key);
        is_rid_of_it && ns.condition("shop", "Degraded").is_none()
    });
    assert_eq!(app.health(), "Healthy");
}

#[test]
fn flux_undoes_a_request_from_plain_kubectl_and_keeps_one_that_is_made_as_the_manual_says() {
    let (ns, _operator) = start();
    let mut app = App::new(Tool::Kustomization, &ns);
    app.manifests = vec![policy_object("shop", json!({}))];
    app.sync();
    ns.ready("shop");
    let stays_suspended = || {
        app.sync();
        ns.get(POLICY, "shop").unwrap()["spec"]["suspend"] == true
    };
    let patch = ["patch", "jsp", "shop", "--type=merge", r#"--patch={"spec": {"suspend": true}}"#];
    ns.kubectl(&patch).success();
    assert!(!stays_suspended());
    ns.keywheel(&["suspend", "shop"]).success();
    assert!(stays_suspended());
    ns.keywheel(&["resume", "shop"]).success();
    assert!(!stays_suspended());
    ns.kubectl(&[&patch[..], &["--field-manager=flux-client-side-apply"]].concat()).success();
    assert!(stays_suspended());
}

/// Git has the policy's own Secret, with another entry in it, and two placeholders in another namespace.
fn declare_outputs(tool: Tool) {
    let (ns, other) = (namespace(), namespace());
    let (mut owner, mut subscriber) = (App::new(tool, &ns), App::new(tool, &other));
    let operator = ns.operator().watch(other.name()).start();
    let object = |kind: &str, labels: Value| json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": "shop", "labels": labels}});
    let spec = quick(json!({"algorithm": "ES256", "publish": {}, "share": {"secret": [other.name()]}}));
    owner.manifests = vec![object("Secret", json!({"keywheel.dev/policy": "shop"})), policy_object("shop", spec)];
    owner.manifest("Secret")["data"] = data(&[("DATABASE_URL", "postgres://db")])["data"].take();
    let placeholder = json!({"keywheel.dev/policy": "shop", "keywheel.dev/from": ns.name()});
    subscriber.manifests = ["Secret", "ConfigMap"].map(|kind| object(kind, placeholder.clone())).into();
    owner.sync();
    subscriber.sync();
    ns.ready("shop");
    let (_, signer) = ns.rotate("shop");
    wait_until("the copy", || other.entries("shop").get("current.kid") == Some(&signer));

    let outputs = [
        (&ns, "Secret", "shop"),
        (&ns, "ConfigMap", "shop-jwks"),
        (&other, "Secret", "shop"),
        (&other, "ConfigMap", "shop"),
    ];
    let contents = || {
        outputs.map(|(api, kind, name)| {
            let object = api.get(kind, name).unwrap();
            assert!(object["data"]["jwks.json"].is_string());
            json!([object["data"], object["metadata"]["labels"], object["metadata"]["annotations"]])
        })
    };
    while_stopped(&operator, || {
        owner.assert_no_drift();
        subscriber.assert_no_drift();
        let before = contents();
        owner.sync();
        subscriber.sync();
        assert_eq!(contents(), before, "{tool:?}");
    });
}

#[test]
fn flux_leaves_the_keys_in_outputs_that_git_declares() {
    declare_outputs(Tool::Kustomization);
}

#[test]
fn argo_cd_leaves_the_keys_in_outputs_that_git_declares() {
    [ARGO_CD, ARGO_CD_SERVER_SIDE_APPLY, ARGO_CD_SERVER_SIDE_DIFF].into_iter().for_each(declare_outputs);
}
