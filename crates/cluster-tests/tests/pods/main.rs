//! Both promises against what pods really hold. The API server and its controllers are real, and the tests play the
//! kubelet, so they know what each container read and which tokens it would refuse.

mod alarms;
mod examples;
mod holds;
mod listing;
mod owners;
mod promotion;
mod reads;
mod references;
mod restarts;
mod rights;
mod rollouts;
mod slots;
mod subscribers;
mod template_label;
mod upgrade;
mod waits;

use serde_json::{Value, json};
use testkit::faults::proxy::{Fault, Proxy, Subject};
use testkit::pods::scene::{NEWCOMER, RESTART_LABEL, Scene, brief, names, pod_lists};
use testkit::release::{install, run_operator};
use testkit::sharing::{placeholder, share_through};
use testkit::workload::{KINDS, Workload, workload_object};
use testkit::{Cluster, keywheel, next_second, pods::specs::*, repository, steps::*};

/// [`Scene::start`], with the operator behind a proxy.
fn behind_a_proxy(spec: Value) -> (Scene, Proxy, Operator) {
    let scene = Scene::empty();
    let proxy = Proxy::start(scene.cluster());
    let operator = scene.operator().server(&proxy.url).start();
    scene.create_policy(spec);
    (scene, proxy, operator)
}

/// Returns the policy's namespace and one that `list` lets in, whose filled placeholder has this kind and name.
fn share(list: &str, kind: &str, name: &str) -> (Scene, Scene, Operator) {
    let (home, other) = (Scene::empty(), Scene::empty());
    let operator = home.operator().watch(other.name()).start();
    other.create(placeholder(&home, kind, name));
    home.create_policy(json!({"algorithm": "ES256", "share": share_through(list, &other)}));
    wait_until("the copy", || other.get(kind, name).unwrap()["data"].is_object());
    next_second();
    (home, other, operator)
}
