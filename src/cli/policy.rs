//! What several commands need to know about a policy, and how they wait for the operator to act on it.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use keywheel_api::{JwtSecretPolicy, JwtSecretPolicyStatus, validate::is_object_name};
use keywheel_plumbing::jittered;

use super::screen::span;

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
    ensure!(
        policy.spec.replica_of.is_none(),
        "{} is a replica, which takes no requests; run this in the owner's cluster, or if that is lost, fail over by \
         removing spec.replicaOf",
        kube::ResourceExt::name_any(policy)
    );
    Ok(())
}

/// A wait for the operator to carry out a request.
pub struct Patience {
    pub start: Instant,
    seconds: u64,
}

impl Patience {
    pub fn new(seconds: u32) -> Self {
        Self { start: Instant::now(), seconds: seconds.into() }
    }

    /// Fails once the time is up. `blocker` is what the request is waiting for.
    pub fn check(&self, blocker: &str) -> Result<()> {
        let is_in_time = self.start.elapsed().as_secs() < self.seconds;
        ensure!(is_in_time, "not done after {}, though the request stands: {blocker}", span(self.seconds));
        Ok(())
    }

    /// Sleeps until the next poll. Polls come less often as the wait goes on.
    pub async fn pause(&self) {
        let pause = (self.start.elapsed() / 10).clamp(Duration::from_millis(50), Duration::from_secs(1));
        tokio::time::sleep(jittered(pause)).await;
    }
}
