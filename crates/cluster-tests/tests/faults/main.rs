//! The operator on a bad day: crashes, a faulty network, rivals, restores and careless neighbours.

mod busy;
mod crashes;
mod crowd;
mod neighbours;
mod network;
mod restarts;
mod restores;
mod rivals;
mod specs;
mod time;

use serde_json::{Value, json};
use testkit::faults::proxy::{Call, Fault, Proxy, Subject, Upset};
use testkit::faults::scene::{Scene, on_request};
use testkit::{Cluster, steps::*, workload::workload_object};

/// A Deployment of one pod, labelled for restart, that takes these Secrets as its environment.
fn deployment(name: &str, secrets: &[&str]) -> Value {
    let from: Vec<_> = secrets.iter().map(|secret| json!({"prefix": secret, "secretRef": {"name": secret}})).collect();
    let pod = json!({"containers": [{"name": "app", "image": "localhost/app", "envFrom": from}]});
    workload_object("Deployment", json!({"name": name, "labels": {"keywheel.dev/restart": "true"}}), pod)
}
