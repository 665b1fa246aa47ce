//! The kinds of object that the operator deals with, and the name of one object.

use std::{fmt, sync::Arc};

use keywheel_api::validate::is_object_name;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, Resource};

use super::pod_spec::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Policy,
    Secret,
    ConfigMap,
    Deployment,
    StatefulSet,
    DaemonSet,
    /// A Rollout of Argo Rollouts.
    Rollout,
    ReplicaSet,
    PodTemplate,
    Pod,
    Event,
    Lease,
    Namespace,
}

impl Kind {
    /// The kinds that keywheel can restart.
    pub const WORKLOADS: [Self; 4] = [Self::Deployment, Self::StatefulSet, Self::DaemonSet, Self::Rollout];

    /// The kind of workload that has this name.
    pub fn workload(name: &str) -> Option<Self> {
        Self::WORKLOADS.into_iter().find(|kind| kind.names().1 == name)
    }

    /// Its apiVersion, kind and plural.
    pub fn names(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Policy => ("keywheel.dev/v1", "JwtSecretPolicy", "jwtsecretpolicies"),
            Self::Secret => ("v1", "Secret", "secrets"),
            Self::ConfigMap => ("v1", "ConfigMap", "configmaps"),
            Self::Deployment => ("apps/v1", "Deployment", "deployments"),
            Self::StatefulSet => ("apps/v1", "StatefulSet", "statefulsets"),
            Self::DaemonSet => ("apps/v1", "DaemonSet", "daemonsets"),
            Self::Rollout => ("argoproj.io/v1alpha1", "Rollout", "rollouts"),
            Self::ReplicaSet => ("apps/v1", "ReplicaSet", "replicasets"),
            Self::PodTemplate => ("v1", "PodTemplate", "podtemplates"),
            Self::Pod => ("v1", "Pod", "pods"),
            Self::Event => ("events.k8s.io/v1", "Event", "events"),
            Self::Lease => ("coordination.k8s.io/v1", "Lease", "leases"),
            Self::Namespace => ("v1", "Namespace", "namespaces"),
        }
    }

    /// The path on the API server of the objects of this kind in `namespace`.
    pub fn collection_path(self, namespace: &str) -> String {
        DynamicObject::url_path(&self.resource(), Some(namespace))
    }

    pub fn resource(self) -> ApiResource {
        let (api_version, kind, plural) = self.names();
        let (group, version) = api_version.split_once('/').unwrap_or(("", api_version));
        ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(group, version, kind), plural)
    }
}

impl From<Store> for Kind {
    fn from(store: Store) -> Self {
        match store {
            Store::Secret => Self::Secret,
            Store::ConfigMap => Self::ConfigMap,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.names().1)
    }
}

/// An object's kind, namespace and name. The operator keeps several for each policy, so the namespace and the name
/// share one allocation, and so do all clones.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id {
    pub kind: Kind,
    key: Arc<str>,
}

impl Id {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self { kind, key: [namespace, "/", name].concat().into() }
    }

    pub fn namespace(&self) -> &str {
        self.key.split_once('/').map_or("", |(namespace, _)| namespace)
    }

    pub fn name(&self) -> &str {
        self.key.split_once('/').map_or("", |(_, name)| name)
    }

    /// `namespace/name`
    pub fn path(&self) -> &str {
        &self.key
    }

    /// `kind/namespace/name`, which is how a ring refers to an object.
    pub fn key(&self) -> String {
        format!("{}/{}", self.kind, self.key)
    }

    /// The object with this [`Self::key`], if it is of one of these kinds.
    pub fn from_key(key: &str, kinds: &[Kind]) -> Option<Self> {
        let (kind, path) = key.split_once('/')?;
        let (namespace, name) = path.split_once('/').filter(|(a, b)| is_object_name(a) && is_object_name(b))?;
        let kind = *kinds.iter().find(|it| it.names().1 == kind)?;
        Some(Self::new(kind, namespace, name))
    }

    /// Another object in the same namespace.
    pub fn beside(&self, kind: Kind, name: &str) -> Self {
        Self::new(kind, self.namespace(), name)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.key.trim_start_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_namespace_stays_one_part_of_a_path() {
        assert_eq!(Kind::Secret.collection_path("team-1"), "/api/v1/namespaces/team-1/secrets");
        assert_eq!(Kind::Deployment.collection_path("../a?"), "/apis/apps/v1/namespaces/..%2Fa%3F/deployments");
    }
}
