//! What several commands need to know about a policy that they were given or have read.

use anyhow::Result;
use keywheel_api::{JwtSecretPolicy, JwtSecretPolicyStatus, validate::is_object_name};

pub const NO_OPERATOR: &str = "the operator seems not to be running, or not to watch this policy; look at: kubectl get \
                               pods -A -l app.kubernetes.io/name=keywheel";

/// Parses a POLICY argument, which may be as `kubectl get -o name` prints it.
pub fn policy_name(text: &str) -> Result<String, &'static str> {
    let kinds = ["jsp/", "jwtsecretpolicy/", "jwtsecretpolicy.keywheel.dev/"];
    let name = kinds.iter().find_map(|kind| text.strip_prefix(kind)).unwrap_or(text);
    is_object_name(name).then(|| name.into()).ok_or("a policy's name has only lower-case letters, digits, '-' and '.'")
}

/// A policy's status, which is empty until the operator has written one.
pub fn status_of(policy: &JwtSecretPolicy) -> JwtSecretPolicyStatus {
    policy.status.clone().unwrap_or_default()
}

/// Whether the status describes the present spec.
pub fn is_observed(policy: &JwtSecretPolicy) -> bool {
    has_observed(policy.status.as_ref().and_then(|status| status.observed_generation), policy.metadata.generation)
}

/// Whether a status's `observedGeneration` has reached `generation`. If it is absent, nothing has been observed yet.
pub fn has_observed(observed: Option<i64>, generation: Option<i64>) -> bool {
    generation.is_none_or(|generation| observed.is_some_and(|observed| observed >= generation))
}

/// For a command that would change the keys.
pub fn refuse_replica(policy: &JwtSecretPolicy) -> Result<()> {
    anyhow::ensure!(
        policy.spec.replica_of.is_none(),
        "{} is a replica, which takes no requests; run this in the owner's cluster, or if that is lost, fail over by \
         removing spec.replicaOf",
        kube::ResourceExt::name_any(policy)
    );
    Ok(())
}
