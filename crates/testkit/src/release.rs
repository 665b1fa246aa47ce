//! The chart, rendered or installed with given values.

use serde_json::{Value, json};

use crate::{Api, Cluster, Namespace, Operator, Output, Run, SYSTEM_NAMESPACE, command, repository, tool};

pub const CHART: &str = "charts/keywheel";

/// `helm template` of a release called `keywheel`.
pub fn try_render(values: Value) -> Output {
    command(tool("helm"))
        .args(["template", "keywheel", "--namespace=keywheel-system", "--kube-version=1.30.0", "--values=-"])
        .arg(repository(CHART))
        .run_with_input(values.to_string())
}

pub fn render(values: Value) -> Vec<Value> {
    serde_saphyr::from_multiple(&try_render(values).success()).unwrap()
}

#[track_caller]
pub fn find<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    let found = objects.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
    found.unwrap_or_else(|| panic!("there is no {kind} {name}"))
}

/// Installs a further release in the shared cluster, beside the one that owns the CRD.
/// It and its objects are named after its namespace.
pub fn install(ns: &Namespace, mut values: Value) -> String {
    values["crd"] = json!({"install": false});
    values["fullnameOverride"] = json!(ns.name());
    helm_with(ns, &["install", ns.name(), CHART], values).success()
}

pub fn helm_with(api: &Api, args: &[&str], values: Value) -> Output {
    api.command(tool("helm")).args(args).arg("--values=-").run_with_input(values.to_string())
}

/// A new cluster, with a release called `keywheel` of this chart.
pub fn cluster_with(chart: &std::path::Path, values: Value) -> Cluster {
    let (cluster, chart) = (Cluster::empty(), chart.to_str().unwrap());
    helm_with(&cluster, &["install", "keywheel", chart, "-n", SYSTEM_NAMESPACE, "--create-namespace"], values)
        .success();
    cluster.await_crd();
    cluster
}

pub fn pod_spec(deployment: &Value) -> &Value {
    &deployment["spec"]["template"]["spec"]
}

pub fn container(deployment: &Value) -> &Value {
    &pod_spec(deployment)["containers"][0]
}

/// Runs the operator of a release made by [`install`] as its pod would: same ServiceAccount, same arguments.
pub fn run_operator(ns: &Namespace) -> Operator {
    let deployment = ns.get("Deployment", ns.name()).unwrap();
    let account = pod_spec(&deployment)["serviceAccountName"].as_str().unwrap();
    let args: Vec<_> = container(&deployment)["args"].as_array().unwrap().iter().filter_map(Value::as_str).collect();
    assert_eq!(args[..2], ["operator", "--log-format=json"], "the harness passes these itself");
    ns.operator().cluster_wide().account(ns.name(), account).args(&args[2..]).args(&["-n", ns.name()]).start()
}

/// The rules and the dashboard of a release that is not called by the default name.
pub fn rules_and_dashboard() -> (Value, Value) {
    let objects = render(json!({
        "fullnameOverride": "shard",
        "prometheusRule": {"enabled": true, "rotationOverdueSeconds": 600},
        "dashboard": {"enabled": true},
    }));
    let dashboard = find(&objects, "ConfigMap", "shard-dashboard")["data"]["keywheel.json"].as_str().unwrap();
    (find(&objects, "PrometheusRule", "shard")["spec"].clone(), serde_json::from_str(dashboard).unwrap())
}
