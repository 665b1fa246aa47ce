//! Finds the apps that the operator would judge a rotation by, with the caller's own rights.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use keywheel_api::names::label;
use keywheel_engine::{
    Audience, Reader, Role,
    resource::{Id, Kind, Pod, Policy, Workload},
};
use kube::api::ListParams;

use super::cluster::Cluster;

/// What could be found of those that read a policy's outputs.
#[derive(Default)]
pub struct FoundAudience {
    pub outputs: BTreeMap<Id, Role>,
    /// The pods that read any of them.
    pub pods: Vec<Pod>,
    /// It begins with a reader for each of `pods`, in their order.
    pub audience: Audience,
    pub left_out: Vec<LeftOut>,
}

/// Something that could not be read.
pub struct LeftOut {
    /// It is absent if that was the pods of the policy's own namespace.
    pub subscriber: Option<Role>,
    pub what: String,
    pub error: anyhow::Error,
}

impl LeftOut {
    /// Whether a rotation would wait for what was left out.
    pub fn is_awaited(&self) -> bool {
        self.subscriber.is_none_or(Role::blocks_rotation)
    }
}

impl std::fmt::Display for LeftOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} are left out: {:#}", self.what, self.error)
    }
}

pub async fn find(cluster: &Cluster, policy: &Policy) -> FoundAudience {
    let mut seen = FoundAudience::pods_of(cluster, policy).await;
    seen.add_workloads(cluster).await;
    seen
}

impl FoundAudience {
    /// The outputs and their pods. Its audience lacks what only the workloads show.
    pub async fn pods_of(cluster: &Cluster, policy: &Policy) -> Self {
        let mut seen = Self::default();
        seen.add_outputs(cluster, policy).await;
        let namespaces: BTreeMap<String, Role> =
            seen.outputs.iter().map(|(id, role)| (id.namespace().to_owned(), *role)).collect();
        for (namespace, role) in namespaces {
            match cluster.pods(&namespace).await {
                Ok(mut pods) => {
                    pods.retain(|pod| pod.sources().iter().any(|id| seen.outputs.contains_key(id)));
                    seen.pods.extend(pods);
                }
                Err(error) => {
                    let subscriber = (namespace != policy.id.namespace()).then_some(role);
                    seen.left_out.push(LeftOut { subscriber, what: format!("the pods of {namespace}"), error });
                }
            }
        }
        let readers = seen.pods.iter().map(|pod| Reader::of_pod(pod, &|id| seen.is_public(id))).collect();
        seen.audience = Audience { readers, is_partial: seen.left_out.iter().any(LeftOut::is_awaited) };
        seen
    }

    fn is_public(&self, id: &Id) -> Option<bool> {
        self.outputs.get(id).filter(|role| role.blocks_rotation()).map(|role| role.is_public())
    }

    /// The policy's Secret, its published ConfigMap, and the placeholders in the namespaces that it shares with.
    async fn add_outputs(&mut self, cluster: &Cluster, policy: &Policy) {
        let (name, own_namespace) = (policy.id.name(), policy.id.namespace());
        let share = policy.spec.share.clone().unwrap_or_default();
        let subscribed = format!("{}={name},{}={own_namespace}", label::POLICY, label::FROM);
        let subscribed = ListParams::default().labels(&subscribed);
        for namespace in share.secret.iter().chain(&share.public_keys).collect::<BTreeSet<_>>() {
            let scope = (namespace != "*").then_some(namespace.as_str());
            let secrets = cluster.call(cluster.api::<Secret>(scope).list_metadata(&subscribed)).await;
            let maps = cluster.call(cluster.api::<ConfigMap>(scope).list_metadata(&subscribed)).await;
            let secrets = secrets.map(|list| list.into_iter().map(|secret| secret.metadata).collect::<Vec<_>>());
            let maps = maps.map(|list| list.into_iter().map(|map| map.metadata).collect());
            for (kind, found) in [(Kind::Secret, secrets), (Kind::ConfigMap, maps)] {
                match found {
                    Ok(found) => self.outputs.extend(found.into_iter().filter_map(|meta| {
                        let id = Id::new(kind, &meta.namespace?, &meta.name?);
                        Role::of_placeholder(policy, &id).map(|role| (id, role))
                    })),
                    Err(error) => {
                        let role = if scope.is_none() { Role::WildcardSubscriber } else { Role::SharedPublic };
                        let what = format!("subscribers' {kind}s in {namespace}");
                        self.left_out.push(LeftOut { subscriber: Some(role), what, error });
                    }
                }
            }
        }
        self.outputs.insert(policy.secret_id(), Role::Secret);
        let published = policy.spec.config_map_name(name).map(|name| policy.id.beside(Kind::ConfigMap, &name));
        self.outputs.extend(published.map(|id| (id, Role::Published)));
    }

    /// Adds the workloads that are labelled for restart, and takes the annotations of those that the pods belong to. One
    /// that the caller may not read is judged by its pods alone.
    pub async fn add_workloads(&mut self, cluster: &Cluster) {
        let awaited = self.outputs.iter().filter(|(_, role)| role.blocks_rotation());
        let mut workloads = Vec::new();
        for namespace in awaited.map(|(id, _)| id.namespace()).collect::<BTreeSet<_>>() {
            for kind in [Kind::Deployment, Kind::StatefulSet, Kind::DaemonSet] {
                let listed = cluster.list::<Workload>(namespace, kind).await.unwrap_or_default();
                workloads.extend(listed.into_iter().map(|workload| (workload.metadata.id(kind), workload)));
            }
        }
        let owners = self.audience.readers.iter().filter_map(Reader::workload);
        for id in owners.filter(|id| id.kind == Kind::Rollout).collect::<BTreeSet<_>>() {
            let Ok(mut rollout) = cluster.get_by_id::<Workload>(id).await else { continue };
            if let Some(reference) = rollout.reference() {
                rollout.referenced = cluster.get_by_id(&reference).await.ok();
            }
            workloads.push((id.clone(), rollout));
        }
        for (id, workload) in &workloads {
            self.audience.note_workload(id, workload);
            if workload.is_labelled() {
                let reader = Reader::of_workload(id, workload, &|id| self.is_public(id));
                self.audience.readers.push(reader);
            }
        }
    }
}
