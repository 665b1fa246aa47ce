//! A Deployment, StatefulSet, DaemonSet or Argo Rollout, and how far its rollout has come.

use std::collections::BTreeMap;

use keywheel_api::{names::label, validate::is_object_name};
use keywheel_ring::UnixTime;
use serde::{Deserialize, Deserializer, Serialize};

use super::{
    Id, Kind, Meta,
    pod::LenientTime,
    pod_spec::{PodSpec, Use},
    trim::keep_own,
};

/// The fields that matter here, of all those kinds and of the objects that a Rollout can take its template from. Only
/// workloads that have the restart label themselves are cached, and no Rollout is, so the cache leaves some fields out.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Workload {
    pub metadata: Meta,
    spec: WorkloadSpec,
    status: WorkloadStatus,
    /// A PodTemplate has its template here, and has no spec.
    #[serde(skip_serializing)]
    template: Option<Box<Template>>,
    /// The object that [`Self::reference`] names, once that has been read.
    #[serde(skip)]
    pub referenced: Option<Box<Workload>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct WorkloadSpec {
    replicas: i32,
    paused: bool,
    template: Template,
    update_strategy: Strategy,
    #[serde(skip_serializing)]
    workload_ref: Option<WorkloadRef>,
    #[serde(skip_serializing)]
    restart_at: LenientTime,
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct WorkloadRef {
    api_version: String,
    kind: String,
    name: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Template {
    metadata: TemplateMeta,
    spec: PodSpec,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct TemplateMeta {
    #[serde(skip_serializing)]
    labels: BTreeMap<String, String>,
    annotations: BTreeMap<String, String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Strategy {
    r#type: String,
    rolling_update: RollingUpdate,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct RollingUpdate {
    partition: i32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct WorkloadStatus {
    #[serde(deserialize_with = "generation")]
    observed_generation: i64,
    #[serde(alias = "currentNumberScheduled")]
    replicas: i32,
    #[serde(alias = "updatedNumberScheduled")]
    updated_replicas: i32,
    #[serde(alias = "numberAvailable")]
    available_replicas: i32,
    /// Kubernetes reports this only from 1.35. On every version, the pods themselves show which are still there.
    terminating_replicas: i32,
    desired_number_scheduled: i32,
    conditions: Vec<Condition>,
    #[serde(skip_serializing)]
    restarted_at: LenientTime,
}

/// A Rollout gives its generation as text.
fn generation<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    let value = serde_json::Value::deserialize(deserializer)?;
    Ok(value.as_i64().or_else(|| value.as_str()?.parse().ok()).unwrap_or(0))
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Condition {
    reason: String,
}

impl Workload {
    /// The object that a Rollout takes its pod template from, if it has none of its own.
    pub fn reference(&self) -> Option<Id> {
        let WorkloadRef { api_version, kind, name } = self.spec.workload_ref.as_ref()?;
        let is_named = |it: &Kind| it.names().0 == api_version && it.names().1 == kind;
        let kind = [Kind::Deployment, Kind::ReplicaSet, Kind::PodTemplate].into_iter().find(is_named)?;
        is_object_name(name).then(|| Id::new(kind, &self.metadata.namespace, name))
    }

    fn template(&self) -> &Template {
        let source = self.referenced.as_deref().unwrap_or(self);
        source.template.as_deref().unwrap_or(&source.spec.template)
    }

    /// Whether the restart label is on the workload, on its pod template, or on the object that it takes that from.
    pub fn is_labelled(&self) -> bool {
        let referenced = self.referenced.iter().map(|it| &it.metadata.labels);
        let mut places = referenced.chain([&self.metadata.labels, &self.template().metadata.labels]);
        places.any(|labels| labels.get(label::RESTART).is_some_and(|value| value == "true"))
    }

    /// Its own annotations, those of its pod template, and those of the object that it takes that from.
    pub fn annotations(&self) -> impl Iterator<Item = &BTreeMap<String, String>> {
        let referenced = self.referenced.iter().map(|referenced| &referenced.metadata.annotations);
        referenced.chain([&self.metadata.annotations, &self.template().metadata.annotations])
    }

    pub fn pod_spec(&self) -> &PodSpec {
        &self.template().spec
    }

    pub fn uses(&self) -> Vec<Use<'_>> {
        self.template().spec.uses()
    }

    pub fn sources(&self) -> Vec<Id> {
        self.template().spec.sources(&self.metadata.namespace)
    }

    pub(crate) fn template_annotation(&self, key: &str) -> Option<&str> {
        self.spec.template.metadata.annotations.get(key).map(String::as_str)
    }

    /// Drops other tools' metadata, and what gives its containers no Secret or ConfigMap. It is never written back whole.
    pub fn trim(&mut self) {
        let (meta, template) = (&mut self.metadata, &mut self.spec.template);
        [&mut meta.labels, &mut meta.annotations, &mut template.metadata.labels, &mut template.metadata.annotations]
            .into_iter()
            .for_each(keep_own);
        (meta.owner_references, meta.finalizers, meta.managed_fields) = Default::default();
        template.spec.keep_uses_of(|_, _| true);
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.status.available_replicas > 0
    }

    /// Whether a Deployment has no pods, and wants none.
    pub fn is_at_zero(&self) -> bool {
        self.spec.replicas == 0 && self.status.replicas == 0
    }

    /// A Rollout's `spec.restartAt`. Its controller replaces the pods that were created before that.
    pub fn restart_at(&self) -> Option<UnixTime> {
        self.spec.restart_at.0
    }

    /// The last `spec.restartAt` that a Rollout's controller has finished with.
    pub(crate) fn restarted_at(&self) -> Option<UnixTime> {
        self.status.restarted_at.0
    }

    /// Whether a Rollout's controller refuses its spec, and so does nothing for it.
    pub(crate) fn is_invalid(&self) -> bool {
        self.status.conditions.iter().any(|condition| condition.reason == "InvalidSpec")
    }

    fn is_observed(&self) -> bool {
        self.metadata.generation.is_none_or(|generation| self.status.observed_generation >= generation)
    }

    /// Whether every pod, even one that is shutting down, is of the present template, and enough are available.
    pub(crate) fn is_rolled_out(&self, kind: Kind) -> bool {
        let status = &self.status;
        let wanted = if kind == Kind::DaemonSet { status.desired_number_scheduled } else { self.spec.replicas };
        self.is_observed()
            && status.updated_replicas >= status.replicas.max(wanted)
            && status.available_replicas >= wanted
            && status.terminating_replicas == 0
    }

    /// Why its rollout will not finish by itself, and what would let it.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        let (spec, strategy) = (&self.spec, &self.spec.update_strategy);
        let timed_out = self.status.conditions.iter().any(|condition| condition.reason == "ProgressDeadlineExceeded");
        if !self.is_observed() {
            None
        } else if spec.paused {
            Some("it is paused; resume its rollout")
        } else if strategy.r#type == "OnDelete" {
            Some("its update strategy is OnDelete; delete its pods")
        } else if strategy.rolling_update.partition > 0 {
            Some("its partition keeps some pods as they are; lower the partition to 0")
        } else {
            timed_out.then_some("its rollout has passed its progress deadline; see why its new pods are not ready")
        }
    }
}
