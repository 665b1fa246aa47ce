//! The cluster of `hack/node.sh`, and the release on it.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Value, json};
use testkit::{Api, Metrics, Run, SYSTEM_NAMESPACE, command, eventually, http_get, wait_until};

use crate::app::Pod;

const VALUES: &str = "--set=image.tag=e2e,image.pullPolicy=Never,serve.enabled=true,serve.replicas=1,\
    admissionPolicy.enabled=true,networkPolicy.enabled=true";

fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: run these tests with `make e2e`"))
}

/// The binary that is in the image.
pub fn binary() -> PathBuf {
    Path::new(&setting("KEYWHEEL_BINARY_DIR")).join("keywheel")
}

/// The longest that the kubelet takes to deliver a Secret: its period, half as much in jitter, and slack for a busy machine.
pub fn kubelet_lag() -> Duration {
    Duration::from_secs(setting("KUBELET_SYNC_SECONDS").parse::<u64>().unwrap() * 3 / 2 + 10)
}

/// The release's namespace, with the chart installed and its pods ready.
pub static SYSTEM: LazyLock<Api> = LazyLock::new(|| {
    let system = restricted_namespace(SYSTEM_NAMESPACE);
    helm(&system, "install", &[]);
    system
});

/// A new namespace, once the release is ready.
pub fn namespace(name: &str) -> Api {
    LazyLock::force(&SYSTEM);
    restricted_namespace(name)
}

/// SIGKILLs the leader's process, which leaves its Lease to run out, and waits for a leader again.
pub fn kill_leader() {
    let killed = leader();
    let container = |pod: &Value| pod["status"]["containerStatuses"][0].clone();
    let id = container(&killed)["containerID"].as_str().unwrap().replace("containerd://", "");
    command("ctr").args(["--namespace=k8s.io", "task", "kill", "--signal=SIGKILL", &id]).run().success();
    let name = killed["metadata"]["name"].as_str().unwrap();
    wait_until("the kubelet to restart it", || container(&SYSTEM.get("Pod", name).unwrap())["restartCount"] == 1);
    println!("killed the leader, {name}; now {} leads", leader()["metadata"]["name"]);
}

/// Upgrades the release in a way that replaces every pod.
pub fn upgrade() {
    let before: Vec<_> = operators().iter().map(|pod| pod["metadata"]["uid"].clone()).collect();
    helm(&SYSTEM, "upgrade", &["--set-string=operator.podAnnotations.upgraded=true"]);
    wait_until("the old pods to end", || operators().iter().all(|pod| !before.contains(&pod["metadata"]["uid"])));
    println!("upgraded the chart; now {} leads", leader()["metadata"]["name"]);
}

fn helm(system: &Api, verb: &str, more: &[&str]) {
    let output =
        system.helm(&[&[verb, "keywheel", "charts/keywheel", "--wait", "--timeout=3m", VALUES], more].concat());
    if !output.status.success() {
        eprintln!("{}", system.kubectl(&["describe", "pods"]).stdout);
        eprintln!("{}", system.kubectl(&["logs", "--prefix", "--selector=app.kubernetes.io/name=keywheel"]).stdout);
    }
    output.success();
    assert_eq!(system.get("Deployment", "keywheel").unwrap()["spec"]["replicas"], 2);
}

fn operators() -> Vec<Value> {
    SYSTEM.list_labelled("Pod", "app.kubernetes.io/component=operator")
}

fn leader() -> Value {
    let leads = |pod: &Value| {
        let (_, text) = http_get(Pod::of(pod)?.address, "/metrics").ok()?;
        Metrics { text }.get("keywheel_leader", &[])
    };
    eventually("a leader", || operators().into_iter().find(|pod| leads(pod) == Some(1.0)))
}

fn restricted_namespace(name: &str) -> Api {
    let admin = PathBuf::from(setting("NODE_KUBECONFIG"));
    let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
    Api::connect(&admin).create(json!({"kind": "Namespace", "metadata": {"name": name, "labels": labels}}));

    let kubeconfig = admin.with_extension(name);
    std::fs::copy(&admin, &kubeconfig).unwrap();
    Api::connect(&kubeconfig).kubectl(&["config", "set-context", "--current", "--namespace", name]).success();
    Api::connect(&kubeconfig)
}
