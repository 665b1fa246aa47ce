//! How long a reconcile may wait for pods and for other namespaces, which must never delay the policy's own deadlines.

use jiff::{SignedDuration, Timestamp};
use keywheel_api::reason::Reason;
use keywheel_ring::{Retirement, UnixTime};

use super::{Phase, Reconciler};
use crate::{TimeLimit, writes::Stage};

/// Actions get at least this long, however near the next deadline is.
const MIN_TIME_LIMIT: SignedDuration = SignedDuration::from_millis(500);
/// How long the report of a revocation waits for outputs that cannot change its result.
const OTHER_OUTPUTS_TIME_LIMIT: SignedDuration = SignedDuration::from_secs(2);

impl Reconciler {
    /// How long the caller may wait for the actions that it was last given.
    pub fn time_limit(&self, now: Timestamp) -> TimeLimit {
        let Some(ring) = self.state().map(|state| &state.ring) else { return TimeLimit::None };
        let next = |times: &mut dyn Iterator<Item = UnixTime>| {
            times.map(UnixTime::timestamp).filter(|at| *at > self.started).min()
        };
        let limit = match self.phase {
            Phase::AwaitPods => next(&mut ring.accepted_keys().filter_map(|key| key.revoked_at())),
            Phase::Deliver { done: Some(Stage::NamedSubscribers | Stage::AwaitedRestarts), .. } => {
                let ending = ring.accepted().filter(|(_, key)| {
                    key.revoked_at().is_some() || key.retirement().is_some_and(Retirement::is_confirmed)
                });
                next(&mut ending.filter_map(|(state, key)| ring.deadline(state, key)))
            }
            Phase::Deliver { done: Some(Stage::OtherOutputs | Stage::OtherRestarts), .. } => {
                let has_revoked = self.changes.records.iter().any(|record| record.action == Reason::KeyRevoked);
                let reported_by = has_revoked.then(|| now + OTHER_OUTPUTS_TIME_LIMIT);
                next(&mut self.wake.into_iter()).into_iter().chain(reported_by).min()
            }
            _ => return TimeLimit::None,
        };
        TimeLimit::Until(limit.map(|at| at.max(now + MIN_TIME_LIMIT)))
    }

    /// Gives up the actions that are still unanswered when their time limit has passed.
    pub fn give_up(&mut self, now: Timestamp) {
        if !matches!(self.phase, Phase::Deliver { done: Some(Stage::OtherOutputs | Stage::OtherRestarts), .. }) {
            self.wake = Some(now.into());
            return self.interrupt();
        }
        // Nothing waits for these, so the reconcile goes on without them.
        let Some(state) = self.ring.state() else { return };
        for output in self.observed.outputs.others.iter_mut().filter(|output| Stage::of(output) == Stage::OtherOutputs)
        {
            output.is_postponed |= !output.is_up_to_date(&state.rendered);
        }
    }
}
