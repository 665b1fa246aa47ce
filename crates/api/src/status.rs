//! What the operator reports on a policy.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Algorithm;

/// What the operator last saw. It is a report: it matters to the keys only when it shows that a backup was restored.
#[serde_with::skip_serializing_none]
#[serde_with::apply(Vec => #[serde(default, skip_serializing_if = "Vec::is_empty")])]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct JwtSecretPolicyStatus {
    /// The generation of the spec that this status describes; -1 until the operator has seen the policy.
    pub observed_generation: Option<i64>,
    /// Ready is always there. Stalled (needs a person), Degraded and RotationPending are there only while true.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The Secret that pods mount.
    pub secret_name: Option<String>,
    /// ttl times retentionFactor, capped by maxRetention.
    pub retention: Option<String>,
    /// The kid that new tokens carry.
    pub current_kid: Option<String>,
    /// The key that will sign next.
    pub next_kid: Option<String>,
    /// When the Current key began to sign.
    pub last_rotation_at: Option<Time>,
    /// The earliest time of the next rotation. Absent when none is coming.
    pub next_rotation_at: Option<Time>,
    /// The changes that wait for one of rotation.windows to open. Absent when none does.
    pub waiting_for_window: Option<WaitingForWindow>,
    /// How many keys are accepted. A key that has several kids counts once.
    pub accepted_keys: Option<i32>,
    /// Every key in the ring: Current, Next, Retired newest first, then Expired.
    pub keys: Vec<KeyStatus>,
    /// The last 50 things that happened to the keys, oldest first.
    pub history: Vec<HistoryEntry>,
    /// The outputs and pods that are behind the key ring, up to 50. Those that hold the keys removed last come first.
    pub holders: Vec<Holder>,
    /// The replicas in other clusters, each by the placeholder that it reads. Of more than 50, those that are behind are listed.
    pub replicas: Vec<ReplicaStatus>,
    /// What the policy uses outside the cluster that another installation made, as after a restore. Absent if there is none.
    pub unclaimed: Option<Unclaimed>,
    /// True if the operator may not list the pods of some output, so that holders may be incomplete.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pods_unseen: bool,
    /// The key ring that this status describes.
    pub keyring: Option<KeyringStatus>,
    /// The value of the annotation keywheel.dev/revoke-all that this status takes into account.
    pub observed_revoke_all: Option<String>,
}

/// What waits for the next window.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WaitingForWindow {
    /// When the next window opens for this policy, with its jitter. Absent while rotation.windows is invalid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub opens_at: Option<Time>,
    /// Up to 20 of the changes, in words, such as "the rotation".
    pub changes: Vec<String>,
}

impl std::fmt::Display for WaitingForWindow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let changes = self.changes.join(", ");
        match &self.opens_at {
            Some(at) => write!(f, "Waiting for the window that opens at {}: {changes}", at.0),
            None => write!(f, "Waiting for rotation.windows to be valid: {changes}"),
        }
    }
}

/// How far a replica has come, by its own account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReplicaStatus {
    /// The namespace of its placeholder.
    pub namespace: String,
    /// The name of its placeholder.
    pub name: String,
    /// Since when it has been behind. Absent while its outputs and pods have all that the key ring has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub behind_since: Option<Time>,
    /// What it lacks, in words.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacks: Vec<String>,
}

impl std::fmt::Display for ReplicaStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Replica {}/{} ", self.namespace, self.name)?;
        match &self.behind_since {
            Some(since) => write!(f, "has been behind since {}: it {}", since.0, self.lacks.join(", and ")),
            None => write!(f, "is up to date"),
        }
    }
}

/// The things that keywheel neither deletes nor overwrites until `keywheel claim` has taken them over.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Unclaimed {
    /// Up to 20 of them, in words.
    pub things: Vec<String>,
    /// How many there are.
    pub count: i32,
    /// The value of the annotation keywheel.dev/claim that takes just these over, in just this installation.
    pub claim: String,
}

/// Which key ring a status describes, and how far it had come.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeyringStatus {
    /// The ring's random id.
    pub id: String,
    /// A number that grows with each change of the keys.
    pub revision: i64,
}

/// An output, a workload or a pod whose keys are not those of the key ring.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Holder {
    /// Secret or ConfigMap for an output, and Replica for another cluster. Otherwise the kind of the pods' owner, or Pod.
    pub kind: String,
    /// Its namespace.
    pub namespace: String,
    /// Its name.
    pub name: String,
    /// Up to 5 of the pods that are behind. Absent for an output.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pods: Vec<String>,
    /// The revoked or expired keys that it still has, up to 10, starting with the one removed last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed_kids: Vec<String>,
    /// A Retired key that it still signs with.
    pub signing_kid: Option<String>,
    /// The Current or Next key, if it lacks one of them.
    pub missing_kid: Option<String>,
    /// True if it may have keys besides those named here, removed ones among them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unknown_keys: bool,
    /// True if only "*" in spec.share lets its namespace in. Nothing waits for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wildcard: bool,
}

