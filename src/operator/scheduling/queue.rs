//! Which policy to reconcile next.
//!
//! kube's `Controller` is not used, because deadlines need two things that it lacks. One is timers on the wall clock. The
//! other is priorities: deadlines and edits take turns, so that thousands of one cannot hold up the other, and both
//! overtake new policies.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    time::Duration,
};

use jiff::Timestamp;
use tokio::{sync::Notify, task::JoinSet, time::Instant};

use crate::{operator::shared::Shared, process::Backoff, resource::Id, ring::UnixTime};

/// Sleeps run on the monotonic clock, so this is how late a jump of the wall clock can be noticed.
const MAX_SLEEP: Duration = Duration::from_secs(1);
const RETRY: Backoff = Backoff { first: Duration::from_millis(50), max: Duration::from_secs(15) };
/// How long running reconciles may take to finish at shutdown. Cutting one off is safe, as any crash is.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);

/// Why a policy is queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// It has no keys yet, so none of them can be late.
    NewPolicy,
    /// One of its objects changed, or the operator has just started. The cache may show that there is nothing to do.
    Change,
    /// A deadline has come, a retry is due, or an object has been deleted. Only the API server can say what to do.
    Recheck,
}

/// When to reconcile a policy again, if nothing changes before then.
#[derive(Clone, Copy, Debug, Default)]
pub struct Requeue {
    pub at: Option<UnixTime>,
    /// Whether to try again after a back-off as well.
    pub retry: bool,
}

/// One value for each trigger.
#[derive(Default)]
struct ByTrigger<T> {
    new_policy: T,
    change: T,
    recheck: T,
}

impl<T> ByTrigger<T> {
    fn get_mut(&mut self, trigger: Trigger) -> &mut T {
        match trigger {
            Trigger::NewPolicy => &mut self.new_policy,
            Trigger::Change => &mut self.change,
            Trigger::Recheck => &mut self.recheck,
        }
    }
}

impl ByTrigger<bool> {
    /// One reconcile answers every trigger that is set, so it must do as much as the most demanding one asks.
    fn most_demanding(&self) -> Option<Trigger> {
        let triggers =
            [(self.recheck, Trigger::Recheck), (self.change, Trigger::Change), (self.new_policy, Trigger::NewPolicy)];
        triggers.into_iter().find_map(|(is_set, trigger)| is_set.then_some(trigger))
    }
}

#[derive(Default)]
pub struct Queue {
    state: Shared<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    entries: HashMap<Id, Entry>,
    /// A policy may wait in several lanes. Once it is taken from one, its places in the others are skipped.
    lanes: ByTrigger<VecDeque<Id>>,
    /// Whether the last policy was taken from the lane of changes.
    took_change: bool,
    deadlines: BTreeSet<(UnixTime, Id)>,
    retries: BTreeSet<(Instant, Id)>,
}

#[derive(Default)]
struct Entry {
    /// The triggers that the policy has had since it was last taken.
    triggers: ByTrigger<bool>,
    running: bool,
    failures: u32,
    deadline: Option<UnixTime>,
    retry: Option<Instant>,
}

impl Queue {
    pub fn push(&self, id: Id, trigger: Trigger) {
        self.state.lock().push(id, trigger);
        self.changed.notify_one();
    }

    /// Calls `reconcile` for policies as they come up, until `stop`. No policy is reconciled twice at the same time.
    pub async fn run<F>(&self, concurrency: usize, reconcile: impl Fn(Id, Trigger) -> F, stop: impl Future<Output = ()>)
    where
        F: Future<Output = Requeue> + Send + 'static,
    {
        let mut stop = std::pin::pin!(stop);
        let mut tasks = JoinSet::new();
        loop {
            let sleep = {
                let mut state = self.state.lock();
                let sleep = state.queue_due();
                while tasks.len() < concurrency
                    && let Some((id, trigger)) = state.pop()
                {
                    // Boxed, because the task below would otherwise hold this large future twice.
                    let work = Box::pin(reconcile(id.clone(), trigger));
                    tasks.spawn(async move { (work.await, id) });
                }
                sleep
            };
            tokio::select! {
                Some(finished) = tasks.join_next() => match finished {
                    Ok((requeue, id)) => self.state.lock().finish(id, requeue),
                    // The policy of a task that has died would never be queued again, so the process must end.
                    Err(error) => std::panic::resume_unwind(error.into_panic()),
                },
                () = self.changed.notified() => {}
                () = tokio::time::sleep(sleep) => {}
                () = &mut stop => break,
            }
        }
        tracing::info!("shutting down");
        let _ = tokio::time::timeout(SHUTDOWN_GRACE, async { while tasks.join_next().await.is_some() {} }).await;
    }
}

