//! The loop of one reconcile: plan, store, deliver, and plan again until nothing changes.
//!
//! ```text
//! Inspect ─▶ Plan ─▶ store the ring ─▶ WriteOutputs ─▶ RestartWorkloads
//!             ▲  └─▶ Done                                    │
//!             └──────────────────────────────────────────────┘
//! ```
//!
//! The ring is always stored before anything is delivered, so no consumer ever has a key that a crash could lose. The
//! plan after a delivery records when that delivery happened, because a key's clocks start there.

use std::mem::replace;

use jiff::Timestamp;

use super::{
    Action, Failure, Observed, Outcome, RequestError, Response, State, Step, decide::Progress, import,
    keyring::OpenedRing, outcome::Changes, restart::Sources,
};
use crate::{
    api::reason::Reason,
    jose::{GeneratedKey, KeyError},
    resource::{Id, Object, Workload},
    ring::{Imported, KeysNeeded},
};

/// A rotation takes two rounds: one to decide it, and one to record its delivery. If a ring is still changing after this
/// many, time is moving on faster than the writes, and the caller should start again.
const MAX_ROUNDS: usize = 6;

#[derive(Clone)]
pub struct Reconciler {
    observed: Observed,
    ring: OpenedRing,
    imported: Option<Imported>,
    generated_keys: Vec<GeneratedKey>,
    /// The outputs that somebody had deleted or edited when the reconcile began.
    damaged_outputs: Vec<Id>,
    phase: Phase,
    /// How many times the ring has been delivered in this reconcile.
    round: usize,
    changes: Changes,
}

#[derive(Clone)]
enum Phase {
    /// Read what only the opened ring shows to be needed.
    Inspect,
    Plan,
    /// The step would do more with new keys, which the caller has been asked for.
    AwaitKeys(Step),
    /// The step is ready to be stored.
    Store(Step),
    /// The caller has been asked to store the step's ring.
    AwaitStore(Step),
    /// This phase and the next keep the last step for as long as nothing has been written since it was planned.
    WriteOutputs(Option<Step>),
    RestartWorkloads(Option<Step>),
    Done(Result<Step, Failure>),
}

impl Reconciler {
    pub fn new(observed: Observed, now: Timestamp) -> Self {
        let (ring, phase) = match observed.open_ring(now) {
            Ok(ring) => (ring, Phase::Inspect),
            Err(finding) => (OpenedRing::Absent, Phase::Done(Err(Failure::Blocked(finding)))),
        };
        let damaged = observed.outputs.iter().filter(|output| {
            ring.state().is_some_and(|state| output.was_damaged(state, observed.policy.was_delivered()))
        });
        let damaged_outputs = damaged.map(|output| output.id.clone()).collect();
        let (imported, generated_keys, changes) = Default::default();
        Self { observed, ring, imported, generated_keys, damaged_outputs, phase, round: 0, changes }
    }

    /// What to do next, or `None` if the reconcile is over. The actions do not depend on each other, so they may run at
    /// the same time. Each one's response must be given to [`Self::record`] before this is called again.
    pub fn next_actions(&mut self, now: Timestamp) -> Option<Vec<Action>> {
        loop {
            let (phase, actions) = match replace(&mut self.phase, Phase::Plan) {
                Phase::Inspect => (Phase::Plan, self.reads()),
                Phase::Plan => self.plan(now),
                Phase::Store(step) => self.store(step),
                Phase::WriteOutputs(step) => {
                    let writes = self.output_writes();
                    (Phase::RestartWorkloads(step.filter(|_| writes.is_empty())), writes)
                }
                Phase::RestartWorkloads(step) => {
                    let restarts = self.restarts();
                    (self.end_round(step.filter(|_| restarts.is_empty())), restarts)
                }
                Phase::AwaitKeys(_) | Phase::AwaitStore(_) => panic!("the last action was not answered"),
                done @ Phase::Done(_) => {
                    self.phase = done;
                    return None;
                }
            };
            self.phase = phase;
            if !actions.is_empty() {
                return Some(actions);
            }
        }
    }

