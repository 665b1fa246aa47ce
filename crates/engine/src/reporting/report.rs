//! What to tell the user about a reconcile: the policy's status and its gauges.

use jiff::Timestamp;
use keywheel_api::{
    JwtSecretPolicyStatus, ReplicaStatus,
    reason::{Finding, Reason},
};
use keywheel_ring::{Origin, UnixTime};

use super::status::{conditions, key_status};
use crate::resource::{Policy, with_short_history};
use crate::{Failure, Observed, Outcome, Step};

pub struct Report {
    pub status: JwtSecretPolicyStatus,
    findings: Vec<Finding>,
    /// Absent if the keys are unknown. The status then keeps what it last said of them.
    pub gauges: Option<Gauges>,
}

/// One policy's metrics.
#[derive(Clone, Debug, Default)]
pub struct Gauges {
    pub accepted_keys: Option<u32>,
    /// Keys that the ring no longer accepts and that an output still has.
    pub overdue_keys: u32,
    pub rotated_at: Option<UnixTime>,
    pub rotation_due_at: Option<UnixTime>,
    pub next_expiry_at: Option<UnixTime>,
    pub keys_lost_at: Option<UnixTime>,
    /// When the oldest hold on a key's retention began.
    pub held_since: Option<UnixTime>,
    /// Workloads and pods that are behind the ring.
    pub stale_consumers: u32,
    /// Each replica's placeholder as `namespace/name`, with since when it has been behind.
    pub replicas: Vec<(String, Option<UnixTime>)>,
}

impl Outcome {
    /// There is nothing to report if the reconcile was interrupted, or while the policy's first keys are being made.
    pub fn report(&self, now: Timestamp) -> Option<Report> {
        let Observed { policy, outputs, .. } = &*self.observed;
        let (findings, step) = match &self.result {
            Err(Failure::Interrupted { .. }) => return None,
            Ok(Step { state: None, keys_needed: Some(_), findings, .. }) if !findings.iter().any(delays_keys) => {
                return None;
            }
            Err(Failure::Blocked { finding, .. }) => (vec![finding.clone()], None),
            Ok(step) => (step.findings.clone(), Some(step)),
        };
        let known = step.and_then(|step| Some((step, step.state.as_ref()?)));
        let mut status = match known {
            Some((step, state)) => JwtSecretPolicyStatus {
                holders: step.holders.clone(),
                replicas: step.replicas.clone(),
                unclaimed: step.unclaimed.clone(),
                pods_unseen: step.pods_unseen,
                observed_revoke_all: policy.validated.revoke_all().map(|(value, _)| value.clone()),
                ..key_status(&state.ring, &step.upcoming, outputs.secret.id.name())
            },
            None => policy.status.clone(),
        };
        let delivered = known.is_some_and(|(_, state)| outputs.secret.is_up_to_date(&state.rendered));
        let waiting = step.and_then(|step| step.upcoming.waiting.as_ref());
        status.conditions = conditions(&findings, waiting, delivered, &policy.status, policy.meta.generation, now);
        status.observed_generation = policy.meta.generation;
        Some(Report { status, findings, gauges: step.and_then(gauges) })
    }
}

impl Report {
    /// Whether the status needs to be written.
    pub fn differs_from(&self, policy: &Policy) -> bool {
        with_short_history(self.status.clone()) != policy.status
    }

    /// The findings that this status shows and the policy's present one does not. Each gets an Event.
    pub fn new_findings<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = &'a Finding> {
        let shows = |status: &JwtSecretPolicyStatus, finding: &Finding| {
            status.conditions.iter().any(|condition| condition.message.contains(&finding.message))
        };
        self.findings.iter().filter(move |it| shows(&self.status, it) && !shows(&policy.status, it))
    }
}

fn delays_keys(finding: &Finding) -> bool {
    matches!(finding.reason, Reason::TransitUnavailable | Reason::KeyringUnavailable)
}

fn gauges(step: &Step) -> Option<Gauges> {
    let ring = &step.state.as_ref()?.ring;
    let last_loss = ring.history().iter().rfind(|record| record.action == Reason::KeysLost).map(|record| record.at);
    let lag =
        |it: &ReplicaStatus| (format!("{}/{}", it.namespace, it.name), it.behind_since.as_ref().map(|at| at.0.into()));
    Some(Gauges {
        replicas: step.replicas.iter().map(lag).collect(),
        accepted_keys: ring.accepted_count().try_into().ok(),
        overdue_keys: step.overdue_keys.try_into().unwrap_or(u32::MAX),
        rotated_at: Some(ring.rotated_at()),
        rotation_due_at: step.upcoming.due,
        next_expiry_at: ring.accepted().filter_map(|(state, key)| ring.deadline(state, key)).min(),
        keys_lost_at: (ring.origin() == Origin::Replacement).then_some(ring.created_at()).max(last_loss),
        held_since: ring.oldest_hold().map(|(_, since)| since),
        stale_consumers: step.stale_consumers.try_into().unwrap_or(u32::MAX),
    })
}
