//! The loop of one reconcile: plan, store, deliver, and plan again until nothing changes.
//!
//! ```text
//! Inspect ─▶ Plan ─▶ Store ─▶ Deliver, stage by stage
//!            ▲ │ └─▶ Done          │
//!            │ └─ pods, new keys   │
//!            └─────────────────────┘
//! ```
//!
//! The ring is always stored before anything is delivered, so no consumer ever has a key that a crash could lose. The
//! plan after a delivery records when that delivery happened, because a key's clocks start there.

mod responses;
mod rewrites;
mod time_limit;
mod transit;

use std::mem::{replace, take};

use jiff::Timestamp;
use keywheel_api::{Holder, reason::Reason};
use keywheel_keys::GeneratedKey;
use keywheel_ring::{Imported, KeysNeeded, Ring, UnixTime};

use super::{
    Action, Failure, Observed, Outcome, Output, State, Step, decide::ReconcileProgress, import, look::is_urgent,
    pods::PodLook, writes::Stage,
};
use crate::resource::Id;
use crate::{custody::transit::TransitNames, reporting::outcome::Changes, storage::keyring::OpenedRing};

/// A rotation takes two rounds: one to decide it, and one to record its delivery. If a ring is still changing after this
/// many, time is moving on faster than the writes, and the caller should start again.
const MAX_ROUNDS: usize = 8;

#[derive(Clone)]
pub struct Reconciler {
    observed: Box<Observed>,
    ring: OpenedRing,
    imported: Option<Imported>,
    generated_keys: Vec<GeneratedKey>,
    look: Look,
    /// The outputs that somebody had deleted or edited when the reconcile began.
    damaged_outputs: Vec<Id>,
    /// The revision of the ring when the reconcile began, if it was opened as it was stored.
    opened_revision: Option<u64>,
    /// The ring's Secret is written without a change of its metadata, since that did not get through.
    keyring_lacks_metadata: bool,
    /// An output of the present stage is to be written again, with less metadata.
    repeats_stage: bool,
    phase: Phase,
    /// How many times the ring has been delivered in this reconcile.
    round: usize,
    started: Timestamp,
    /// When the next thing falls due, by the last plan.
    wake: Option<UnixTime>,
    changes: Changes,
}

#[derive(Clone)]
enum Look {
    /// The pods are listed if a plan turns out to need them.
    IfNeeded,
    Wanted,
    /// Keys have been taken out of the outputs. Only a list that is made after that can say who still has them.
    WantedAfterWrite,
    Taken(PodLook),
}

#[derive(Clone)]
enum Phase {
    /// Read what only the opened ring shows to be needed.
    Inspect,
    Plan,
    /// The caller has been asked for the pods, or for their owners.
    AwaitPods,
    /// The step would do more with new keys, which the caller has been asked for.
    AwaitKeys(Step),
    /// The step is ready to be stored.
    Store(Step),
    /// The caller has been asked to store the step's ring.
    AwaitStore(Step),
    /// The writes of the stage `done` have been asked for. The last step is kept for as long as nothing has been written
    /// since it was planned.
    Deliver {
        done: Option<Stage>,
        unchanged: Option<Step>,
    },
    /// The names of the Transit keys are to be stored, or are being stored. The other phase follows.
    StoreNames(TransitNames, Box<Phase>),
    AwaitNames(Box<Phase>),
    /// All is delivered, so the Transit keys that have left the ring can be deleted.
    Delete(Step),
    AwaitDeletion(Step),
    Done(Result<Step, Failure>),
}

impl Reconciler {
    pub fn new(observed: impl Into<Box<Observed>>, now: Timestamp) -> Self {
        let mut observed = observed.into();
        observed.read_requests();
        let (ring, phase) = match observed.open_ring(now) {
            Ok(ring) => (ring, Phase::Inspect),
            Err(failure) => (OpenedRing::Absent, Phase::Done(Err(failure))),
        };
        if let Some(state) = ring.state() {
            observed.recognise_replicas(&state.ring);
            observed.prepare_outputs(state);
        }
        let was_damaged =
            |output: &&Output| ring.state().is_some_and(|it| output.was_damaged(it, observed.policy.was_delivered()));
        let damaged_outputs = observed.outputs.iter().filter(was_damaged).map(|output| output.id.clone()).collect();
        let has_missed_a_look = ring.state().is_some_and(|state| observed.may_have_missed_a_look(&state.ring));
        let look = if has_missed_a_look { Look::Wanted } else { Look::IfNeeded };
        let (imported, generated_keys, wake, changes) = Default::default();
        let opened_revision = if let OpenedRing::Stored(state) = &ring { Some(state.ring.revision()) } else { None };
        Self {
            observed,
            ring,
            imported,
            generated_keys,
            look,
            damaged_outputs,
            opened_revision,
            keyring_lacks_metadata: false,
            repeats_stage: false,
            phase,
            round: 0,
            started: now,
            wake,
            changes,
        }
    }

