//! The open connections of a listener, and the choice of those that must go.
//!
//! Refusing newcomers at the limit would let a client with many connections lock out verifiers and probes. Closing the
//! oldest would cut off honest requests. So newcomers are let in, and those that have kept the server waiting go.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    activity::{Activity, ConnectionState, Dismissal, RequestPhase},
    limits::{FAIR_SHARE_BYTES, Limits},
};
use crate::Shared;

/// A connection that was used more recently than this is not idle, and may have its next request on the way.
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// A request is slow after this long. It allows for a far client that loses a packet or two.
const SLOW_AFTER: Duration = Duration::from_secs(3);
/// The same while newcomers have to wait, since a probe may be among them.
const SLOW_AFTER_IF_FULL: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL_IF_CROWDED: Duration = Duration::from_millis(100);
/// The dismissals that are counted, each with its name in the metrics.
const SHED: [(Dismissal, &str); 4] =
    [(Dismissal::Idle, "idle"), (Dismissal::Slow, "slow"), (Dismissal::Large, "large"), (Dismissal::Busy, "busy")];

pub struct Crowd {
    pub limits: Limits,
    vacancies: Arc<Semaphore>,
    connections: Shared<HashMap<u64, Arc<Activity>>>,
    next_id: AtomicU64,
    /// The sum of what the connections hold.
    held: AtomicUsize,
    pub(super) is_stopping: AtomicBool,
    needs_sweep: Notify,
    shed: [AtomicU64; SHED.len()],
}

/// A connection as one sweep sees it.
struct Seen {
    activity: Arc<Activity>,
    state: ConnectionState,
    waited: Duration,
}

impl Seen {
    fn stays(&self) -> bool {
        self.state.dismissal.is_none_or(|dismissal| dismissal == Dismissal::Busy)
    }

    fn dismiss(&mut self, dismissal: Dismissal) {
        self.activity.dismiss(&self.state, dismissal);
        self.state.dismissal = Some(dismissal);
    }
}

impl Crowd {
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            limits,
            vacancies: Arc::new(Semaphore::new(limits.ceiling())),
            connections: Shared::default(),
            next_id: AtomicU64::default(),
            held: AtomicUsize::default(),
            is_stopping: AtomicBool::default(),
            needs_sweep: Notify::new(),
            shed: Default::default(),
        })
    }

    pub fn open(&self) -> usize {
        self.connections.lock().len()
    }

    /// How many connections were closed to stay within the limits, for each reason.
    pub fn shed(&self) -> impl Iterator<Item = (&'static str, u64)> {
        SHED.iter().zip(&self.shed).map(|((_, reason), count)| (*reason, count.load(Relaxed)))
    }

    pub(super) async fn vacancy(&self) -> OwnedSemaphorePermit {
        self.vacancies.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    pub(super) fn admit(self: &Arc<Self>, vacancy: OwnedSemaphorePermit) -> Seat {
        let (id, activity) = (self.next_id.fetch_add(1, Relaxed), Arc::new(Activity::new()));
        self.connections.lock().insert(id, activity.clone());
        Seat { activity, crowd: self.clone(), id, _vacancy: vacancy }
    }

    /// Closes each connection as soon as it has no request under way, and resolves when none is left.
    pub(super) async fn drain(&self) {
        self.is_stopping.store(true, Relaxed);
        self.needs_sweep.notify_one();
        _ = self.vacancies.acquire_many(self.limits.ceiling().try_into().unwrap_or(u32::MAX)).await;
    }

    pub(super) async fn keep_within_limits(&self) {
        loop {
            self.sweep(self.limits);
            let is_crowded = self.open() > self.limits.connections || self.is_short_of_memory();
            let interval =
                if is_crowded || self.is_stopping.load(Relaxed) { SWEEP_INTERVAL_IF_CROWDED } else { SWEEP_INTERVAL };
            _ = timeout(interval, self.needs_sweep.notified()).await;
        }
    }

    /// Sweeps as if the listener were full, for when the system has no room for another connection.
    pub(super) fn make_room(&self) {
        self.sweep(Limits { connections: self.open() * 7 / 8, spare: 0, ..self.limits });
    }

    fn sweep(&self, limits: Limits) {
        let (activities, now) = (self.connections.lock().values().cloned().collect::<Vec<_>>(), Instant::now());
        let see = |activity: Arc<Activity>| {
            let state = *activity.state.lock();
            Seen { activity, state, waited: now.saturating_duration_since(state.since) }
        };
        let mut all: Vec<_> = activities.into_iter().map(see).collect();
        self.dismiss_timed_out(&mut all);
        if self.is_short_of_memory() {
            dismiss_large(&mut all, limits);
        }
        if all.len() > limits.connections {
            dismiss_excess(&mut all, limits);
        }
    }

    fn dismiss_timed_out(&self, all: &mut [Seen]) {
        let is_stopping = self.is_stopping.load(Relaxed);
        for seen in all.iter_mut().filter(|seen| seen.stays()) {
            let allowed = match seen.state.phase {
                RequestPhase::Opened | RequestPhase::Idle if is_stopping => Duration::ZERO,
                RequestPhase::Opened | RequestPhase::InRequest => self.limits.request,
                RequestPhase::Idle => self.limits.idle,
            };
            if seen.waited >= allowed {
                seen.dismiss(Dismissal::Timeout);
            }
        }
    }

    pub(super) fn is_short_of_memory(&self) -> bool {
        self.held.load(Relaxed) > self.limits.memory()
    }
}

