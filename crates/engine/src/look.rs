//! When the pods are looked at. Listing them is costly, so it is done only at the moments when they can matter.

use std::collections::BTreeMap;

use keywheel_api::reason::Reason;
use keywheel_ring::{Record, Ring};

use super::{Action, Observed, PODS_UNAVAILABLE, Step};
use crate::resource::Id;

impl Observed {
    /// Whether `step`, which was planned from `ring` without the pods, should be planned again with them.
    pub(crate) fn wants_look(&self, ring: &Ring, step: &Step) -> bool {
        let Some(planned) = step.state.as_ref().map(|state| &state.ring) else { return false };
        step.needs_pods
            || self.look_is_due
            || self.owes_acknowledgement(step)
            || self.policy.status.holders.iter().any(|holder| !holder.is_output() && !holder.is_replica())
            || self.policy.status.conditions.iter().any(|condition| condition.message.contains(PODS_UNAVAILABLE))
            || self.restarts_need_pods(ring)
            // A workload has just been labelled.
            || planned.workloads().keys().any(|key| !ring.workloads().contains_key(key))
            // An output has just become right again.
            || planned.gaps().iter().any(|gap| gap.until.is_some() && !ring.gaps().contains(gap))
    }

    /// Whether the status is behind `ring`. The reconcile that changed the ring may then have ended before its look.
    pub(crate) fn may_have_missed_a_look(&self, ring: &Ring) -> bool {
        ring.history().last().map(Record::entry).as_ref() != self.policy.status.history.last()
    }

    /// One list for each namespace that rotation waits for.
    pub(crate) fn pod_lists(&self, after_write: bool) -> Vec<Action> {
        let mut by_namespace = BTreeMap::<&str, Vec<Id>>::new();
        for output in self.outputs.awaited().filter(|output| output.refusal.is_none()) {
            by_namespace.entry(output.id.namespace()).or_default().push(output.id.clone());
        }
        by_namespace.into_values().map(|outputs| Action::ListPods { outputs, after_write }).collect()
    }
}

/// Whether a step that was planned without the pods has carried out a revocation or a forced rotation. Those are the only
/// ways in which such a step can change the signing key, and no pod may delay them.
pub(crate) fn is_urgent(step: &Step) -> bool {
    let is_urgent = |record: &Record| {
        matches!(record.action, Reason::KeyRevoked | Reason::RevocationScheduled | Reason::KeyRotated)
    };
    step.records.iter().any(is_urgent)
}
