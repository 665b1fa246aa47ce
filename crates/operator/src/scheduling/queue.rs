//! Which policy to reconcile next.
//!
//! kube's `Controller` is not used, because deadlines need two things that it lacks. One is timers on the wall clock. The
//! other is priorities: deadlines and edits take turns, so that thousands of one cannot hold up the other, and both
//! overtake new policies.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use keywheel_engine::{NextLook, resource::Id};
use keywheel_plumbing::{Backoff, Shared, jittered};
use keywheel_ring::UnixTime;
use tokio::{sync::Notify, task::JoinSet, time::Instant};

/// Sleeps run on the monotonic clock, so this is how late a jump of the wall clock can be noticed.
const MAX_SLEEP: Duration = Duration::from_secs(1);
const RETRY: Backoff = Backoff { first: Duration::from_millis(50), max: Duration::from_secs(15) };
/// How long after a change the pods are looked at again. A kubelet reports a container's start within about a second.
const FOLLOW_UP_DELAY: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Backoff = Backoff { first: Duration::from_secs(1), max: Duration::from_secs(30) };
const ROUTINE_LOOK: Duration = Duration::from_secs(600);
/// How long running reconciles may take to finish at shutdown. Cutting one off is safe, as any crash is.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);
/// How many changes a running reconcile can be asked whether it made itself. Any more count as somebody else's.
const MAX_UNCLAIMED: usize = 16;

/// Why a policy is queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Trigger {
    /// It has no keys yet, so none of them can be late.
    NewPolicy,
    /// One of its objects changed, or the operator has just started. The cache may show that there is nothing to do.
    Change,
    /// A deadline has come, a retry is due, or an object has been deleted. The cache alone cannot say what to do.
    Recheck,
    /// A revocation or a forced rotation has been asked for. It waits for no other policy, and it interrupts a reconcile
    /// of its own policy that is waiting for pods or for another namespace.
    Urgent,
    /// It is time to look at its pods again.
    Look,
}

/// One reconcile that is to be run.
pub struct Work {
    pub policy: Id,
    /// One reconcile answers them all.
    pub triggers: BTreeSet<Trigger>,
    /// When the last of the triggers happened. What was read since then is recent enough.
    pub triggered_at: Instant,
    /// Notified if an urgent request comes in meanwhile.
    pub interrupt: Arc<Notify>,
}

/// When to reconcile a policy again, if nothing changes before then.
#[derive(Clone, Copy, Debug, Default)]
pub struct Requeue {
    pub at: Option<UnixTime>,
    /// Whether to try again after a back-off as well.
    pub retry: bool,
    pub look: Option<NextLook>,
}

impl Work {
    pub fn has(&self, trigger: Trigger) -> bool {
        self.triggers.contains(&trigger)
    }
}

#[derive(Default)]
pub struct Queue {
    state: Shared<QueueState>,
    changed: Notify,
}

#[derive(Default)]
struct QueueState {
    entries: HashMap<Id, QueuedPolicy>,
    /// A policy may wait in several lanes. Once it is taken from one, its places in the others are skipped.
    lanes: HashMap<Trigger, VecDeque<Id>>,
    /// Whether the last policy was taken from the lane of changes.
    took_change: bool,
    deadlines: BTreeSet<(UnixTime, Id)>,
    /// The retries and the looks.
    timers: BTreeSet<(Instant, Id, Trigger)>,
}

#[derive(Default)]
struct QueuedPolicy {
    /// The triggers that the policy has had since it was last taken, and when the last of them came.
    triggers: BTreeSet<Trigger>,
    triggered_at: Option<Instant>,
    /// Set while it is being reconciled.
    running: Option<Box<Running>>,
    failures: u16,
    /// How many looks in a row have found something still waiting.
    looks: u16,
    deadline: Option<UnixTime>,
    retry: Option<Instant>,
    look: Option<Instant>,
}

#[derive(Default)]
struct Running {
    interrupt: Arc<Notify>,
    /// The changes that have come in meanwhile, and that this reconcile is not known to have made.
    unclaimed: Vec<Change>,
}

struct Change {
    object: Id,
    version: String,
    at: Instant,
}

impl Queue {
    pub fn push(&self, id: Id, trigger: Trigger) {
        self.state.lock().push(id, trigger, Instant::now());
        self.changed.notify_one();
    }

    /// Queues `policy` because `object` has this new version, unless the policy's running reconcile goes on to claim that.
    pub fn push_change(&self, policy: Id, object: &Id, version: &str) {
        self.state.lock().push_change(policy, object, version);
        self.changed.notify_one();
    }

    /// Says that the running reconcile of `policy` wrote this version itself. The watch often brings a write before its
    /// reply has come, and that is no reason to reconcile again.
    pub fn claim(&self, policy: &Id, object: &Id, version: &str) {
        if let Some(running) = self.state.lock().running(policy) {
            running.unclaimed.retain(|change| change.object != *object || change.version != version);
        }
    }

