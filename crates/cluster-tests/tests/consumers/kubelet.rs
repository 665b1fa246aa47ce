//! What the kubelet would do for these apps. The test cluster has none, and runs everything else for real.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use testkit::{Entries, Namespace, items, volume};

use crate::app::App;
use crate::traffic::Pod;

pub fn bytes(entries: &Entries) -> volume::Entries {
    entries.iter().map(|(name, text)| (name.clone(), text.clone().into())).collect()
}

/// The files that a Deployment's first volume holds.
pub fn project(deployment: &Value, entries: &Entries) -> volume::Entries {
    let chosen = items(&deployment["spec"]["template"]["spec"]["volumes"][0]["secret"]["items"]);
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let file = |item: &Value| (text(&item["path"]), entries[&text(&item["key"])].clone().into());
    if chosen.is_empty() { bytes(entries) } else { chosen.iter().map(file).collect() }
}

/// The versions of the Secret in a Deployment's first volume, to deliver them late.
pub struct History {
    secret: String,
    /// Each is dated by the look before the one that found it, so a stalled test never lags by more than it means to.
    versions: Vec<(Instant, Entries)>,
    looked: Instant,
}

impl History {
    pub fn of(ns: &Namespace, deployment: &Value) -> Self {
        let secret = deployment["spec"]["template"]["spec"]["volumes"][0]["secret"]["secretName"].as_str().unwrap();
        let looked = Instant::now();
        Self { secret: secret.into(), versions: vec![(looked, ns.entries(secret))], looked }
    }

    pub fn look(&mut self, ns: &Namespace) {
        let before = std::mem::replace(&mut self.looked, Instant::now());
        let entries = ns.entries(&self.secret);
        if entries != *self.late_by(Duration::ZERO) {
            self.versions.push((before, entries));
        }
    }

    pub fn first(&self) -> &Entries {
        &self.versions[0].1
    }

    pub fn late_by(&self, lag: Duration) -> &Entries {
        self.versions
            .iter()
            .rfind(|(since, _)| *since + lag <= self.looked)
            .map_or(self.first(), |(_, entries)| entries)
    }
}

/// Runs a process for each pod in the namespace, with the variables of its spec as they were when it started.
pub struct Node {
    pub pods: BTreeMap<String, Pod>,
    /// When each pod that is not yet ready started.
    starting: BTreeMap<String, Instant>,
}

impl Node {
    /// With two replicas, a rollout outlasts the `propagationDelay` of the tests: only waiting for it is safe.
    const START_UP: Duration = Duration::from_secs(1);

    pub fn new() -> Self {
        Self { pods: BTreeMap::new(), starting: BTreeMap::new() }
    }

    pub fn sync(&mut self, ns: &Namespace, program: impl Fn() -> Command) {
        let listed = ns.list("Pod");
        self.pods.retain(|name, _| listed.iter().any(|pod| pod["metadata"]["name"] == *name));
        for pod in &listed {
            let name = pod["metadata"]["name"].as_str().unwrap();
            if !self.pods.contains_key(name) {
                self.pods.insert(name.into(), start(ns, pod, program()));
                self.starting.insert(name.into(), Instant::now());
            } else if self.starting.get(name).is_some_and(|since| since.elapsed() >= Self::START_UP) {
                let ready =
                    json!({"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}});
                match ns.request("PATCH", &(ns.path("Pod", name) + "/status"), &ready) {
                    Err(refusal) if refusal.code != 404 => panic!("{refusal:?}"),
                    _ => self.starting.remove(name),
                };
            }
        }
    }
}

fn start(ns: &Namespace, pod: &Value, mut program: Command) -> Pod {
    let variables = items(&pod["spec"]["containers"][0]["env"]);
    let source = |variable: &Value, field| variable["valueFrom"]["secretKeyRef"][field].as_str().unwrap().to_owned();
    let entries = ns.entries(&source(&variables[0], "name"));
    for variable in variables {
        program.env(variable["name"].as_str().unwrap(), &entries[&source(variable, "key")]);
    }
    let name = pod["metadata"]["name"].as_str().unwrap().into();
    Pod { name, signs_with: entries["current.kid"].clone(), app: App::spawn(&mut program) }
}
