//! The objects that are stored, and the pod that reads them.

use std::{
    collections::BTreeMap,
    fmt,
    hash::{DefaultHasher, Hash, Hasher},
    ops::Deref,
    sync::Arc,
};

use jiff::{SignedDuration, Timestamp};
use keywheel_api::{JwtSecretPolicyStatus, names::annotation};
use serde_json::{Value, json};

use super::judge::View;
use crate::{
    resource::{Id, Kind, Meta, Object, Pod, Policy, Workload},
    tests::{at, reader::env_from},
};

pub fn hash_of(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A large value that is shared between states, and is compared by a hash that was worked out once.
#[derive(Default)]
pub struct Interned<T>(pub u64, pub Arc<T>);

impl<T> Clone for Interned<T> {
    fn clone(&self) -> Self {
        Self(self.0, self.1.clone())
    }
}

impl<T> PartialEq for Interned<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Interned<T> {}

impl<T> Hash for Interned<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl<T> fmt::Debug for Interned<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{:x}", self.0)
    }
}

impl<T> Deref for Interned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.1
    }
}

/// A stored Secret, with what it shows to a consumer.
pub struct Stored {
    pub object: Object,
    pub view: View,
}

pub type Slot = Option<Interned<Stored>>;

impl Stored {
    /// Its version is a digest of its contents and of when and by whom it was written, so no two writes have the same one.
    pub fn new(mut object: Object, now: Timestamp, by_operator: bool) -> Interned<Self> {
        let written_before = object.metadata.managed_fields.clone();
        object = object.into_stored(now);
        if !by_operator {
            let edit = json!({"manager": "a-person", "time": now, "fieldsV1": {"f:data": {}}});
            object.metadata.managed_fields = [written_before, vec![serde_json::from_value(edit).unwrap()]].concat();
        }
        object.metadata.resource_version += &format!("-{}-{by_operator}", now.as_second());
        let view = View::of(&object, by_operator);
        Interned(hash_of(&object.metadata.resource_version), Arc::new(Self { view, object }))
    }
}

/// What people have put in the policy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Spec {
    pub rotate: u8,
    pub revoke: Vec<Arc<str>>,
    pub take_keys: Option<Arc<str>>,
    /// Both are two ticks long, less the second by which keywheel rounds a delay up, until they are lowered to one.
    pub is_slow: bool,
    pub has_subscriber: bool,
    pub publishing: Option<Publishing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Publishing {
    Flushed,
    NotFlushed,
}

impl Spec {
    pub fn delay(&self) -> i64 {
        self.ttl() - 1
    }

    pub fn ttl(&self) -> i64 {
        if self.is_slow { 2 * super::TICK } else { super::TICK }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PodKind {
    Labelled,
    Unlabelled,
}

/// A Deployment of one pod, which takes the whole Secret as its environment.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Deployment {
    pub kind: PodKind,
    /// The restart annotation of the pod template, and the one that the pod was made with.
    pub mark: Option<Timestamp>,
    pub pod_mark: Option<Timestamp>,
    pub pod_started: i64,
    pub pod_read: Interned<Stored>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cluster {
    /// Seconds from the start.
    pub time: i64,
    pub spec: Spec,
    pub status: Interned<JwtSecretPolicyStatus>,
    pub keyring: Slot,
    pub secret: Slot,
    /// The subscriber's copy, or the ConfigMap of public keys.
    pub copy: Slot,
    pub deployment: Option<Deployment>,
    /// The ring and the Secret as they were at the start.
    pub backup: [Slot; 2],
    pub secret_is_broken: bool,
    pub keys_made: u8,
    /// Real restarts never share a timestamp, so each one moves the clock on by a millisecond.
    pub restarts: u8,
}

pub fn copy_id() -> Id {
    Id::new(Kind::Secret, "subscriber", "copy")
}

pub fn deployment_id() -> Id {
    Id::new(Kind::Deployment, "home", "app")
}

pub fn intern_status(status: JwtSecretPolicyStatus) -> Interned<JwtSecretPolicyStatus> {
    Interned(hash_of(serde_json::to_string(&status).unwrap()), Arc::new(status))
}

impl Cluster {
    pub fn now(&self) -> Timestamp {
        at(self.time) + SignedDuration::from_millis(self.restarts.into())
    }

    pub fn outputs(&self) -> impl Iterator<Item = &Interned<Stored>> {
        self.secret.iter().chain(&self.copy)
    }

    pub fn slot_mut(&mut self, id: &Id) -> &mut Slot {
        match id.name() {
            "auth-keyring" => &mut self.keyring,
            "auth" => &mut self.secret,
            _ => &mut self.copy,
        }
    }

    pub fn policy(&self) -> Policy {
        let Spec { rotate, revoke, take_keys, has_subscriber, publishing, .. } = &self.spec;
        let ttl = format!("{}s", self.spec.ttl());
        let spec = json!({
            "ttl": ttl, "maxRetention": ttl, "retentionFactor": 1, "propagationDelay": format!("{}s", self.spec.delay()),
            "revoke": revoke.iter().map(|kid| json!({"kid": kid})).collect::<Value>(),
            "algorithm": if publishing.is_some() { "EdDSA" } else { "HS256" },
            "publish": publishing.map(|it| json!({"flushCaches": it == Publishing::Flushed})),
            "share": has_subscriber.then(|| json!({"secret": ["subscriber"]})),
        });
        let mut annotations = BTreeMap::from([(annotation::ROTATE.to_owned(), rotate.to_string())]);
        annotations.extend(take_keys.iter().map(|value| (annotation::TAKE_KEYS.to_owned(), value.to_string())));
        let meta = Meta { name: "auth".into(), namespace: "home".into(), annotations, ..Meta::default() };
        Policy { status: (*self.status).clone(), ..Policy::new(meta, serde_json::from_value(spec).unwrap()) }
    }
}

impl Deployment {
    fn pod_template(mark: Option<Timestamp>) -> Value {
        let annotations: Value = mark.iter().map(|mark| (annotation::restart("home", "auth"), json!(mark))).collect();
        json!({"metadata": {"name": "app-1", "namespace": "home", "annotations": annotations}, "spec": env_from()})
    }

    pub fn version(&self) -> String {
        hash_of(self).to_string()
    }

    pub fn is_rolled_out(&self) -> bool {
        self.mark == self.pod_mark
    }

    pub fn workload(&self) -> Workload {
        let metadata = json!({
            "name": "app", "namespace": "home", "resourceVersion": self.version(),
            "labels": {"keywheel.dev/restart": (self.kind == PodKind::Labelled).to_string()},
        });
        let status = json!({"replicas": 1, "availableReplicas": 1, "updatedReplicas": i32::from(self.is_rolled_out())});
        let spec = json!({"replicas": 1, "template": Self::pod_template(self.mark)});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec, "status": status})).unwrap()
    }

    pub fn pod(&self) -> Pod {
        let (mut pod, started) = (Self::pod_template(self.pod_mark), at(self.pod_started));
        pod["metadata"]["ownerReferences"] = json!([{"kind": "Deployment", "name": "app", "controller": true}]);
        pod["status"] = json!({"containerStatuses": [{"name": "app", "state": {"running": {"startedAt": started}}}]});
        serde_json::from_value(pod).unwrap()
    }
}