    pub fn record(&mut self, response: Response) {
        match response {
            // A source that cannot be read must not stop an expiry or a revocation, so it is a finding and no failure.
            Response::ImportSource(source) => match import::read_source(&self.observed.policy, source) {
                Some(Ok(imported)) => self.imported = Some(imported),
                refused => self.observed.findings.extend(refused.and_then(Result::err)),
            },
            Response::Pods(id, pods) => {
                let consumer = self.observed.consumers.iter_mut().find(|consumer| consumer.id == id);
                if let Some((consumer, state)) = consumer.zip(self.ring.state()) {
                    consumer.record_pods(&state.ring, pods);
                }
            }
            Response::Keys(keys) => self.keys_generated(keys),
            Response::RingStored(result) => self.ring_stored(result),
            Response::OutputWritten(id, result) => self.output_written(&id, result),
            Response::WorkloadRestarted(id, result) => self.workload_restarted(&id, result),
        }
    }

    /// The ring that was last opened or stored, with what it renders to.
    pub fn state(&self) -> Option<&State> {
        self.ring.state()
    }

    /// Ends the reconcile. A caller may do so before the actions run out, which is as safe as a crash.
    pub fn finish(self) -> Outcome {
        let mut changes = self.changes;
        if let OpenedRing::Stored(state) = self.ring {
            changes.earlier_history.get_or_insert(state.ring.history);
        }
        let result = match self.phase {
            Phase::Done(result) => result,
            _ => Err(Failure::Interrupted),
        };
        Outcome { observed: self.observed, changes, result }
    }

    fn reads(&self) -> Vec<Action> {
        let source = import::needed_source(&self.observed.policy, self.state().is_some()).map(Action::ReadImportSource);
        let pods = self.observed.consumers.iter().filter_map(|consumer| consumer.pod_query(&self.state()?.ring));
        source.into_iter().chain(pods).collect()
    }

    fn plan(&self, now: Timestamp) -> (Phase, Vec<Action>) {
        let progress = Progress {
            stored: self.state(),
            imported: self.imported.as_ref(),
            generated_keys: &self.generated_keys,
            delivery_attempted: self.round > 0,
        };
        let step = match self.observed.decide(progress, now) {
            Ok(step) => step,
            Err(finding) => return (Phase::Done(Err(Failure::Blocked(finding))), Vec::new()),
        };
        let Some(needed) = step.keys_needed else { return (Phase::Store(step), Vec::new()) };
        let count = needed.count - self.generated_keys.iter().filter(|key| key.kind == needed.kind).count();
        (Phase::AwaitKeys(step), vec![Action::GenerateKeys(KeysNeeded { count, ..needed })])
    }

    fn keys_generated(&mut self, keys: Result<Vec<GeneratedKey>, KeyError>) {
        let Phase::AwaitKeys(step) = replace(&mut self.phase, Phase::Plan) else { panic!("no keys were asked for") };
        match keys {
            Ok(keys) if keys.is_empty() => self.phase = Phase::Store(step),
            Ok(keys) => self.generated_keys.extend(keys),
            Err(why) => self.block(format!("cannot generate a key: {why}")),
        }
    }

    fn store(&mut self, step: Step) -> (Phase, Vec<Action>) {
        let Some(State { ring, .. }) = &step.state else { return (Phase::Done(Ok(step)), Vec::new()) };
        let changed = !matches!(&self.ring, OpenedRing::Stored(stored) if stored.ring == *ring);
        if changed && let Err(why) = ring.check() {
            // Storing it would leave a ring that no later reconcile can open.
            let message = format!("the planned key ring was not stored, because {why}; this is a bug in keywheel");
            return (Phase::Done(Err(Failure::Blocked(Reason::KeyringUnavailable.because(message)))), Vec::new());
        }
        match self.observed.keyring_update(changed.then_some(ring)) {
            Some(object) => {
                // Even a write that reports a failure may have landed, so its keys are never used again.
                self.generated_keys.clear();
                (Phase::AwaitStore(step), vec![Action::StoreRing(self.observed.policy.keyring_id(), object)])
            }
            None if self.round > 0 => (Phase::Done(Ok(step)), Vec::new()),
            None => (Phase::WriteOutputs(Some(step)), Vec::new()),
        }
    }

