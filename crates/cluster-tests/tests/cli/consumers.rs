//! `consumers`, and the annotation that `revoke` puts on pods. With no kubelet, the tests report each pod's start.

use serde_json::{Value, json};
use testkit::{
    cli::*,
    sharing::{placeholder, tenants},
    steps::*,
};

const LONG_AGO: &str = "2020-01-01T00:00:00Z";
const AFTER_EVERYTHING: &str = "2999-01-01T00:00:00Z";

fn pod(api: &Api, name: &str, secret: &str, mut container: Value, started: Option<&str>) {
    (container["name"], container["image"]) = (json!("app"), json!("app"));
    let spec = json!({"containers": [container], "volumes": [{"name": "keys", "secret": {"secretName": secret}}]});
    api.create(json!({"kind": "Pod", "metadata": {"name": name}, "spec": spec}));
    let Some(started) = started else { return };
    let status = json!({"phase": "Running", "containerStatuses": [{
        "name": "app", "image": "app", "imageID": "", "ready": true, "restartCount": 0,
        "state": {"running": {"startedAt": started}},
    }]});
    api.report_pod(name, status);
}

fn mount(sub_path: &str) -> Value {
    json!({"volumeMounts": [{"name": "keys", "mountPath": "/keys", "subPath": sub_path}]})
}

fn is_annotated(api: &Api, name: &str) -> bool {
    api.get("Pod", name).unwrap()["metadata"]["annotations"]["keywheel.dev/refresh"].is_string()
}

#[test]
fn pods_are_listed_with_how_they_read_the_keys_and_only_those_that_mount_them_are_annotated() {
    let (ns, _operator) = running(json!({}));
    assert_says(&run(&ns, "consumers auth").success(), &["No pod uses"]);
    let env = json!({"envFrom": [{"secretRef": {"name": "auth"}}]});
    pod(&ns, "env-new", "other", env.clone(), Some(AFTER_EVERYTHING));
    pod(&ns, "env-old", "other", env.clone(), Some(LONG_AGO));
    pod(&ns, "env-pending", "other", env, None);
    pod(&ns, "mounted", "auth", mount(""), Some(LONG_AGO));
    pod(&ns, "sub-path", "auth", mount("jwks.json"), Some(LONG_AGO));
    pod(&ns, "unrelated", "other", mount(""), Some(LONG_AGO));

    let listed = json_of(run(&ns, "consumers auth -o json"));
    let listed: Vec<_> =
        items(&listed).iter().map(|row| ["pod", "via", "state"].map(|field| row[field].as_str().unwrap())).collect();
    let expected = [
        ["env-new", "env", "up to date"],
        ["env-old", "env", "stale"],
        ["env-pending", "env", "not started"],
        ["mounted", "mount", "may lag"],
        ["sub-path", "subPath", "stale"],
    ];
    assert_eq!(listed, expected);

    let output = run(&user(&ns, "no-pods", &["get", "patch"]), "revoke auth --all");
    assert_says(&output.stderr, &["cannot find the pods", "next sync"]);
    output.success();
    assert!(!is_annotated(&ns, "mounted"));

    let output = run(&ns, "revoke auth --all");
    assert_says(&output.stderr, &["Annotated 1 pod", "4 pod(s) read the keys by env or subPath"]);
    assert_eq!(["mounted", "env-old", "unrelated"].map(|name| is_annotated(&ns, name)), [true, false, false]);
}

#[test]
fn the_pods_of_a_subscriber_count_too() {
    let ([home, other], _operator) = tenants();
    other.create(placeholder(&home, "Secret", "copy"));
    home.ready_policy("auth", json!({"share": {"secret": [other.name()]}}));
    wait_until("the copy", || !other.accepted_kids("copy").is_empty());
    pod(&other, "billing", "copy", mount(""), Some(LONG_AGO));

    assert_says(&run(&home, "consumers auth").success(), &[other.name(), "billing", "secret/copy"]);
    run(&home, "revoke auth --all").success();
    assert!(is_annotated(&other, "billing"));
}
