//! What a policy asks for.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Algorithm, Duration, EntryFormat, HmacEncoding, JwtSecretPolicyStatus, KeyStore, KidFormat, PrivateKeys,
    validate::*,
};

/// How the keys are made, rotated, retired and delivered. Every field is optional.
#[serde_with::skip_serializing_none]
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "keywheel.dev",
    version = "v1",
    kind = "JwtSecretPolicy",
    plural = "jwtsecretpolicies",
    shortname = "jsp",
    namespaced,
    status = "JwtSecretPolicyStatus",
    doc = "Keeps a Secret of JWT signing keys, and rotates them without rejecting a valid token."
)]
#[serde(rename_all = "camelCase", default)]
pub struct JwtSecretPolicySpec {
    /// The signing algorithm. A change replaces the Next key and rotates as soon as that has propagated.
    pub algorithm: Algorithm,
    /// The size of RSA keys in bits: 2048 (the default), 3072 or 4096. Only for RS and PS algorithms.
    #[schemars(extend("enum" = KEY_SIZES))]
    pub key_size: Option<i32>,
    /// Where private keys are kept: Secret (the default), or Transit, in the Vault or OpenBao that the operator was given.
    /// Transit is not for HMAC. A change rotates, as one of algorithm does.
    pub key_store: Option<KeyStore>,
    /// How the kids of new keys are made: Dated (the default), or for software that works the kid out from the key,
    /// Thumbprint (RFC 7638), SpkiSha256 (Kubernetes) or Libtrust (Docker registry 2). HMAC keys can only be Dated.
    pub kid_format: Option<KidFormat>,
    /// How new HMAC keys are written: Text (the default), or for an app that decodes its secret, Base64, Base64Url or
    /// Hex. current.key has that text, and the JWK has the decoded bytes.
    pub hmac_encoding: Option<HmacEncoding>,
    /// The lifetime of the longest-lived token signed with these keys, refresh tokens included. At most maxRetention.
    pub ttl: Duration,
    /// A retired key is accepted for ttl times this factor, up to maxRetention. From 1 to 1000.
    #[schemars(range(min = 1, max = MAX_FACTOR))]
    pub retention_factor: f64,
    /// The cap on retention. At least ttl, and at most 720h unless allowLongRetention is true.
    pub max_retention: Duration,
    /// If true, maxRetention, and so ttl, may be as long as 3650d. A leaked key is accepted for that long too, unless
    /// it is revoked. It is false unless set.
    pub allow_long_retention: Option<bool>,
    /// The longest that a replaced key's retention may be held back because an output or a pod still signs with it.
    /// Once it has passed, the key expires on time and their tokens are refused. Unless set, there is no limit.
    pub max_hold: Option<Duration>,
    /// How often the material of expired keys is destroyed. Keys leave the outputs at their deadline regardless.
    pub cleanup_interval: Duration,
    /// The longest that a consumer may lag behind an output: kubelet sync, JWKS caches and clock skew together.
    /// A key is published for this long before it signs.
    pub propagation_delay: Duration,
    /// The most keys accepted at once: 2 to 1000, or 2 to 100 for RSA. A rotation that would exceed it waits.
    /// With 2, the Secret also has secondary.key, for apps that know only two keys.
    #[schemars(range(min = 2, max = MAX_KEYS))]
    pub max_keys: i32,
    /// What happens to the objects that the operator created when the policy is deleted: Retain or Delete.
    pub deletion_policy: DeletionPolicy,
    /// While true, only a revocation or a forced rotation changes the signing key. Keys still expire.
    pub suspend: bool,
    /// When to rotate. The default is every 30d.
    pub rotation: Option<Rotation>,
    /// Roll back: sign with the accepted key that has this kid, and rotate no further while set.
    #[schemars(length(min = 1, max = MAX_KID_LENGTH))]
    pub pin: Option<String>,
    /// Keys never to accept again. Once seen, a revocation stands even if its entry is removed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_REVOCATIONS))]
    pub revoke: Vec<Revoke>,
    /// Start from the keys that an app has today, or follow keys that are made elsewhere.
    pub import: Option<Import>,
    /// The Secret that pods mount.
    pub secret: Option<SecretOutput>,
    /// Publish the public keys in a ConfigMap. Not for HMAC algorithms.
    pub publish: Option<Publish>,
    /// Namespaces that may subscribe, by holding a placeholder labelled keywheel.dev/policy and keywheel.dev/from.
    pub share: Option<Share>,
    /// Keep an encrypted copy of the key ring in a ConfigMap, from which `keywheel restore` brings the keys back.
    pub escrow: Option<Escrow>,
    /// Take the keys from a policy in another cluster, instead of making any. Removing it makes this policy the owner.
    /// Until then algorithm, ttl and the other terms are the owner's, whatever is stated here.
    pub replica_of: Option<ReplicaOf>,
}

