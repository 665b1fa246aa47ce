//! The names that users' manifests, scripts and apps rely on.

/// The field manager of the operator's writes.
pub const OPERATOR: &str = "keywheel";

/// The field manager of a replica's acknowledgements, in its owner's cluster.
pub const REPLICA: &str = "keywheel-replica";

pub const KEYRING_TYPE: &str = "keywheel.dev/keyring";

/// What the kid of an imported key starts with, unless it has one of its own. The token library has a copy of this.
pub const IMPORTED_KID_PREFIX: &str = "imported-";

/// The name of the Secret that holds a policy's key ring.
pub fn keyring(policy: &str) -> String {
    format!("{policy}-keyring")
}

/// What the names of all of keywheel's Transit keys start with.
const TRANSIT_PREFIX: &str = "keywheel_";

/// What the names of a policy's Transit keys start with. No Kubernetes name has an underscore, so the start of one
/// policy's names is never the start of another's.
pub fn transit_prefix(namespace: &str, policy: &str) -> String {
    format!("{TRANSIT_PREFIX}{namespace}_{policy}_")
}

/// Whether `name` is `prefix` and a random word, and so can neither be another policy's nor leave its path in a URL.
pub fn is_transit_name(prefix: &str, name: &str) -> bool {
    let is_word = |word: &str| word.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
    name.strip_prefix(prefix).is_some_and(|word| (1..=64).contains(&word.len()) && is_word(word))
}

/// Whether `name` can be that of a Transit key of any policy, such as a replica's owner. The token library has a looser
/// check of its own, because it uses no other module.
pub fn is_any_transit_name(name: &str) -> bool {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let prefix = name.rfind('_').map_or("", |end| &name[..=end]);
    name.len() <= 256 && name.starts_with(TRANSIT_PREFIX) && name.bytes().all(is_safe) && is_transit_name(prefix, name)
}

pub mod label {
    /// Marks the operator's own objects, and is how others consent to a policy.
    pub const POLICY: &str = "keywheel.dev/policy";
    /// On a placeholder: the namespace of the policy that it subscribes to.
    pub const FROM: &str = "keywheel.dev/from";
    pub const RESTART: &str = "keywheel.dev/restart";
    /// On a placeholder Secret. "true" says that it is meant for a replica, but only `share.replicas` makes it one's.
    pub const REPLICA: &str = "keywheel.dev/replica";
}

pub mod annotation {
    pub const PREFIX: &str = "keywheel.dev/";

    pub const ROTATE: &str = "keywheel.dev/rotate";
    pub const FORCE_ROTATE: &str = "keywheel.dev/force-rotate";
    pub const REQUESTED_BY: &str = "keywheel.dev/requested-by";
    pub const REASON: &str = "keywheel.dev/reason";
    /// A new value says that `requested-by` and `reason` came with this request, though they read as before.
    pub const REQUEST_ID: &str = "keywheel.dev/request-id";

    /// A new value revokes every key that the ring has. The value is any word, then optionally a space and a time.
    pub const REVOKE_ALL: &str = "keywheel.dev/revoke-all";
    /// The start of the name of an annotation whose value is a JSON list like `spec.revoke`, and counts as part of that.
    pub const REVOCATION_PREFIX: &str = "keywheel.dev/revocation-";
    /// The two answers to a `KeyringConflict`. The condition's message gives their values.
    pub const KEEP_KEYRING: &str = "keywheel.dev/keep-keyring";
    pub const TAKE_KEYS: &str = "keywheel.dev/take-keys";
    /// Takes over what another installation made. `status.unclaimed` gives its value.
    pub const CLAIM: &str = "keywheel.dev/claim";

    /// Which ring an output was written from, for which policy, and which object it was written to.
    pub const STAMP: &str = "keywheel.dev/stamp";
    pub const REVISION: &str = "keywheel.dev/revision";
    pub const KEYS: &str = "keywheel.dev/keys";
    /// On the escrow: digests of what is in it, since the operator cannot decrypt it to see.
    pub const ESCROW: &str = "keywheel.dev/escrow";
    /// On the published ConfigMap of a policy with `publish.verify`: when each key may have signed.
    pub const SIGNING_TIMES: &str = "keywheel.dev/signing-times";
    /// On a replica's placeholder: what its outputs and pods hold. The replica writes it.
    pub const ACKNOWLEDGED: &str = "keywheel.dev/acknowledged";
    /// Which parts of an output are the operator's.
    pub const MANAGED: &str = "keywheel.dev/managed";

    /// On a pod. "true" says that the pod keeps nothing that it read once, when a container started.
    pub const RELOADS: &str = "keywheel.dev/reloads";

    /// On a pod, a workload or a policy. "true" says that a pod which reads just one key verifies no tokens with it.
    pub const SIGNS_ONLY: &str = "keywheel.dev/signs-only";

    /// On a pod. Any change to a pod makes its kubelet sync its volumes at once.
    pub const REFRESH: &str = "keywheel.dev/refresh";

    /// On a pod template, or on an Argo Rollout itself. Each policy has its own, since several may feed one workload.
    pub fn restart(namespace: &str, policy: &str) -> String {
        format!("{namespace}.restart.keywheel.dev/{policy}")
    }
}

pub mod entry {
    pub const KEYRING: &str = "keyring.json";
    /// Beside a ring that was rebuilt: the bytes of the damaged ring that it replaced.
    pub const DAMAGED_KEYRING: &str = "keyring.json.damaged";

    /// Beside the ring: the names of the Transit keys that the policy may have in Vault.
    pub const TRANSIT_NAMES: &str = "transit.json";
    /// Beside the ring: one that `keywheel restore` has left there, until the operator has taken it in.
    pub const RESTORE: &str = "restore.json";
    /// In a replica's placeholder: the owner's ring.
    pub const SNAPSHOT: &str = "replica.json";
    /// In the escrow.
    pub const ESCROW: &str = "keyring.age";
    /// It is not among the standard entries, because the first release let a template have this name.
    pub const CURRENT_TRANSIT: &str = "current.transit";
    pub const JWKS: &str = "jwks.json";
    pub const CURRENT_JWK: &str = "current.jwk";
    pub const CURRENT_KEY: &str = "current.key";
    pub const CURRENT_KID: &str = "current.kid";
    pub const CURRENT_PUB: &str = "current.pub";
    pub const ALGORITHM: &str = "algorithm";
    pub const TTL: &str = "ttl";
    pub const SECONDARY_KEY: &str = "secondary.key";
    pub const SECONDARY_KID: &str = "secondary.kid";

    /// The entries that no template may replace.
    pub const STANDARD: [&str; 9] =
        [JWKS, CURRENT_JWK, CURRENT_KEY, CURRENT_KID, CURRENT_PUB, ALGORITHM, TTL, SECONDARY_KEY, SECONDARY_KID];
}

pub mod condition {
    pub const READY: &str = "Ready";
    pub const STALLED: &str = "Stalled";
    pub const DEGRADED: &str = "Degraded";
    pub const ROTATION_PENDING: &str = "RotationPending";
}