    fn ring_stored(&mut self, result: Result<Object, RequestError>) {
        let Phase::AwaitStore(Step { state: Some(state), records, .. }) =
            replace(&mut self.phase, Phase::WriteOutputs(None))
        else {
            panic!("no ring was to be stored")
        };
        match result {
            Ok(keyring) => {
                self.observed.keyring = Ok(Some(keyring));
                let settings = state.ring.settings;
                let before = replace(&mut self.ring, OpenedRing::Stored(state));
                self.changes.ring_stored(before, records, &settings);
            }
            Err(RequestError::Conflict) => self.phase = Phase::Done(Err(Failure::Interrupted)),
            Err(RequestError::Failed(message)) => self.block(message),
        }
    }

    fn output_writes(&self) -> Vec<Action> {
        let (observed, Some(state)) = (&self.observed, self.state()) else { return Vec::new() };
        let writes = observed.outputs.iter().filter_map(|output| {
            let object = output.update(&observed.policy, state, observed.own_outputs_were_written())?;
            Some(Action::WriteOutput(output.id.clone(), object))
        });
        writes.collect()
    }

    fn output_written(&mut self, id: &Id, result: Result<Object, RequestError>) {
        let Some((output, state)) = self.observed.outputs.find_mut(id).zip(self.ring.state()) else { return };
        match result {
            Ok(object) => {
                if self.damaged_outputs.contains(id) {
                    let what = format!("{output} was deleted or edited, and is rebuilt");
                    self.changes.announce(Reason::OutputRepaired, &what, state, &object.metadata);
                }
                self.damaged_outputs.retain(|damaged| damaged != id);
                output.object = Some(object);
            }
            Err(RequestError::Conflict) if output.role.blocks_rotation() => {
                self.phase = Phase::Done(Err(Failure::Interrupted));
            }
            // Whatever changed the object will come in on the watch, and start another reconcile.
            Err(RequestError::Conflict) => {}
            Err(error) => output.failure = Some(error),
        }
    }

    fn restarts(&self) -> Vec<Action> {
        let Some(state) = self.state() else { return Vec::new() };
        let sources = Sources::new(&self.observed.outputs, state);
        self.observed.consumers.iter().filter_map(|consumer| consumer.restart_action(&sources)).collect()
    }

    fn workload_restarted(&mut self, id: &Id, result: Result<Workload, RequestError>) {
        let consumer = self.observed.consumers.iter_mut().find(|consumer| consumer.id == *id);
        let Some((consumer, state)) = consumer.zip(self.ring.state()) else { return };
        match result {
            Ok(workload) => {
                let what = format!("restarted {id}, as an entry that it reads changed");
                self.changes.announce(Reason::WorkloadRestarted, &what, state, &workload.metadata);
                consumer.workload = workload;
            }
            Err(RequestError::Conflict) if consumer.blocks_rotation => {
                self.phase = Phase::Done(Err(Failure::Interrupted))
            }
            Err(RequestError::Conflict) => {}
            Err(error) => consumer.failure = Some(error),
        }
    }

    /// `unchanged` is the round's step, if the round wrote nothing. Planning again would then give the same step, unless
    /// the ring has a rotation that has yet to learn that its delivery was attempted.
    fn end_round(&mut self, unchanged: Option<Step>) -> Phase {
        self.round += 1;
        match unchanged {
            Some(step) if !self.state().is_some_and(|state| state.ring.has_undelivered_rotation()) => {
                Phase::Done(Ok(step))
            }
            _ if self.round == MAX_ROUNDS => Phase::Done(Err(Failure::Interrupted)),
            _ => Phase::Plan,
        }
    }

    fn block(&mut self, message: String) {
        self.phase = Phase::Done(Err(Failure::Blocked(Reason::KeyringUnavailable.because(message))));
    }
}
