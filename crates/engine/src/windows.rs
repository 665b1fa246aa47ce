//! Holds restarts back until a maintenance window opens.
//!
//! The planner already leaves the keys alone outside the windows. But a workload is also restarted when an edit changes an
//! entry that it reads, when it is first labelled, and when one of its pods is stale. Such a restart is deferred by leaving
//! the ring's record of the workload as it was. Each later reconcile then finds the same need, until one may act on it.

use std::collections::BTreeMap;

use keywheel_api::reason::Reason;
use keywheel_ring::{Ring, UnixTime, WorkloadRecord};

use super::{Consumer, Observed, Step, pods::Survey, restart::Workloads};
use crate::resource::Id;

/// The workloads whose restart waits, each with the record that the restart would have given it.
pub(crate) type DeferredRestarts = BTreeMap<Id, WorkloadRecord>;

impl Observed {
    /// Takes out of `new` the restarts that `old` does not have, and that can wait. `is_urgent` says which cannot.
    pub(crate) fn defer_restarts(
        &self,
        (old, new): (&Workloads, &mut Workloads),
        ring: &Ring,
        now: UnixTime,
        is_urgent: impl Fn(&Consumer) -> bool,
    ) -> DeferredRestarts {
        let mut deferred = DeferredRestarts::new();
        // A revocation's successor signs only once every pod has it, so then no restart may wait.
        if self.policy.validated.is_open_at(now.agreed_with(self.server_now)) || ring.has_unfinished_revocation() {
            return deferred;
        }
        for consumer in &self.consumers {
            let key = consumer.id.key();
            let is_new = !consumer.is_restarting(old)
                && new.get(&key).and_then(|record| record.restart.as_ref()).is_some_and(|restart| !restart.begun);
            if is_new && !is_urgent(consumer) && !may_predate_a_revocation(consumer, old, ring) {
                deferred.extend(new.remove(&key).map(|record| (consumer.id.clone(), record)));
                new.extend(old.get(&key).map(|record| (key.clone(), record.clone())));
            }
        }
        deferred
    }
}

/// Whether a workload that has just been labelled may still have a revoked key. Its pods cannot show that, because an app
/// may keep what it once read from a mounted file.
fn may_predate_a_revocation(consumer: &Consumer, records: &Workloads, ring: &Ring) -> bool {
    let started = consumer.last_restart(records).map(UnixTime::from).max(consumer.workload.metadata.creation_timestamp);
    !records.contains_key(&consumer.id.key())
        && ring.history().iter().any(|record| record.action == Reason::KeyRevoked && Some(record.at) >= started)
}

/// Whether a pod of `consumer` accepts a removed key, may be refusing valid tokens, or will have its own refused when
/// `maxHold` ends its key's hold.
pub(crate) fn breaks_a_promise(consumer: &Consumer, survey: &Survey, ring: &Ring) -> bool {
    let groups = survey.groups.values().filter(|group| group.labelled.as_ref() == Some(&consumer.id));
    groups.map(|group| &group.verdict).any(|verdict| {
        !verdict.removed.is_empty()
            || verdict.unknown
            || verdict.lacks_current.is_some()
            || (verdict.retired_signer.is_some() && ring.settings().max_hold.is_some())
    })
}

/// Whether `planned` has other kids than `stored`, or another signer. The planner has then found that this cannot wait.
pub(crate) fn changes_keys(stored: Option<&Ring>, planned: &Ring) -> bool {
    stored.is_none_or(|stored| stored.accepted_kids().ne(planned.accepted_kids()))
}

impl Step {
    /// Lists the deferred restarts in the status, and wakes the policy when the window opens.
    pub(crate) fn report_deferred_restarts(&mut self, deferred: &DeferredRestarts, now: UnixTime) {
        let upcoming = &mut self.upcoming;
        upcoming.deferred.extend(deferred.keys().map(|id| format!("the restart of {id}")));
        // The API server's clock may have yet to reach a time that this machine's has.
        let opens_at = upcoming.next_window.filter(|_| !deferred.is_empty()).map(|at| at.max(now + 1));
        upcoming.wake_by(opens_at);
    }
}
