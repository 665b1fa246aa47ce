//! Backs off from another controller that keeps undoing the operator's writes.
//!
//! Each repair makes such a rival write again, so two controllers can go on as fast as the API server answers. After a few
//! repairs of one object in a row, the policy is Degraded, and each further repair is followed by a longer pause. A
//! deadline, an edit of the policy or a request ends the pause at once, so no change of keys waits for it.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use jiff::Timestamp;
use keywheel_api::reason::{Finding, Reason, clip};
use keywheel_engine::{
    NextLook, Observed, Outcome, Rewrite,
    resource::{Id, Meta},
};
use keywheel_plumbing::{Backoff, Shared};
use keywheel_ring::UnixTime;
use tokio::time::Instant;

use super::{Requeue, Trigger, Work};

/// This many repairs in a row are no accident.
const CONTESTED_AFTER: u32 = 4;
const PAUSE: Backoff = Backoff { first: Duration::from_secs(2), max: Duration::from_secs(30) };
/// An object's repairs are forgotten once it has needed none for this long, not counting a pause.
const CALM: Duration = Duration::from_secs(15);
/// The change that causes a conflict also starts the next reconcile, which would skip the queue's own back-off. After this
/// many conflicts in a row, a reconcile waits before it starts.
const SLOW_AFTER_CONFLICTS: u32 = 3;
const AFTER_CONFLICT: Backoff = Backoff { first: Duration::from_millis(50), max: Duration::from_millis(500) };

#[derive(Default)]
pub struct Rivals {
    contests: Shared<HashMap<Id, Contest>>,
    /// For each policy, how many reconciles in a row have ended in a conflict.
    conflicts: Shared<HashMap<Id, u32>>,
}

/// The objects of one policy that have been repaired lately.
#[derive(Default)]
struct Contest {
    objects: BTreeMap<Id, Repairs>,
    /// Absent if the last reconcile left a change of keys undelivered, which must not wait.
    settled: Option<Settled>,
}

struct Repairs {
    last: Rewrite,
    count: u32,
    paused_until: Instant,
}

/// The policy as the last reconcile saw it, and its next deadline.
struct Settled {
    policy: Meta,
    wake: Option<UnixTime>,
}

impl Rivals {
    /// Waits a moment if the policy's writes keep conflicting.
    pub async fn pace(&self, work: &Work) {
        let conflicts = self.conflicts.lock().get(&work.policy).and_then(|it| it.checked_sub(SLOW_AFTER_CONFLICTS));
        if let Some(conflicts) = conflicts.filter(|_| !work.has(Trigger::Urgent)) {
            tokio::time::sleep(AFTER_CONFLICT.delay(conflicts)).await;
        }
    }

    /// What to do instead of a reconcile, if the policy is in a pause and has nothing new to deliver.
    pub fn pause(&self, work: &Work, policy: &Meta) -> Option<Requeue> {
        let contests = self.contests.lock();
        let Contest { objects, settled } = contests.get(&work.policy)?;
        let Settled { policy: seen, wake } = settled.as_ref()?;
        let is_paused = objects.values().any(|it| it.last.is_trusted && it.paused_until > Instant::now())
            && (&seen.uid, seen.generation, &seen.annotations) == (&policy.uid, policy.generation, &policy.annotations)
            && wake.is_none_or(|at| at.timestamp() > Timestamp::now())
            && !work.has(Trigger::Urgent);
        let look = work.has(Trigger::Look).then_some(NextLook::AfterBackoff);
        is_paused.then_some(Requeue { at: *wake, retry: false, look })
    }