impl Holder {
    /// The kind of a holder that stands for a whole cluster.
    #[doc(hidden)]
    pub const REPLICA: &str = "Replica";

    #[doc(hidden)]
    pub fn is_replica(&self) -> bool {
        self.kind == Self::REPLICA
    }

    #[doc(hidden)]
    pub fn is_output(&self) -> bool {
        self.pods.is_empty()
    }
}

impl std::fmt::Display for Holder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}/{}", self.kind, self.namespace, self.name)
    }
}

impl JwtSecretPolicyStatus {
    #[doc(hidden)]
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind)
    }

    /// The key that has or had this kid.
    #[doc(hidden)]
    pub fn key_named(&self, kid: &str) -> Option<&KeyStatus> {
        self.keys.iter().find(|key| key.kids().any(|own| own == kid))
    }

    #[doc(hidden)]
    pub fn is_true(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }
}

/// Where a key is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum KeyState {
    /// Accepted, and yet to sign.
    Next,
    /// Accepted, and signing.
    Current,
    /// Accepted until its deadline.
    Retired,
    /// In no output, and waiting for the sweep.
    Expired,
}

impl std::fmt::Display for KeyState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// One key of the ring.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyStatus {
    /// The key's id, as in a token's header.
    pub kid: String,
    /// Next, Current, Retired or Expired.
    pub state: KeyState,
    /// The algorithm that the key is for.
    pub algorithm: Algorithm,
    /// The RFC 7638 thumbprint of its public half. An HMAC key has none.
    pub thumbprint: Option<String>,
    /// When it entered the ring.
    pub created_at: Time,
    /// When it last began to sign.
    pub activated_at: Option<Time>,
    /// When its replacement was delivered. While something may still sign with the key, a time in the future that
    /// moves on when it is reached.
    pub retired_at: Option<Time>,
    /// When it leaves every output, by age or by revocation.
    pub expires_at: Option<Time>,
    /// The deadline of its revocation, if it is revoked. Nothing postpones that.
    pub revoked_at: Option<Time>,
    /// The other kids that this key has or had, if it was renamed to flush caches.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_kids: Vec<OtherKid>,
}

impl KeyStatus {
    #[doc(hidden)]
    pub fn kids(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.kid).chain(self.other_kids.iter().map(|other| &other.kid))
    }

    /// The key under its own kid, and then under each other kid that is still published.
    #[doc(hidden)]
    pub fn names(&self) -> impl Iterator<Item = Self> {
        let alone = Self { other_kids: Vec::new(), ..self.clone() };
        let others = self.other_kids.iter().cloned().filter_map(move |other| {
            let OtherKid { kid, state, created_at, activated_at, retired_at, expires_at } = other;
            Some(Self { kid, state, created_at: created_at?, activated_at, retired_at, expires_at, ..alone.clone() })
        });
        std::iter::once(self.clone()).chain(others)
    }
}

/// Another kid of a key.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OtherKid {
    /// The kid, as in a token's header.
    pub kid: String,
    /// Next until it signs, Retired while its tokens can live, then Expired. An Expired kid has no times.
    pub state: KeyState,
    /// When it was first published.
    pub created_at: Option<Time>,
    /// When tokens began to carry it.
    pub activated_at: Option<Time>,
    /// When its replacement was delivered.
    pub retired_at: Option<Time>,
    /// When it leaves every output.
    pub expires_at: Option<Time>,
}

/// One entry of the audit trail.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HistoryEntry {
    /// When it happened.
    pub at: Time,
    /// What happened, such as KeyRotated or KeyRevoked.
    pub action: String,
    /// The key that it happened to.
    pub kid: Option<String>,
    /// Who asked for it, from the annotation keywheel.dev/requested-by.
    pub by: Option<String>,
    /// True if the chart's admission policy has checked that name. Otherwise it is whatever the requester wrote.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub verified: bool,
    /// Why: the annotation keywheel.dev/reason, or the operator's own cause.
    pub reason: Option<String>,
}

impl HistoryEntry {
    /// Who asked for it, marked if that is only their own word.
    #[doc(hidden)]
    pub fn requester(&self) -> Option<String> {
        self.by.as_ref().map(|by| if self.verified { by.clone() } else { format!("{by} (unverified)") })
    }
}