impl Default for JwtSecretPolicySpec {
    fn default() -> Self {
        Self {
            algorithm: Algorithm::default(),
            key_size: None,
            key_store: None,
            kid_format: None,
            hmac_encoding: None,
            ttl: Duration::from_seconds(24 * 3_600),
            retention_factor: 2.0,
            max_retention: Duration::from_seconds(72 * 3_600),
            allow_long_retention: None,
            max_hold: None,
            cleanup_interval: Duration::from_seconds(3_600),
            propagation_delay: Duration::from_seconds(600),
            max_keys: 32,
            deletion_policy: DeletionPolicy::default(),
            suspend: false,
            rotation: None,
            pin: None,
            revoke: Vec::new(),
            import: None,
            secret: None,
            publish: None,
            share: None,
            escrow: None,
            replica_of: None,
        }
    }
}

impl JwtSecretPolicySpec {
    /// The name of the consumer Secret.
    #[doc(hidden)]
    pub fn secret_name<'a>(&'a self, policy: &'a str) -> &'a str {
        self.secret.as_ref().and_then(|secret| secret.name.as_deref()).unwrap_or(policy)
    }

    /// Whether the consumer Secret would be the key ring itself.
    #[doc(hidden)]
    pub fn names_keyring(&self, policy: &str) -> bool {
        self.secret_name(policy) == super::names::keyring(policy)
    }

    /// The name of the escrow's ConfigMap, if there is one.
    #[doc(hidden)]
    pub fn escrow_name(&self, policy: &str) -> Option<String> {
        Some(self.escrow.as_ref()?.config_map.clone().unwrap_or_else(|| format!("{policy}-escrow")))
    }

    /// The name of the ConfigMap of public keys, if they are published.
    #[doc(hidden)]
    pub fn config_map_name(&self, policy: &str) -> Option<String> {
        let publish = self.publish.as_ref()?;
        Some(publish.config_map.clone().unwrap_or_else(|| format!("{policy}-jwks")))
    }
}

/// What happens to a deleted policy's Secrets and ConfigMap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    /// They stay, and a new policy of the same name carries on with the same keys.
    #[default]
    Retain,
    /// Those that the operator created are deleted with the policy, and subscribers' copies are emptied.
    Delete,
}

/// When to rotate.
#[serde_with::apply(Option => #[serde(default, skip_serializing_if = "Option::is_none")])]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rotation {
    /// The time from one promotion to the next: 30d unless set. At least propagationDelay. Not with schedule.
    pub interval: Option<Duration>,
    /// When to rotate, in CronJob's syntax, such as "0 2 1 * *" or "@monthly". Not with interval.
    #[schemars(length(min = 1, max = MAX_TEXT_LENGTH))]
    pub schedule: Option<String>,
    /// The time zone of schedule and windows, such as Europe/Paris. UTC unless set.
    #[schemars(length(min = 1, max = MAX_TEXT_LENGTH))]
    pub time_zone: Option<String>,
    /// Any change of this value asks for a rotation. A git SHA rotates on every deploy.
    #[schemars(length(max = MAX_TEXT_LENGTH))]
    pub trigger: Option<String>,
    /// Requests sooner than this after a promotion wait, and merge into one. 0s unless set.
    pub min_interval: Option<Duration>,
    /// If any are listed, keys change and workloads restart only while one is open. Revocations, forced rotations and
    /// rollbacks never wait, and an expiry waits only within maxRetention.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_WINDOWS))]
    pub windows: Vec<Window>,
    /// Spreads policies out. Each gets a fixed delay of up to this, from its namespace and name, by which its scheduled
    /// rotations come late and its windows open late. Shorter than every window. 0s unless set.
    pub jitter: Option<Duration>,
}

/// A recurring time in which keys may change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Window {
    /// When it opens, in CronJob's syntax, such as "0 2 * * 6".
    #[schemars(length(min = 1, max = MAX_TEXT_LENGTH))]
    pub schedule: String,
    /// How long it stays open. Allow for propagationDelay and two rollouts.
    pub duration: Duration,
}

/// A key never to accept again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Revoke {
    /// The key's kid.
    #[schemars(length(min = 1, max = MAX_KID_LENGTH))]
    pub kid: String,
    /// The key is accepted until this time at the latest: now, unless set. An edit can only bring it earlier.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("pattern" = TIME))]
    pub at: Option<Time>,
}

/// Where keys come from, other than the generator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Import {
    /// A Secret in this namespace that has the label keywheel.dev/policy with this policy's name. It may be the
    /// policy's own Secret.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub secret_name: String,
    /// The key that the app signs with today.
    pub current: ImportEntry,
    /// The key that the app also accepts today. It counts as retired when the import is delivered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub previous: Option<ImportEntry>,
    /// If true, generate nothing: each new value of current is staged, then promoted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follow: bool,
}

/// One entry of the Secret to import from.
#[serde_with::apply(Option => #[serde(default, skip_serializing_if = "Option::is_none")])]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ImportEntry {
    /// The entry's name. It holds HMAC text, or keys as PEM, DER, a JWK, a JWKS or an array of JWKs.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = ENTRY_NAME))]
    pub key: String,
    /// The kid that the app's tokens carry. Unless set: the JWK's own, else "imported-" and a digest of the key.
    #[schemars(length(min = 1, max = MAX_KID_LENGTH))]
    pub kid: Option<String>,
    /// Text takes the whole entry for an HMAC secret, even if it looks like JSON or a key file. Unless set, the format is
    /// detected.
    pub format: Option<EntryFormat>,
}