    /// Calls `reconcile` for policies as they come up, until `stop`. No policy is reconciled twice at the same time.
    pub async fn run<F>(&self, concurrency: usize, reconcile: impl Fn(Work) -> F, stop: impl Future<Output = ()>)
    where
        F: Future<Output = Requeue> + Send + 'static,
    {
        let mut stop = std::pin::pin!(stop);
        let mut tasks = JoinSet::new();
        loop {
            let sleep = {
                let mut state = self.state.lock();
                let sleep = state.queue_due();
                // Urgent work has as many places again to itself, so that slow reconciles cannot keep it waiting.
                while tasks.len() < 2 * concurrency
                    && let Some(work) = state.pop(tasks.len() >= concurrency)
                {
                    // It is boxed because the task below would otherwise hold this large future twice.
                    let (id, work) = (work.policy.clone(), Box::pin(reconcile(work)));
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

impl QueueState {
    fn push(&mut self, id: Id, trigger: Trigger, at: Instant) {
        let entry = self.entries.entry(id.clone()).or_default();
        entry.triggered_at = entry.triggered_at.max(Some(at));
        // A policy that is waiting in one lane joins the other too, so that an edit is not stuck behind a long lane of
        // deadlines in which its policy happens to be.
        let is_new = entry.triggers.insert(trigger);
        match &entry.running {
            Some(running) if trigger == Trigger::Urgent => running.interrupt.notify_one(),
            None if is_new => self.lanes.entry(trigger).or_default().push_back(id),
            _ => {}
        }
    }

    fn push_change(&mut self, policy: Id, object: &Id, version: &str) {
        let at = Instant::now();
        match self.running(&policy).filter(|running| running.unclaimed.len() < MAX_UNCLAIMED) {
            Some(running) => running.unclaimed.push(Change { object: object.clone(), version: version.into(), at }),
            None => self.push(policy, Trigger::Change, at),
        }
    }

    fn running(&mut self, policy: &Id) -> Option<&mut Running> {
        self.entries.get_mut(policy)?.running.as_deref_mut()
    }

    /// Looks come after changes and deadlines, so that when many policies rotate together, one list serves all their looks.
    fn pop(&mut self, urgent_only: bool) -> Option<Work> {
        use Trigger::{Change, Look, NewPolicy, Recheck, Urgent};
        loop {
            let (first, second) = if self.took_change { (Recheck, Change) } else { (Change, Recheck) };
            let lanes: &[Trigger] = if urgent_only { &[Urgent] } else { &[Urgent, first, second, Look, NewPolicy] };
            let (lane, policy) = lanes.iter().find_map(|lane| Some((*lane, self.lanes.get_mut(lane)?.pop_front()?)))?;
            let Some(entry) = self.entries.get_mut(&policy).filter(|entry| entry.running.is_none()) else { continue };
            if let Some(triggered_at) = entry.triggered_at.take() {
                self.took_change = lane == Change;
                let interrupt = entry.running.insert(Box::default()).interrupt.clone();
                return Some(Work { policy, triggers: std::mem::take(&mut entry.triggers), triggered_at, interrupt });
            }
        }
    }

    fn finish(&mut self, id: Id, requeue: Requeue) {
        let Some(mut old) = self.entries.remove(&id) else { return };
        if let Some(change) = old.running.as_ref().and_then(|running| running.unclaimed.last()) {
            old.triggers.insert(Trigger::Change);
            old.triggered_at = old.triggered_at.max(Some(change.at));
        }
        old.deadline.map(|at| self.deadlines.remove(&(at, id.clone())));
        old.retry.map(|at| self.timers.remove(&(at, id.clone(), Trigger::Recheck)));
        // A look that was asked for is still taken, even if this reconcile asks for none.
        let pending_look = old.look.filter(|at| self.timers.remove(&(*at, id.clone(), Trigger::Look)));

        let now = Instant::now();
        let is_look_near = pending_look.is_some_and(|at| at <= now + 2 * LOOK_AGAIN.max);
        let (looks, look) = match requeue.look {
            Some(NextLook::Soon) => (0, Some(now + FOLLOW_UP_DELAY)),
            Some(NextLook::AfterBackoff) if !is_look_near => {
                (old.looks.saturating_add(1), Some(now + LOOK_AGAIN.delay(old.looks.into())))
            }
            Some(NextLook::Routine) if pending_look.is_none() => (0, Some(now + jittered(ROUTINE_LOOK))),
            _ => (if pending_look.is_some() { old.looks } else { 0 }, pending_look),
        };
        let retry = requeue.retry.then(|| now + RETRY.delay(old.failures.into()));
        self.deadlines.extend(requeue.at.map(|at| (at, id.clone())));
        self.timers.extend(retry.map(|at| (at, id.clone(), Trigger::Recheck)));
        self.timers.extend(look.map(|at| (at, id.clone(), Trigger::Look)));
        if requeue.at.is_some() || requeue.retry || look.is_some() {
            let failures = if requeue.retry { old.failures.saturating_add(1) } else { 0 };
            let entry = QueuedPolicy { failures, looks, deadline: requeue.at, retry, look, ..QueuedPolicy::default() };
            self.entries.insert(id.clone(), entry);
        }
        if let Some(at) = old.triggered_at {
            old.triggers.into_iter().for_each(|trigger| self.push(id.clone(), trigger, at));
        }
    }

    /// Queues the policies whose deadline, retry or look has come, and returns how long it is until the next one will.
    fn queue_due(&mut self) -> Duration {
        let (now, instant) = (Timestamp::now(), Instant::now());
        while let Some((_, id)) = self.deadlines.first().filter(|(at, _)| at.timestamp() <= now).cloned() {
            self.deadlines.pop_first();
            self.push(id, Trigger::Recheck, instant);
        }
        while let Some((at, id, trigger)) = self.timers.first().filter(|(at, ..)| *at <= instant).cloned() {
            self.timers.pop_first();
            self.push(id, trigger, at);
        }
        let deadline = self.deadlines.first().map(|(at, _)| at.timestamp().duration_since(now).unsigned_abs());
        let timer = self.timers.first().map(|(at, ..)| *at - instant);
        deadline.into_iter().chain(timer).fold(MAX_SLEEP, Duration::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use keywheel_engine::resource::Kind;

    fn order(pushes: &[(&str, Trigger)]) -> String {
        let mut state = QueueState::default();
        pushes
            .iter()
            .for_each(|(name, trigger)| state.push(Id::new(Kind::Policy, "test", name), *trigger, Instant::now()));
        std::iter::from_fn(|| state.pop(false)).map(|work| work.policy.name().to_owned()).collect()
    }

    #[test]
    fn a_revocation_overtakes_everything_and_interrupts_its_own_policy() {
        use Trigger::{Change, Look, Recheck, Urgent};
        assert_eq!(order(&[("l", Look), ("1", Recheck), ("a", Change), ("u", Urgent)]), "ua1l");

        let (mut state, id) = (QueueState::default(), Id::new(Kind::Policy, "test", "a"));
        state.push(id.clone(), Change, Instant::now());
        assert!(state.pop(true).is_none(), "the places that are kept for urgent work are not given to other work");
        let running = state.pop(false).unwrap();
        state.push(id.clone(), Urgent, Instant::now());
        assert!(futures::FutureExt::now_or_never(running.interrupt.notified()).is_some());
        state.finish(id, Requeue::default());
        assert!(state.pop(true).unwrap().has(Urgent));
    }

    #[test]
    fn a_change_during_a_reconcile_queues_another_unless_that_reconcile_made_it() {
        let [policy, secret, other] = [Kind::Policy, Kind::Secret, Kind::ConfigMap].map(|it| Id::new(it, "test", "a"));
        let is_queued_again = |changes: &[(&Id, &str)]| {
            let queue = Queue::default();
            queue.push_change(policy.clone(), &secret, "1");
            queue.state.lock().pop(false).unwrap();
            changes.iter().for_each(|(object, version)| queue.push_change(policy.clone(), object, version));
            queue.claim(&policy, &secret, "2");
            let mut state = queue.state.lock();
            state.finish(policy.clone(), Requeue::default());
            state.pop(false).is_some_and(|work| work.has(Trigger::Change))
        };
        assert!(!is_queued_again(&[(&secret, "2")]));
        assert!(is_queued_again(&[(&secret, "2"), (&secret, "3")]));
        assert!(is_queued_again(&[(&other, "2"), (&secret, "2")]));
        assert!(is_queued_again(&[(&secret, "2"); MAX_UNCLAIMED + 1]));
    }

    #[test]
    fn a_routine_look_is_not_put_off_and_does_not_delay_one_that_something_waits_for() {
        let (mut state, id) = (QueueState::default(), Id::new(Kind::Policy, "test", "a"));
        let mut ask = |look| {
            state.push(id.clone(), Trigger::Change, Instant::now());
            state.pop(false).unwrap();
            state.finish(id.clone(), Requeue { look: Some(look), ..Requeue::default() });
            state.entries[&id].look.unwrap()
        };
        let routine = ask(NextLook::Routine);
        assert_eq!(ask(NextLook::Routine), routine);
        let awaited = ask(NextLook::AfterBackoff);
        assert!(awaited < routine);
        assert_eq!([ask(NextLook::Routine), ask(NextLook::AfterBackoff)], [awaited; 2]);
    }

    #[test]
    fn edits_and_deadlines_take_turns_ahead_of_new_policies() {
        use Trigger::{Change, NewPolicy, Recheck};
        assert_eq!(order(&[("n", NewPolicy), ("a", Change), ("b", Change), ("c", Change), ("1", Recheck)]), "a1bcn");
        assert_eq!(order(&[("1", Recheck), ("2", Recheck), ("3", Recheck), ("3", Change), ("3", Change)]), "312");
    }
}