impl State {
    fn push(&mut self, id: Id, trigger: Trigger) {
        let entry = self.entries.entry(id.clone()).or_default();
        // A policy that is waiting in one lane joins the other too, so that a revocation is not stuck behind a long lane
        // of deadlines in which its policy happens to be.
        let is_new = !std::mem::replace(entry.triggers.get_mut(trigger), true);
        if is_new && !entry.running {
            self.lanes.get_mut(trigger).push_back(id);
        }
    }

    fn pop(&mut self) -> Option<(Id, Trigger)> {
        use Trigger::{Change, NewPolicy, Recheck};
        loop {
            let order = if self.took_change { [Recheck, Change, NewPolicy] } else { [Change, Recheck, NewPolicy] };
            let (lane, id) = order.into_iter().find_map(|lane| Some((lane, self.lanes.get_mut(lane).pop_front()?)))?;
            let Some(entry) = self.entries.get_mut(&id).filter(|entry| !entry.running) else { continue };
            if let Some(trigger) = std::mem::take(&mut entry.triggers).most_demanding() {
                (entry.running, self.took_change) = (true, lane == Change);
                return Some((id, trigger));
            }
        }
    }

    fn finish(&mut self, id: Id, requeue: Requeue) {
        let Some(old) = self.entries.remove(&id) else { return };
        old.deadline.map(|at| self.deadlines.remove(&(at, id.clone())));
        old.retry.map(|at| self.retries.remove(&(at, id.clone())));

        let retry = requeue.retry.then(|| Instant::now() + RETRY.delay(old.failures));
        self.deadlines.extend(requeue.at.map(|at| (at, id.clone())));
        self.retries.extend(retry.map(|at| (at, id.clone())));
        if requeue.at.is_some() || requeue.retry {
            let failures = if requeue.retry { old.failures.saturating_add(1) } else { 0 };
            self.entries.insert(id.clone(), Entry { failures, deadline: requeue.at, retry, ..Entry::default() });
        }
        if let Some(trigger) = old.triggers.most_demanding() {
            self.push(id, trigger);
        }
    }

    /// Queues the policies whose deadline or retry has come, and returns how long it is until the next one will.
    fn queue_due(&mut self) -> Duration {
        let (now, instant) = (Timestamp::now(), Instant::now());
        while let Some((_, id)) = self.deadlines.first().filter(|(at, _)| at.timestamp() <= now).cloned() {
            self.deadlines.pop_first();
            self.push(id, Trigger::Recheck);
        }
        while let Some((_, id)) = self.retries.first().filter(|(at, _)| *at <= instant).cloned() {
            self.retries.pop_first();
            self.push(id, Trigger::Recheck);
        }
        let deadline = self.deadlines.first().map(|(at, _)| at.timestamp().duration_since(now).unsigned_abs());
        let retry = self.retries.first().map(|(at, _)| *at - instant);
        deadline.into_iter().chain(retry).fold(MAX_SLEEP, Duration::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resource::Kind;

    fn order(pushes: &[(&str, Trigger)]) -> String {
        let mut state = State::default();
        pushes.iter().for_each(|(name, trigger)| state.push(Id::new(Kind::Policy, "test", name), *trigger));
        std::iter::from_fn(|| state.pop()).map(|(id, _)| id.name().to_owned()).collect()
    }

    #[test]
    fn edits_and_deadlines_take_turns_ahead_of_new_policies() {
        use Trigger::{Change, NewPolicy, Recheck};
        assert_eq!(order(&[("n", NewPolicy), ("a", Change), ("b", Change), ("c", Change), ("1", Recheck)]), "a1bcn");
        assert_eq!(order(&[("1", Recheck), ("2", Recheck), ("3", Recheck), ("3", Change), ("3", Change)]), "312");
    }
}