    /// What to do next, or `None` if the reconcile is over. The actions do not depend on each other, so they may run at
    /// the same time. Before this is called again, each one's response must be given to [`Self::record`], or else the rest
    /// must be given up with [`Self::give_up`].
    pub fn next_actions(&mut self, now: Timestamp) -> Option<Vec<Action>> {
        loop {
            let (phase, actions) = match replace(&mut self.phase, Phase::Plan) {
                Phase::Inspect => (Phase::Plan, self.reads()),
                Phase::Plan | Phase::AwaitPods => self.plan(now),
                Phase::Store(step) => self.store(step, now),
                Phase::Deliver { done, unchanged } => match self.stage_after(done) {
                    Some(stage) => {
                        let writes = self.observed.writes(stage, self.state(), now);
                        let unchanged = if writes.is_empty() { unchanged } else { None };
                        (Phase::Deliver { done: Some(stage), unchanged }, writes)
                    }
                    None => (self.end_round(unchanged), Vec::new()),
                },
                Phase::StoreNames(names, then) => self.store_names(&names, then),
                Phase::Delete(step) => self.delete_transit_keys(step),
                Phase::AwaitKeys(_) | Phase::AwaitStore(_) | Phase::AwaitNames(_) | Phase::AwaitDeletion(_) => {
                    panic!("the last action was not answered")
                }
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

    /// The ring that was last opened or stored, with what it renders to.
    pub fn state(&self) -> Option<&State> {
        self.ring.state()
    }

    /// Ends the reconcile. A caller may do so before the actions run out, which is as safe as a crash.
    pub fn finish(self) -> Outcome {
        let mut changes = self.changes;
        if let OpenedRing::Stored(state) = self.ring {
            changes.earlier_history.get_or_insert_with(|| state.ring.into_history());
        }
        let result = match self.phase {
            Phase::Done(result) => result,
            _ => Err(Failure::Interrupted { wake: self.wake }),
        };
        Outcome { observed: self.observed, changes, result }
    }

    fn stage_after(&mut self, done: Option<Stage>) -> Option<Stage> {
        if take(&mut self.repeats_stage) { done } else { done.map_or(Some(Stage::OwnOutputs), Stage::next) }
    }

    fn reads(&mut self) -> Vec<Action> {
        let workloads = self.ring.state().map(|state| self.observed.read_remembered_workloads(&state.ring));
        let source = import::needed_source(&self.observed.policy, self.state().is_some()).map(Action::ReadImportSource);
        let copies = self.state().into_iter().flat_map(|state| self.observed.missing_copies(&state.ring));
        source.into_iter().chain(copies.map(Action::ReadCopy)).chain(workloads.into_iter().flatten()).collect()
    }

    fn plan(&mut self, now: Timestamp) -> (Phase, Vec<Action>) {
        if let Some(reads) = self.read_owners(&[], &[]) {
            return (Phase::AwaitPods, reads);
        }
        let progress = ReconcileProgress {
            stored: self.state(),
            imported: self.imported.as_ref(),
            generated_keys: &self.generated_keys,
            look: if let Look::Taken(look) = &self.look { Some(look) } else { None },
            delivery_attempted: self.round > 0,
            started: self.started,
        };
        let step = match self.observed.decide(progress, now) {
            Ok(step) => step,
            Err(finding) => return (Phase::Done(Err(finding.into())), Vec::new()),
        };
        self.wake = step.upcoming.wake;
        if self.should_look(&step, now) {
            let before = replace(&mut self.look, Look::Taken(PodLook::default()));
            let is_compared = self.state().is_some_and(|state| self.observed.compares_with_pods(&state.ring, &step));
            return (
                Phase::AwaitPods,
                self.observed.pod_lists(is_compared || matches!(before, Look::WantedAfterWrite)),
            );
        }
        // The owners of stale pods can wait for the next plan, if this one has a change of keys to make.
        if step.records.is_empty()
            && let Some(reads) = self.read_owners(&step.holders, &step.one_key_workloads)
        {
            return (Phase::AwaitPods, reads);
        }
        let Some(needed) = step.keys_needed else { return (Phase::Store(step), Vec::new()) };
        let count = needed.count - self.generated_keys.iter().filter(|key| key.kind == needed.kind).count();
        let needed = KeysNeeded { count, ..needed };
        if !needed.kind.store.is_secret() {
            return self.create_transit_keys(step, needed);
        }
        (Phase::AwaitKeys(step), vec![Action::GenerateKeys(needed)])
    }

    /// The reads of the workloads that the pods lead to, once those have been listed, if any are left to make.
    fn read_owners(&mut self, stale: &[Holder], one_key: &[Id]) -> Option<Vec<Action>> {
        let Look::Taken(look) = &self.look else { return None };
        Some(self.observed.read_owners(look, stale, one_key)).filter(|reads| !reads.is_empty())
    }

    /// A revocation, a forced rotation and a repair come before any look, so that no pod can delay them.
    fn should_look(&self, step: &Step, now: Timestamp) -> bool {
        let is_wanted = match (&self.look, self.state()) {
            (Look::Taken(_), _) | (_, None) => false,
            (Look::IfNeeded, Some(state)) => self.observed.wants_look(&state.ring, step),
            (Look::Wanted | Look::WantedAfterWrite, _) => true,
        };
        let has_writes = |stage| self.round == 0 && !self.observed.writes(stage, self.state(), now).is_empty();
        is_wanted
            && !is_urgent(step)
            && !step.keys_needed.is_some_and(|needed| needed.urgent)
            && ![Stage::OwnOutputs, Stage::NamedSubscribers].into_iter().any(has_writes)
    }

    fn store(&mut self, step: Step, now: Timestamp) -> (Phase, Vec<Action>) {
        let changed = self.changed_ring(&step);
        if let Some(Err(why)) = changed.map(|ring| ring.check()) {
            // Storing it would leave a ring that no later reconcile can open.
            let message = format!("the planned key ring was not stored, because {why}; this is a bug in keywheel");
            return (blocked(message), Vec::new());
        }
        let with_metadata = !self.keyring_lacks_metadata;
        match step.state.as_ref().and_then(|_| self.observed.keyring_update(changed, &self.ring, with_metadata)) {
            Some(object) => {
                if let Err(why) = self.observed.check_keyring_size(&object) {
                    return (blocked(why), Vec::new());
                }
                // Even a write that reports a failure may have landed, so its keys are never used again.
                self.generated_keys.clear();
                (Phase::AwaitStore(step), vec![Action::StoreRing(self.observed.policy.keyring_id(), object)])
            }
            // A restart may have been waiting for the look that this round took.
            None if self.round > 0 && !self.state().is_some_and(|it| self.observed.has_put_off_restart(it, now)) => {
                (Phase::Delete(step), Vec::new())
            }
            None => (Phase::Deliver { done: None, unchanged: Some(step) }, Vec::new()),
        }
    }

    /// The ring of `step`, unless it is the one that is stored.
    fn changed_ring<'a>(&self, step: &'a Step) -> Option<&'a Ring> {
        let ring = step.state.as_ref().map(|state| &state.ring);
        ring.filter(|ring| !matches!(&self.ring, OpenedRing::Stored(stored) if stored.ring == **ring))
    }

    /// `unchanged` is the round's step, if the round wrote nothing. Planning again would then give the same step, unless
    /// the ring has a rotation that has yet to learn that its delivery was attempted.
    fn end_round(&mut self, unchanged: Option<Step>) -> Phase {
        self.round += 1;
        match unchanged {
            Some(step) if !self.state().is_some_and(|it| it.ring.has_undelivered_rotation()) => Phase::Delete(step),
            _ if self.round == MAX_ROUNDS => Phase::Done(Err(Failure::Interrupted { wake: self.wake })),
            _ => Phase::Plan,
        }
    }

    fn interrupt(&mut self) {
        self.phase = Phase::Done(Err(Failure::Interrupted { wake: self.wake }));
    }
}

fn blocked(message: String) -> Phase {
    Phase::Done(Err(Reason::KeyringUnavailable.because(message).into()))
}