/// Frees an eighth of the memory, from those that hold more than their share and have waited longest.
fn dismiss_large(all: &mut [Seen], limits: Limits) {
    let mut staying: Vec<_> = all.iter_mut().filter(|seen| seen.state.dismissal != Some(Dismissal::Large)).collect();
    let mut held: usize = staying.iter().map(|seen| seen.state.held).sum();
    staying.retain(|seen| seen.state.held > FAIR_SHARE_BYTES);
    staying.sort_unstable_by_key(|seen| seen.state.since);
    for seen in staying {
        if held <= limits.memory() / 8 * 7 {
            break;
        }
        held -= seen.state.held;
        seen.dismiss(Dismissal::Large);
    }
}

/// Brings the number of connections down to the limit: the idle go first, and then the slow.
fn dismiss_excess(all: &mut [Seen], limits: Limits) {
    let is_full = all.len() >= limits.ceiling();
    let slow_after = if is_full { SLOW_AFTER_IF_FULL } else { SLOW_AFTER };
    let staying: Vec<_> = all.iter_mut().filter(|seen| seen.stays()).collect();
    let excess = staying.len().saturating_sub(limits.connections);
    let is_in_request = |seen: &Seen| seen.state.phase == RequestPhase::InRequest;
    let (mut stalled, mut active): (Vec<_>, Vec<_>) =
        staying.into_iter().partition(|seen| seen.waited >= if is_in_request(seen) { slow_after } else { IDLE_AFTER });

    stalled.sort_unstable_by_key(|seen| (is_in_request(seen), seen.state.since));
    for seen in stalled.into_iter().take(excess) {
        seen.dismiss(if is_in_request(seen) { Dismissal::Slow } else { Dismissal::Idle });
    }
    // If connections in steady use exceed the limit by themselves, they have to take turns with the newcomers.
    active.retain(|seen| seen.state.since >= seen.activity.opened + IDLE_AFTER);
    if is_full && active.len() > limits.connections {
        active.into_iter().for_each(|seen| seen.dismiss(Dismissal::Busy));
    }
}

/// One connection's place in the crowd.
pub(super) struct Seat {
    pub activity: Arc<Activity>,
    pub crowd: Arc<Crowd>,
    id: u64,
    _vacancy: OwnedSemaphorePermit,
}

impl Seat {
    /// Records how much memory the connection holds while it waits for its client.
    pub fn hold(&self, state: &mut ConnectionState, bytes: usize) {
        let before = std::mem::replace(&mut state.held, bytes);
        if bytes < before {
            self.crowd.held.fetch_sub(before - bytes, Relaxed);
        } else if bytes > before {
            self.crowd.held.fetch_add(bytes - before, Relaxed);
            if self.crowd.is_short_of_memory() {
                self.crowd.needs_sweep.notify_one();
            }
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.crowd.connections.lock().remove(&self.id);
        let mut state = self.activity.state.lock();
        self.hold(&mut state, 0);
        if let Some(index) = SHED.iter().position(|(dismissal, _)| state.dismissal == Some(*dismissal)) {
            self.crowd.shed[index].fetch_add(1, Relaxed);
        }
    }
}
