//! A process for each pod, with the variables and files that the pod's spec asks for.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use super::recipe::Recipe;
use super::software::{Software, WAIT_LIMIT};
use crate::pods::kubelet::{Kubelet, variables};
use crate::volume::{Volume, files};
use crate::{Background, Entries, eventually_within, items, program::free_address, text};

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
        let localize = |value: String| value.replace(MOUNT_PATH, volume.path().to_str().unwrap());
        Self {
            address: free_address(),
            args: items(&spec["args"]).iter().map(text).map(localize).collect(),
            env: variables(pod_spec, secret).into_iter().map(|(name, value)| (name, localize(value))).collect(),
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

pub struct Pods {
    pub kubelet: Kubelet,
    /// The process of each pod, by the pod's name.
    pub instances: BTreeMap<String, Instance>,
}

impl Pods {
    pub fn of(recipe: &Recipe) -> Self {
        Self { kubelet: Kubelet::with_probes(&recipe.ns), instances: BTreeMap::new() }
    }

    /// Stops the pods that are gone, starts the new ones without waiting for them, and updates every volume. It returns the
    /// version of the Secret that it delivered.
    ///
    /// A pod is reported ready one call after it comes up. So the caller can always send traffic between a new pod and
    /// the one that it replaces.
    pub fn sync(&mut self, recipe: &Recipe, software: &impl Software) -> Entries {
        self.kubelet.sync();
        let secret = self.kubelet.secret(&recipe.name);
        self.kubelet.run(&mut self.instances, |_, spec| Instance::spawn(software, Container::new(spec, &secret)));
        for (name, instance) in &mut self.instances {
            instance.container.volume.deliver(&files(&instance.container.pod_spec, &secret));
            if instance.is_up {
                self.kubelet.pass_probe(name);
            }
            instance.probe(software);
        }
        secret
    }

    /// The pods that answer requests.
    pub fn serving(&self) -> Vec<&Instance> {
        self.instances.values().filter(|instance| instance.is_up).collect()
    }

    /// Whether just one pod is left, and it answers and started with the keys of `secret`.
    pub fn has_rolled_out(&self, secret: &Entries) -> bool {
        let is_current = |instance: &Instance| instance.container.started_with["jwks.json"] == secret["jwks.json"];
        self.instances.len() == 1 && self.instances.values().all(|instance| instance.is_up && is_current(instance))
    }
}
