//! A Deployment, StatefulSet or DaemonSet, and how far its rollout has come.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Id, Kind, Meta,
    pod_spec::{PodSpec, Use},
};

/// The fields of all three kinds that matter here.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Workload {
    pub metadata: Meta,
    spec: Spec,
    status: Status,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Spec {
    replicas: i32,
    paused: bool,
    template: Template,
    update_strategy: Strategy,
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
struct Status {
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
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Condition {
    reason: String,
}

impl Workload {
    pub fn uses(&self) -> Vec<Use<'_>> {
        self.spec.template.spec.uses()
    }

    pub fn sources(&self) -> Vec<Id> {
        self.spec.template.spec.sources(&self.metadata.namespace)
    }

    pub fn template_annotation(&self, key: &str) -> Option<&str> {
        self.spec.template.metadata.annotations.get(key).map(String::as_str)
    }

    pub fn is_serving(&self) -> bool {
        self.status.available_replicas > 0
    }

    fn is_observed(&self) -> bool {
        self.metadata.generation.is_none_or(|generation| self.status.observed_generation >= generation)
    }

    /// Whether every pod, even one that is shutting down, is of the present template, and enough are available.
    pub fn is_rolled_out(&self, kind: Kind) -> bool {
        let status = &self.status;
        let wanted = if kind == Kind::DaemonSet { status.desired_number_scheduled } else { self.spec.replicas };
        self.is_observed()
            && status.updated_replicas >= status.replicas.max(wanted)
            && status.available_replicas >= wanted
            && status.terminating_replicas == 0
    }

    /// Why its rollout will not finish by itself, and what would let it.
    pub fn obstacle(&self) -> Option<&'static str> {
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
