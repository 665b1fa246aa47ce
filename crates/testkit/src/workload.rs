//! Workloads under the real controllers. There is no kubelet, so a test says when their pods are ready.

use serde_json::{Value, json};

use crate::steps::*;

pub const KINDS: [&str; 3] = ["Deployment", "StatefulSet", "DaemonSet"];

/// A pod spec that takes one entry of a Secret as a variable.
pub fn reading(secret: &str, entry: &str) -> Value {
    let variable = json!({"name": "KEY", "valueFrom": {"secretKeyRef": {"name": secret, "key": entry}}});
    json!({"containers": [{"name": "app", "image": "app", "env": [variable]}]})
}

/// A workload as an object. Its pods have the label `app=NAME`.
pub fn workload_object(kind: &str, metadata: Value, pod: Value) -> Value {
    let labels = json!({"app": metadata["name"]});
    let spec = json!({"selector": {"matchLabels": labels}, "template": {"metadata": {"labels": labels}, "spec": pod}});
    json!({"kind": kind, "metadata": metadata, "spec": spec})
}

pub struct Workload {
    api: Api,
    kind: &'static str,
    pub name: String,
}

impl Workload {
    /// Creates one that is labelled for restart, with one pod, which is not ready.
    pub fn create(api: &Api, kind: &'static str, name: &str, pod: Value) -> Self {
        Self::with_labels(api, kind, name, pod, json!({"keywheel.dev/restart": "true"}))
    }

    /// Like [`Self::create`], but the workload has just these labels.
    pub fn with_labels(api: &Api, kind: &'static str, name: &str, pod: Value, own_labels: Value) -> Self {
        Self::with_metadata(api, kind, json!({"name": name, "labels": own_labels}), pod)
    }

    fn with_metadata(api: &Api, kind: &'static str, metadata: Value, mut pod: Value) -> Self {
        if kind == "DaemonSet" {
            let labels = json!({"test": api.name()});
            api.apply(json!({"kind": "Node", "metadata": {"name": api.name(), "labels": labels}}));
            // A node without a kubelet is tainted as not ready.
            (pod["nodeSelector"], pod["tolerations"]) = (labels, json!([{"operator": "Exists"}]));
        }
        let created = api.create(workload_object(kind, metadata, pod));
        Self::existing(api, kind, &text(&created["metadata"]["name"]))
    }

    /// One whose pods have the label `app=NAME`.
    pub fn existing(api: &Api, kind: &'static str, name: &str) -> Self {
        Self { api: api.clone(), kind, name: name.into() }
    }

    /// One that reads this entry of the Secret `auth`, and is rolled out. If that is a single key, it only signs.
    pub fn running(api: &Api, kind: &'static str, entry: &str) -> Self {
        let (labels, annotations) =
            (json!({"keywheel.dev/restart": "true"}), json!({"keywheel.dev/signs-only": "true"}));
        let metadata = json!({"name": kind.to_lowercase(), "labels": labels, "annotations": annotations});
        let workload = Self::with_metadata(api, kind, metadata, reading("auth", entry));
        workload.roll_out();
        workload
    }

    pub fn patch(&self, patch: Value) {
        self.api.patch(self.kind, &self.name, patch);
    }

    /// The annotations of its pod template, a change of which restarts it.
    pub fn mark(&self) -> Value {
        self.api.get(self.kind, &self.name).unwrap()["spec"]["template"]["metadata"]["annotations"].take()
    }

    /// Waits for a restart after the one that left `mark`, and returns the new mark.
    #[track_caller]
    pub fn restarted(&self, mark: &Value) -> Value {
        eventually(&format!("a restart of {}", self.name), || Some(self.mark()).filter(|new| new != mark))
    }

    pub fn pods(&self) -> Vec<Value> {
        self.api.list_labelled("Pod", &format!("app={}", self.name))
    }

    /// Marks each of its pods ready, as a kubelet would.
    pub fn start_pods(&self) {
        for pod in self.pods().iter().filter(|pod| pod["status"]["phase"] != "Running") {
            let ready = json!({"type": "Ready", "status": "True", "lastTransitionTime": time(now() - 1)});
            self.api.report_pod(&text(&pod["metadata"]["name"]), json!({"phase": "Running", "conditions": [ready]}));
        }
    }

    /// Whether its only pod is of the present template, and runs.
    pub fn is_rolled_out(&self) -> bool {
        let mark = self.mark();
        let is_new = |pod: &Value| pod["status"]["phase"] == "Running" && pod["metadata"]["annotations"] == mark;
        matches!(&self.pods()[..], [pod] if is_new(pod))
    }

    /// Starts pods until it is rolled out.
    #[track_caller]
    pub fn roll_out(&self) {
        wait_until(&format!("the rollout of {}", self.name), || {
            self.start_pods();
            self.is_rolled_out()
        });
    }
}
