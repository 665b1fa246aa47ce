//! A pod: who owns it, and when each of its containers started.

use std::collections::BTreeMap;

use keywheel_api::{
    names::{annotation, label},
    validate::is_object_name,
};
use keywheel_ring::UnixTime;
use serde::Deserialize;

use super::{
    Id, Kind,
    pod_spec::{Container, ContainerKind, PodSpec},
    trim::keep_own,
};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Pod {
    pub metadata: PodMeta,
    pub spec: PodSpec,
    status: PodStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PodMeta {
    pub name: String,
    pub namespace: String,
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
    owner_references: Vec<OwnerReference>,
    creation_timestamp: LenientTime,
    deletion_timestamp: LenientTime,
    deletion_grace_period_seconds: i64,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct OwnerReference {
    kind: String,
    name: String,
    controller: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct PodStatus {
    phase: String,
    container_statuses: Vec<ContainerStatus>,
    init_container_statuses: Vec<ContainerStatus>,
    ephemeral_container_statuses: Vec<ContainerStatus>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerStatus {
    name: String,
    state: ContainerState,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerState {
    running: Option<Run>,
    terminated: Option<Run>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Run {
    started_at: LenientTime,
    finished_at: LenientTime,
}

/// A time that is absent if it does not parse. One pod with an odd time must not make a whole list unreadable.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(from = "Option<String>")]
pub(super) struct LenientTime(pub Option<UnixTime>);

impl From<Option<String>> for LenientTime {
    fn from(text: Option<String>) -> Self {
        Self(text.and_then(|text| text.parse::<jiff::Timestamp>().ok()).map(UnixTime::from))
    }
}

impl Pod {
    /// The field selector that leaves out the pods which have finished, and so hold nothing.
    pub const UNFINISHED: &str = "status.phase!=Succeeded,status.phase!=Failed";

    /// The Secrets and ConfigMaps that it reads.
    pub fn sources(&self) -> Vec<Id> {
        self.spec.sources(&self.metadata.namespace)
    }

    /// Drops what says nothing about how it reads `outputs`, or about who owns it.
    pub fn trim_to(&mut self, outputs: &[Id]) {
        self.spec.keep_uses_of(|store, name| outputs.iter().any(|id| id.kind == store.into() && id.name() == name));
        keep_own(&mut self.metadata.labels);
        keep_own(&mut self.metadata.annotations);
        self.metadata.owner_references.retain(|owner| owner.controller);
        self.metadata.owner_references.shrink_to_fit();
    }

    pub fn created_at(&self) -> UnixTime {
        self.metadata.creation_timestamp.0.unwrap_or(UnixTime(0))
    }

    /// When it was told to stop, and how many seconds it was given to do so.
    pub fn termination(&self) -> Option<(UnixTime, i64)> {
        let grace = self.metadata.deletion_grace_period_seconds.max(0);
        Some((UnixTime(self.metadata.deletion_timestamp.0?.0.saturating_sub(grace)), grace))
    }

    /// Whether its owner has said that it keeps nothing that it read at its start.
    pub fn reloads(&self) -> bool {
        self.metadata.annotations.get(annotation::RELOADS).is_some_and(|value| value == "true")
    }

    /// The kind and name of the workload that a person would restart: its controller, or else the pod itself.
    pub fn owner(&self) -> (&str, &str) {
        let meta = &self.metadata;
        // Whoever creates a pod can write anything here, and the result goes into messages and commands.
        let is_kind =
            |kind: &str| (1..=63).contains(&kind.len()) && kind.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let mut controllers = meta.owner_references.iter().filter(|owner| owner.controller);
        let Some(owner) = controllers.find(|owner| is_kind(&owner.kind) && is_object_name(&owner.name)) else {
            return ("Pod", &meta.name);
        };
        // A Deployment or a Rollout names each of its ReplicaSets after itself and the hash of the pod template.
        let parent = |(kind, label): (&'static str, &str)| {
            let hash = meta.labels.get(label).filter(|_| owner.kind == "ReplicaSet")?;
            Some((kind, owner.name.strip_suffix(hash)?.strip_suffix('-').filter(|name| is_object_name(name))?))
        };
        let hashes = [("Rollout", "rollouts-pod-template-hash"), ("Deployment", "pod-template-hash")];
        hashes.into_iter().find_map(parent).unwrap_or((&owner.kind, &owner.name))
    }

    /// Its owner, if that is of a kind that keywheel can restart.
    pub fn workload(&self) -> Option<Id> {
        let (kind, name) = self.owner();
        Some(Id::new(Kind::workload(kind)?, &self.metadata.namespace, name))
    }

    /// Whether the template that it was made from had the restart label.
    pub fn is_labelled(&self) -> bool {
        self.metadata.labels.get(label::RESTART).is_some_and(|value| value == "true")
    }

    /// When `container` started, and for an init container that has finished, when it did. Returns `None` if nothing that
    /// it read is still in use: it is yet to start, or it has ended and will read everything again if it restarts. What
    /// an init container read stays in use, since it may have left that for the other containers.
    pub fn run_of(&self, container: &Container, kind: ContainerKind) -> Option<(UnixTime, Option<UnixTime>)> {
        let status = &self.status;
        let statuses =
            [&status.container_statuses, &status.init_container_statuses, &status.ephemeral_container_statuses];
        let Some(found) = statuses.into_iter().flatten().find(|it| it.name == container.name) else {
            // Some virtual kubelets report no containers. The earliest that one can have started is the safe guess.
            return (status.phase == "Running" && status.container_statuses.is_empty())
                .then(|| (self.created_at(), None));
        };
        let finished = found.state.terminated.as_ref().filter(|_| kind == ContainerKind::Init);
        let run = found.state.running.as_ref().or(finished)?;
        Some((run.started_at.0.unwrap_or(self.created_at()), run.finished_at.0))
    }
}