    /// Tells the engine which objects are contested. Anyone may be able to make an output that is not trusted, so a rival
    /// there pauses only that output, and is not reported on the policy.
    pub fn mark(&self, observed: &mut Observed) {
        let contests = self.contests.lock();
        let objects = contests.get(&observed.policy.id).into_iter().flat_map(|contest| contest.objects.values());
        for repairs in objects.filter(|it| it.is_contested()) {
            if let Some(output) = observed.outputs.find_mut(&repairs.last.id) {
                output.contest(!repairs.last.is_trusted && repairs.paused_until > Instant::now());
            }
            observed.findings.extend(repairs.last.is_trusted.then(|| finding(&repairs.last)));
        }
    }

    /// Counts the repairs that a reconcile has made.
    pub fn record(&self, outcome: &Outcome) {
        let (policy, rewrites, now) = (&outcome.observed.policy, &outcome.changes.rewrites, Instant::now());
        let mut contests = self.contests.lock();
        if !rewrites.is_empty() {
            contests.retain(|_, contest| contest.goes_on(now));
            contests.entry(policy.id.clone()).or_default();
        }
        let Some(contest) = contests.get_mut(&policy.id) else { return };
        for rewrite in rewrites {
            let earlier = contest.objects.remove(&rewrite.id);
            let count = earlier.as_ref().map_or(0, |it| it.count);
            let manager = rewrite.manager.clone().or(earlier.and_then(|it| it.last.manager));
            // The first pause follows the first reconcile that reported the rival.
            let pause = count.checked_sub(CONTESTED_AFTER).map_or(Duration::ZERO, |pauses| PAUSE.delay(pauses));
            let last = Rewrite { manager, ..rewrite.clone() };
            contest.objects.insert(rewrite.id.clone(), Repairs { last, count: count + 1, paused_until: now + pause });
        }
        let is_settled = outcome.result.is_ok() && (outcome.changes.records.is_empty() || !outcome.needs_retry());
        contest.settled = is_settled.then(|| Settled { policy: policy.meta.clone(), wake: outcome.wake() });
    }

    /// Notes how a reconcile ended, and brings `requeue` forward to when a pause or a contest ends.
    pub fn finish(&self, policy: &Id, had_conflict: bool, requeue: &mut Requeue) {
        if had_conflict {
            *self.conflicts.lock().entry(policy.clone()).or_default() += 1;
        } else {
            self.conflicts.lock().remove(policy);
        }
        let (mut contests, now) = (self.contests.lock(), Instant::now());
        let Some(contest) = contests.get_mut(policy) else { return };
        // A contest may have ended during the reconcile that reported it, so an end that has just passed counts too.
        let contested = contest.objects.values().filter(|repairs| repairs.count >= CONTESTED_AFTER);
        let ends = contested.map(|repairs| repairs.paused_until).map(|end| if end > now { end } else { end + CALM });
        if let Some(end) = ends.min() {
            let end = UnixTime::after(Timestamp::now() + end.saturating_duration_since(now));
            requeue.at = Some(requeue.at.map_or(end, |at| at.min(end)));
        }
        if !contest.goes_on(now) {
            contests.remove(policy);
        }
    }
}

impl Contest {
    /// Forgets the objects that have been calm for long enough, and returns whether any is left.
    fn goes_on(&mut self, now: Instant) -> bool {
        self.objects.retain(|_, repairs| now < repairs.paused_until + CALM);
        !self.objects.is_empty()
    }
}

impl Repairs {
    fn is_contested(&self) -> bool {
        self.count >= CONTESTED_AFTER && Instant::now() < self.paused_until + CALM
    }
}

fn finding(Rewrite { id, manager, .. }: &Rewrite) -> Finding {
    let who = match manager {
        Some(manager) => format!("the field manager {:?}", clip(manager, 128)),
        // The API server records who sets a field, but not who removes one.
        None => "another writer, whom only the API server's audit log names,".into(),
    };
    Reason::RivalWriter.because(format!(
        "{who} keeps undoing the operator's writes to {id}, so it may have old or revoked keys between repairs, which \
         are now up to {}s apart; stop that writer from managing it",
        PAUSE.max.as_secs()
    ))
}
