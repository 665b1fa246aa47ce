//! How a reconcile ended, what it changed, and when to look at the policy again.

use keywheel_api::reason::{Finding, Reason};
use keywheel_ring::{Origin, Record, UnixTime};

use crate::resource::{Id, Meta};
use crate::{Observed, State, Step, storage::keyring::OpenedRing};

pub struct Outcome {
    /// The objects as the reconcile's own writes left them.
    pub observed: Box<Observed>,
    /// These changes were made, and should be reported, even if the reconcile then failed.
    pub changes: Changes,
    /// The last step, which found nothing more to change.
    pub result: Result<Step, Failure>,
}

#[derive(Clone, Debug)]
pub enum Failure {
    /// Something changed after it was read, or the caller stopped early. Another reconcile is all that is needed, so
    /// the user is not told.
    Interrupted { wake: Option<UnixTime> },
    /// The ring cannot be opened or stored.
    Blocked { finding: Finding, wake: Option<UnixTime> },
}

impl From<Finding> for Failure {
    fn from(finding: Finding) -> Self {
        Self::Blocked { finding, wake: None }
    }
}

/// When to look at the pods again. They are not watched, so nothing else would show that one has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextLook {
    /// The outputs have just changed. A pod may have started meanwhile, and a kubelet takes a moment to report a start.
    Soon,
    /// Something is waiting for a pod or for a workload that is not watched, or names a pod.
    AfterBackoff,
    /// The policy is a replica. It is not asked before its owner rotates, so what it has said of its pods must stay fresh.
    Routine,
}

#[derive(Clone, Default)]
pub struct Changes {
    /// The ring's history from before this reconcile. An operator that crashed may not have reported all of it.
    pub earlier_history: Option<Vec<Record>>,
    /// What this reconcile added to the history.
    pub records: Vec<Record>,
    /// Repairs and restarts, which are not part of the ring's history.
    pub notices: Vec<Notice>,
    /// For each key that expired, how many seconds it was accepted for after it stopped signing, if that is known.
    pub retention_of_expired: Vec<Option<i64>>,
    /// Running pods may now be behind the outputs.
    pub outputs_changed: bool,
    pub rewrites: Vec<Rewrite>,
    /// Something was put off, and nothing but another reconcile will take it up.
    pub(crate) needs_retry: bool,
}

/// A write that put back what somebody else had changed.
#[derive(Clone)]
pub struct Rewrite {
    pub id: Id,
    /// The field manager of that change, if the object showed one.
    pub manager: Option<String>,
    /// The policy's owner chose this object. Otherwise anyone may have made it.
    pub is_trusted: bool,
}

#[derive(Clone)]
pub struct Notice {
    pub finding: Finding,
    /// The version of the object that was written, which tells this notice from a later one with the same words.
    pub resource_version: String,
}

impl Changes {
    /// Notes that the ring `after`, with these new `records`, has been stored in the place of `before`.
    pub(crate) fn ring_stored(&mut self, before: OpenedRing, records: Vec<Record>, after: &State) {
        let settings = after.ring.settings();
        self.outputs_changed |= match before.state() {
            Some(before) => before.rendered.entries != after.rendered.entries,
            None => after.ring.origin() != Origin::Generated,
        };
        for record in records.iter().filter(|record| record.action == Reason::KeyExpired) {
            let retired_at = || before.state()?.ring.find(record.kid.as_ref()?)?.1.retired_at(settings);
            self.retention_of_expired.push(retired_at().map(|at| (record.at.0 - at.0).max(0)));
        }
        let history = match before {
            OpenedRing::Absent => Vec::new(),
            OpenedRing::Stored(state) => state.ring.into_history(),
            OpenedRing::Unsaved { state, new_records, .. } => {
                let mut history = state.ring.into_history();
                self.records.extend(history.drain(history.len().saturating_sub(new_records)..));
                history
            }
        };
        self.earlier_history.get_or_insert(history);
        self.records.extend(records);
    }

    pub(crate) fn announce(&mut self, reason: Reason, what: &str, state: &State, written: &Meta) {
        let signer = state.ring.current().map_or("no key", |key| key.kid());
        let finding = reason.because(format!("{what}; {signer} signs"));
        self.notices.push(Notice { finding, resource_version: written.resource_version.clone() });
    }
}

impl Outcome {
    /// When the next thing falls due.
    pub fn wake(&self) -> Option<UnixTime> {
        match &self.result {
            Ok(step) => step.upcoming.wake,
            Err(Failure::Interrupted { wake } | Failure::Blocked { wake, .. }) => *wake,
        }
    }

    /// What a replica should tell its owner now. `serve` goes by the status, so nothing is delivered to it without that.
    pub fn acknowledgement(&self, status_is_written: bool) -> Option<&str> {
        if self.observed.policy.validated.serves_keys() && !status_is_written {
            return None;
        }
        self.result.as_ref().ok()?.acknowledgement.as_deref()
    }

    pub fn next_look(&self) -> Option<NextLook> {
        let is_about_pods =
            |finding: &Finding| matches!(finding.reason, Reason::PodsUnavailable | Reason::WaitingForPods);
        let is_waiting = |step: &Step| {
            step.holders.iter().any(|holder| !holder.wildcard && !holder.is_replica())
                || step.state.as_ref().is_some_and(|state| self.observed.has_unwatched_restart(&state.ring))
                || step.findings.iter().chain(&step.upcoming.waiting).any(is_about_pods)
                || step.waits_for_slots()
        };
        if self.changes.outputs_changed {
            return Some(NextLook::Soon);
        }
        match &self.result {
            Ok(step) if is_waiting(step) => Some(NextLook::AfterBackoff),
            Ok(step) if self.observed.policy.validated.is_replica() && !step.pods_unseen => Some(NextLook::Routine),
            _ => None,
        }
    }

    /// Whether something is wrong that can come right without any watch seeing it, such as a failed request or a label
    /// that is missing. The policy must then be looked at again after a back-off.
    pub fn needs_retry(&self) -> bool {
        use Reason::{ConsentMissing, KeyringUnavailable, MetadataRefused, RolloutBlocked};
        let Ok(step) = &self.result else { return true };
        let may_pass = [ConsentMissing, KeyringUnavailable, MetadataRefused, RolloutBlocked];
        self.changes.needs_retry
            || self.observed.outputs.iter().any(|output| output.failure.is_some() || output.is_postponed)
            || step.findings.iter().any(|finding| may_pass.contains(&finding.reason))
    }
}
