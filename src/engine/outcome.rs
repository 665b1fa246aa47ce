//! How a reconcile ended, what it changed, and when to look at the policy again.

use super::{Observed, State, Step, keyring::OpenedRing};
use crate::{
    api::reason::{Finding, Reason},
    resource::Meta,
    ring::{Record, Settings, UnixTime},
};

pub struct Outcome {
    /// The objects as the reconcile's own writes left them.
    pub observed: Observed,
    /// These changes were made, and should be reported, even if the reconcile then failed.
    pub changes: Changes,
    /// The last step, which found nothing more to change.
    pub result: Result<Step, Failure>,
}

#[derive(Clone, Debug)]
pub enum Failure {
    /// Something changed after it was read, or the caller stopped early. Another reconcile is all that is needed, so
    /// the user is not told.
    Interrupted,
    /// The ring cannot be opened or stored.
    Blocked(Finding),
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
}

#[derive(Clone)]
pub struct Notice {
    pub finding: Finding,
    /// The version of the object that was written, which tells this notice from a later one with the same words.
    pub resource_version: String,
}

impl Changes {
    /// Notes that a ring with these new `records` and `settings` has been stored in the place of `before`.
    pub(super) fn ring_stored(&mut self, before: OpenedRing, records: Vec<Record>, settings: &Settings) {
        for record in records.iter().filter(|record| record.action == Reason::KeyExpired) {
            let retired_at = || before.state()?.ring.find(record.kid.as_ref()?)?.1.retired_at(settings);
            self.retention_of_expired.push(retired_at().map(|at| (record.at.0 - at.0).max(0)));
        }
        let history = match before {
            OpenedRing::Absent => Vec::new(),
            OpenedRing::Stored(state) => state.ring.history,
            OpenedRing::Rebuilt(mut state) => {
                // The last record of a rebuilt ring says that it was rebuilt, which this reconcile did.
                self.records.extend(state.ring.history.pop());
                state.ring.history
            }
        };
        self.earlier_history.get_or_insert(history);
        self.records.extend(records);
    }

    pub(super) fn announce(&mut self, reason: Reason, what: &str, state: &State, written: &Meta) {
        let signer = state.ring.current.as_ref().map_or("no key", |key| &key.kid);
        let finding = reason.because(format!("{what}; {signer} signs"));
        self.notices.push(Notice { finding, resource_version: written.resource_version.clone() });
    }
}

impl Outcome {
    /// When the next thing falls due.
    pub fn wake(&self) -> Option<UnixTime> {
        self.result.as_ref().ok()?.upcoming.wake
    }

    /// Whether something is wrong that can come right without any watch seeing it, such as a failed request or a label
    /// that is missing. The policy must then be looked at again after a back-off.
    pub fn needs_retry(&self) -> bool {
        use Reason::{ConsentMissing, KeyringUnavailable, RolloutBlocked};
        let Ok(step) = &self.result else { return true };
        self.observed.outputs.iter().any(|output| output.failure.is_some())
            || step.findings.iter().any(|it| matches!(it.reason, ConsentMissing | KeyringUnavailable | RolloutBlocked))
    }
}
