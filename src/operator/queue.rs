//! Which policy to work on next.
//!
//! kube's `Controller` is not used because deadlines need two things that it lacks: timers on the wall clock, and
//! lanes. Deadlines and edits take turns, so that thousands of one cannot hold up the other, and both overtake new policies.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use tokio::{sync::Notify, task::JoinSet, time::Instant};

use super::{
    Context, Shared,
    id::Id,
    reconcile::{Outcome, reconcile},
};
use crate::ring::UnixTime;

/// Sleeps run on the monotonic clock, so this is how late a jump of the wall clock is noticed.
const MAX_SLEEP: Duration = Duration::from_secs(1);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(50);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(15);
/// How long work in hand may take to finish at shutdown. Cutting it off is safe, as any crash is.
const GRACE: Duration = Duration::from_secs(3);

/// Why a policy needs a look, from least to most pressing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trigger {
    /// It has no keys yet, so nothing of it can be late.
    Backlog,
    /// Something in the cache changed, or the operator has just started.
    Change,
    /// The cache cannot tell: a time has come, a retry is due, or something has gone.
    Check,
}

#[derive(Default)]
pub struct Queue {
    state: Shared<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    slots: HashMap<Id, Slot>,
    /// One for each cue. An id whose slot has no cue, or is running, is skipped.
    lanes: [VecDeque<Id>; 3],
    /// Whether the last one taken was a change.
    took_change: bool,
    wakes: BTreeSet<(UnixTime, Id)>,
    retries: BTreeSet<(Instant, Id)>,
}

#[derive(Default)]
struct Slot {
    trigger: Option<Trigger>,
    /// The cues that it has had since it was last taken.
    queued: [bool; 3],
    running: bool,
    failures: u32,
    wake: Option<UnixTime>,
    retry: Option<Instant>,
}

impl Queue {
    pub fn push(&self, id: Id, trigger: Trigger) {
        self.state.lock().push(id, trigger);
        self.changed.notify_one();
    }
}

impl State {
    fn push(&mut self, id: Id, trigger: Trigger) {
        let slot = self.slots.entry(id.clone()).or_default();
        // It may wait in two lanes: a revocation must not be stuck behind its own policy's deadline.
        let is_new = !std::mem::replace(&mut slot.queued[trigger as usize], true);
        if is_new && !slot.running {
            self.lanes[trigger as usize].push_back(id);
        }
        slot.trigger = slot.trigger.max(Some(trigger));
    }

    fn pop(&mut self) -> Option<(Id, Trigger)> {
        loop {
            let turns =
                if self.took_change { [Trigger::Check, Trigger::Change] } else { [Trigger::Change, Trigger::Check] };
            let mut lanes = turns.into_iter().chain([Trigger::Backlog]);
            let (lane, id) = lanes.find_map(|lane| Some((lane, self.lanes[lane as usize].pop_front()?)))?;
            let Some(slot) = self.slots.get_mut(&id).filter(|slot| !slot.running) else { continue };
            if let Some(trigger) = slot.trigger.take() {
                (slot.running, slot.queued, self.took_change) = (true, [false; 3], lane == Trigger::Change);
                return Some((id, trigger));
            }
        }
    }

    fn finish(&mut self, id: Id, outcome: Outcome) {
        let Some(old) = self.slots.remove(&id) else { return };
        old.wake.map(|at| self.wakes.remove(&(at, id.clone())));
        old.retry.map(|at| self.retries.remove(&(at, id.clone())));

        let backoff = FIRST_RETRY_DELAY.saturating_mul(1 << old.failures.min(16)).min(MAX_RETRY_DELAY);
        let retry = outcome.retry.then(|| Instant::now() + backoff.mul_f32(rand::random_range(0.5..1.0)));
        self.wakes.extend(outcome.wake.map(|at| (at, id.clone())));
        self.retries.extend(retry.map(|at| (at, id.clone())));
        if outcome.wake.is_some() || outcome.retry {
            let failures = if outcome.retry { old.failures.saturating_add(1) } else { 0 };
            self.slots.insert(id.clone(), Slot { failures, wake: outcome.wake, retry, ..Slot::default() });
        }
        if let Some(trigger) = old.trigger {
            self.push(id, trigger);
        }
    }

    /// Queues what has come due, and returns how long it is until more will.
    fn ring_timers(&mut self) -> Duration {
        let (now, instant) = (Timestamp::now(), Instant::now());
        while let Some((_, id)) = self.wakes.first().filter(|(at, _)| at.timestamp() <= now).cloned() {
            self.wakes.pop_first();
            self.push(id, Trigger::Check);
        }
        while let Some((_, id)) = self.retries.first().filter(|(at, _)| *at <= instant).cloned() {
            self.retries.pop_first();
            self.push(id, Trigger::Check);
        }
        let wake = self.wakes.first().map(|(at, _)| at.timestamp().duration_since(now).unsigned_abs());
        let retry = self.retries.first().map(|(at, _)| *at - instant);
        wake.into_iter().chain(retry).fold(MAX_SLEEP, Duration::min)
    }
}

/// Reconciles policies as they come up, each by one task at a time, until `stop`.
pub async fn dispatch(context: &Arc<Context>, stop: impl Future<Output = ()>) {
    let queue = &context.queue;
    let mut stop = std::pin::pin!(stop);
    let mut tasks = JoinSet::new();
    loop {
        let sleep = {
            let mut state = queue.state.lock();
            let sleep = state.ring_timers();
            while tasks.len() < context.options.concurrency.get()
                && let Some((id, trigger)) = state.pop()
            {
                let context = context.clone();
                tasks.spawn(async move { (reconcile(&context, &id, trigger).await, id) });
            }
            sleep
        };
        tokio::select! {
            Some(finished) = tasks.join_next() => match finished {
                Ok((outcome, id)) => queue.state.lock().finish(id, outcome),
                // Its policy would never be queued again.
                Err(error) => std::panic::resume_unwind(error.into_panic()),
            },
            () = queue.changed.notified() => {}
            () = tokio::time::sleep(sleep) => {}
            () = &mut stop => break,
        }
    }
    tracing::info!("shutting down");
    let _ = tokio::time::timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::operator::id::Kind;

    fn order(pushes: &[(&str, Trigger)]) -> String {
        let mut state = State::default();
        pushes.iter().for_each(|(name, trigger)| state.push(Id::new(Kind::Policy, "test", name), *trigger));
        std::iter::from_fn(|| state.pop()).map(|(id, _)| id.name().to_owned()).collect()
    }

    #[test]
    fn edits_and_deadlines_take_turns_ahead_of_new_policies() {
        use Trigger::{Backlog, Change, Check};
        assert_eq!(order(&[("n", Backlog), ("a", Change), ("b", Change), ("c", Change), ("1", Check)]), "a1bcn");
        assert_eq!(order(&[("1", Check), ("2", Check), ("3", Check), ("3", Change), ("3", Change)]), "312");
    }
}