/// The Secret that pods mount.
#[serde_with::skip_serializing_none]
#[serde_with::apply(BTreeMap => #[serde(skip_serializing_if = "BTreeMap::is_empty")])]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct SecretOutput {
    /// Its name: the policy's, unless set. It cannot be changed.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub name: Option<String>,
    /// Labels to put on it.
    #[schemars(extend("maxProperties" = MAX_ITEMS))]
    pub labels: BTreeMap<String, String>,
    /// Annotations to put on it.
    #[schemars(extend("maxProperties" = MAX_ITEMS))]
    pub annotations: BTreeMap<String, String>,
    /// More entries, by name, each a minijinja template such as "{{ current.key }}".
    #[schemars(extend("maxProperties" = MAX_ITEMS))]
    pub templates: BTreeMap<String, String>,
    /// Whose private halves the templates see: Current (the default), or All, for software that refuses a public key.
    pub private_keys: Option<PrivateKeys>,
}

/// Where the public keys are published.
#[serde_with::apply(Option => #[serde(default, skip_serializing_if = "Option::is_none")])]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Publish {
    /// The ConfigMap that gets jwks.json: the policy's name and "-jwks", unless set.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub config_map: Option<String>,
    /// If set, `keywheel serve` serves the keys over HTTP, with OIDC discovery for this issuer URL.
    #[schemars(length(max = MAX_URL_LENGTH))]
    pub issuer: Option<String>,
    /// Whether to make verifiers that fetch keys only for an unknown kid drop a removed key. Unless set, that is done if
    /// there is an issuer, here or on a replica: by a new kid for the Current key, or where an app may have fixed slots
    /// or a fixed kid, by a rotation after each revocation. If true, such apps get new kids too.
    pub flush_caches: Option<bool>,
    /// How long the replies of `keywheel serve` may be cached. At most propagationDelay. Unless set, it is half of
    /// propagationDelay, and at most 30s.
    pub max_age: Option<Duration>,
    /// If set, `keywheel serve` also checks bearer tokens for gateways, at /NAMESPACE/POLICY/verify. It needs issuer.
    pub verify: Option<Verify>,
}

/// Which tokens the route /verify accepts. Their iss must be publish.issuer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Verify {
    /// A token's aud must name one of these.
    #[schemars(length(min = 1, max = MAX_ITEMS), inner(length(min = 1, max = MAX_URL_LENGTH)))]
    pub audiences: Vec<String>,
}

/// An encrypted copy of the key ring. An ordinary rotation waits until it is up to date.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Escrow {
    /// The public keys that it is encrypted to, as `age-keygen -y` prints them. Any one of them can open it.
    #[schemars(length(min = 1, max = MAX_RECIPIENTS), inner(length(max = MAX_RECIPIENT_LENGTH)))]
    pub recipients: Vec<String>,
    /// The ConfigMap that gets keyring.age: the policy's name and "-escrow", unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub config_map: Option<String>,
}

/// A placeholder Secret in the owner's cluster, and how to reach it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ReplicaOf {
    /// The placeholder's namespace. The owner lists the placeholder in share.replicas.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub namespace: String,
    /// The placeholder's name. Each replica needs one of its own.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub name: String,
    /// A Secret in this namespace, labelled keywheel.dev/policy for this policy, with the entries server, ca.crt and token.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub credentials: String,
}

/// Which other namespaces may subscribe.
#[serde_with::apply(Vec => #[serde(skip_serializing_if = "Vec::is_empty")])]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Share {
    /// Namespaces that may subscribe to the public keys. "*" lets in any, but those cannot hold a rotation back.
    #[schemars(length(max = MAX_NAMESPACES), inner(regex(pattern = NAMESPACE_OR_ANY)))]
    pub public_keys: Vec<String>,
    /// Namespaces that may subscribe to the whole Secret, signing key included. Each must be named.
    #[schemars(length(max = MAX_NAMESPACES), inner(regex(pattern = NAMESPACE_OR_ANY)))]
    pub secret: Vec<String>,
    /// The placeholder Secrets that replicas in other clusters read. These get the whole key ring, and no others do.
    /// Their namespaces need not be in secret.
    #[schemars(length(max = MAX_NAMESPACES))]
    pub replicas: Vec<Placeholder>,
}

impl Share {
    /// Every namespace that it names, and "*" if it has that.
    #[doc(hidden)]
    pub fn namespaces(&self) -> BTreeSet<&String> {
        let replicas = self.replicas.iter().map(|replica| &replica.namespace);
        self.secret.iter().chain(&self.public_keys).chain(replicas).collect()
    }
}

/// A Secret that is labelled keywheel.dev/policy and keywheel.dev/from for this policy.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Placeholder {
    /// Its namespace.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub namespace: String,
    /// Its name.
    #[schemars(length(max = MAX_NAME_LENGTH), regex(pattern = OBJECT_NAME))]
    pub name: String,
}
