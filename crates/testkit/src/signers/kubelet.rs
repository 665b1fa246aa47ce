//! The kubelet's part: it runs a process for each pod, with the variables and files that the pod's spec asks for.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::{Background, Entries, Namespace, eventually_within, items, program::free_address, text};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::recipe::Recipe;
use super::software::{Software, WAIT_LIMIT};
use crate::volume::{self, Volume};

/// Where every recipe mounts its Secret.
pub const MOUNT_PATH: &str = "/var/run/keys";

/// What one process is given.
pub struct Container {
    pub address: SocketAddr,
    pub args: Vec<String>,
    pub env: BTreeMap<String, String>,
    /// The Secret as it was when the container started.
    pub started_with: Entries,
    pod_spec: Value,
    volume: Volume,
    dir: TempDir,
}

impl Container {
    pub fn new(pod_spec: &Value, secret: &Entries) -> Self {
        let (spec, volume) = (&pod_spec["containers"][0], Volume::new(&files(pod_spec, secret)));
        let localize = |value: &Value| text(value).replace(MOUNT_PATH, volume.path().to_str().unwrap());
        let value = |variable: &Value| match variable["valueFrom"]["secretKeyRef"]["key"].as_str() {
            Some(entry) => secret[entry].clone(),
            None => localize(&variable["value"]),
        };
        Self {
            address: free_address(),
            args: items(&spec["args"]).iter().map(localize).collect(),
            env: items(&spec["env"]).iter().map(|variable| (text(&variable["name"]), value(variable))).collect(),
            started_with: secret.clone(),
            pod_spec: pod_spec.clone(),
            volume,
            dir: TempDir::new().unwrap(),
        }
    }

    /// The directory that stands for [`MOUNT_PATH`].
    pub fn keys(&self) -> &str {
        self.volume.path().to_str().unwrap()
    }

    /// A path in a folder that only this container uses.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, contents: &str) -> PathBuf {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }
}

/// The files of a pod's Secret volume, if it has one.
fn files(pod_spec: &Value, secret: &Entries) -> volume::Entries {
    let Some(source) = items(&pod_spec["volumes"]).iter().find_map(|volume| volume.get("secret")) else {
        return volume::Entries::new();
    };
    match items(&source["items"]) {
        [] => secret.iter().map(|(name, contents)| (name.clone(), contents.clone().into())).collect(),
        chosen => chosen.iter().map(|item| (text(&item["path"]), secret[&text(&item["key"])].clone().into())).collect(),
    }
}

/// A process of the program.
pub struct Instance {
    pub process: Background,
    pub container: Container,
    /// Whether it has begun to answer requests.
    pub is_up: bool,
}

impl Instance {
    pub fn spawn(software: &impl Software, container: Container) -> Self {
        let mut command = software.command(&container);
        let process = Background::spawn(command.envs(&container.env), &container.path("log"));
        Self { process, container, is_up: false }
    }

    /// Spawns it, and waits until it answers.
    pub fn start(software: &impl Software, container: Container) -> Self {
        let mut instance = Self::spawn(software, container);
        eventually_within(WAIT_LIMIT, "the program to start", || instance.probe(software).then_some(()));
        instance
    }

    pub fn address(&self) -> SocketAddr {
        self.container.address
    }

    fn probe(&mut self, software: &impl Software) -> bool {
        assert_eq!(self.process.exited(), None, "the program has ended");
        self.is_up = self.is_up || software.is_ready(self.address());
        self.is_up
    }
}

#[derive(Default)]
pub struct Kubelet {
    /// The process of each pod, by the pod's name.
    pub pods: BTreeMap<String, Instance>,
    pub starts: usize,
}

impl Kubelet {
    /// Stops the pods that are gone, starts the new ones without waiting for them, and updates every volume. It returns the
    /// version of the Secret that it delivered.
    ///
    /// A pod is reported ready one call after it comes up. So the caller can always send traffic between a new pod and
    /// the one that it replaces.
    pub fn sync(&mut self, recipe: &Recipe, software: &impl Software) -> Entries {
        let listed = recipe.ns.list("Pod");
        let now = jiff::Timestamp::now().strftime("%FT%TZ").to_string();
        let secret = recipe.secret();
        self.pods.retain(|name, _| listed.iter().any(|pod| pod["metadata"]["name"] == *name));
        for pod in &listed {
            let name = text(&pod["metadata"]["name"]);
            let Some(instance) = self.pods.get_mut(&name) else {
                self.pods.insert(name, Instance::spawn(software, Container::new(&pod["spec"], &secret)));
                self.starts += 1;
                report(&recipe.ns, pod, &now, false);
                continue;
            };
            instance.container.volume.deliver(&files(&instance.container.pod_spec, &secret));
            let status = &pod["status"]["containerStatuses"][0];
            if instance.is_up && status["ready"] == false {
                report(&recipe.ns, pod, &text(&status["state"]["running"]["startedAt"]), true);
            }
            instance.probe(software);
        }
        secret
    }

    /// The pods that answer requests.
    pub fn serving(&self) -> Vec<&Instance> {
        self.pods.values().filter(|instance| instance.is_up).collect()
    }

    /// Whether just one pod is left, and it answers and started with the keys of `secret`.
    pub fn has_rolled_out(&self, secret: &Entries) -> bool {
        let is_current = |instance: &Instance| instance.container.started_with["jwks.json"] == secret["jwks.json"];
        self.pods.len() == 1 && self.pods.values().all(|instance| instance.is_up && is_current(instance))
    }
}

/// Tells the API server that a pod runs. The operator works out from `started_at` which keys the pod holds.
fn report(ns: &Namespace, pod: &Value, started_at: &str, is_ready: bool) {
    let container = &pod["spec"]["containers"][0];
    let status = json!({"status": {
        "phase": "Running",
        "conditions": [{"type": "Ready", "status": if is_ready { "True" } else { "False" }}],
        "containerStatuses": [{
            "name": container["name"], "image": container["image"], "imageID": "", "restartCount": 0,
            "ready": is_ready, "state": {"running": {"startedAt": started_at}},
        }],
    }});
    let reported = ns.request("PATCH", &(ns.path("Pod", &text(&pod["metadata"]["name"])) + "/status"), &status);
    // Its ReplicaSet may have just deleted it.
    assert!(reported.as_ref().err().is_none_or(|refusal| refusal.code == 404), "{reported:?}");
}
