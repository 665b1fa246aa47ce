//! The kubelet's part, since the test cluster has none: it starts pods, and remembers which keys each started with.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use testkit::{Api, Entries, faults::scene::text, items};

/// A Deployment of one pod, labelled for restart, that takes these Secrets as its environment.
pub fn deployment(name: &str, secrets: &[&str]) -> Value {
    let from: Vec<_> = secrets.iter().map(|secret| json!({"prefix": secret, "secretRef": {"name": secret}})).collect();
    json!({
        "kind": "Deployment",
        "metadata": {"name": name, "labels": {"keywheel.dev/restart": "true"}},
        "spec": {
            "selector": {"matchLabels": {"app": name}},
            "template": {
                "metadata": {"labels": {"app": name}},
                "spec": {"containers": [{"name": "app", "image": "localhost/app", "envFrom": from}]},
            },
        },
    })
}

/// What a pod read when it started, by Secret.
type Environment = BTreeMap<String, Entries>;

pub struct Kubelet<'a> {
    api: &'a Api,
    started: BTreeMap<String, Environment>,
}

impl<'a> Kubelet<'a> {
    pub fn new(api: &'a Api) -> Self {
        Self { api, started: BTreeMap::new() }
    }

    /// How many pods it has started.
    pub fn starts(&self) -> usize {
        self.started.len()
    }

    /// Starts the pods that wait, and tells whether there is just one and it has what its Secrets hold now.
    pub fn runs_present_keys(&mut self) -> bool {
        let pods = self.api.list("Pod");
        let mut present = pods.len() == 1;
        for pod in pods {
            let (name, environment) = (text(&pod["metadata"]["name"]), self.environment(&pod));
            if !self.started.contains_key(&name) {
                let status = json!({"status": {"phase": "Running", "conditions": [
                    {"type": "Ready", "status": "True", "lastTransitionTime": pod["metadata"]["creationTimestamp"]},
                ]}});
                match self.api.request("PATCH", &(self.api.path("Pod", &name) + "/status"), &status) {
                    Ok(_) => drop(self.started.insert(name.clone(), environment.clone())),
                    Err(refusal) => assert_eq!(refusal.code, 404, "{refusal:?}"),
                }
            }
            present &= self.started.get(&name) == Some(&environment);
        }
        present
    }

    fn environment(&self, pod: &Value) -> Environment {
        let names = items(&pod["spec"]["containers"][0]["envFrom"]).iter().map(|it| text(&it["secretRef"]["name"]));
        names.map(|name| (name.clone(), self.api.entries(&name))).collect()
    }
}
