//! Runs the engine on a made-up clock, with every write landing at once. `plan` and `--dry-run` show what it does.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use keywheel_engine::{Audience, Failure, MemoryStore, State, Step, resource::Policy};
use keywheel_keys::{GeneratedKey, KeyError, KeyKind};
use keywheel_ring::{AdoptedEntry, Record, Ring, UnixTime};
use serde::Serialize;

use super::screen::{or_dash, table};

pub struct Simulation {
    pub policy: Policy,
    pub now: UnixTime,
    pub events: Vec<SimulatedEvent>,
    /// How the last reconcile ended.
    pub step: Step,
    pub keys: SampleKeys,
    store: MemoryStore,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SimulatedEvent {
    #[serde(flatten)]
    pub record: Record,
    /// How many keys are accepted once everything in that second has happened.
    pub accepted_keys: usize,
}

/// One key of each kind stands in for all of them, since RSA keys are slow to make and none of these signs anything.
#[derive(Default)]
pub struct SampleKeys {
    samples: Vec<GeneratedKey>,
    handed_out: usize,
}

impl SampleKeys {
    pub fn sample(&mut self, kind: KeyKind) -> Result<GeneratedKey, KeyError> {
        if let Some(sample) = self.samples.iter().find(|sample| sample.kind == kind) {
            return Ok(sample.clone());
        }
        let sample = kind.generate()?;
        self.samples.push(sample.clone());
        Ok(sample)
    }

    /// A key whose kid ends in `new1`, `new2` and so on, which shows that it does not exist yet.
    fn next(&mut self, kind: KeyKind) -> Result<GeneratedKey, KeyError> {
        self.handed_out += 1;
        Ok(GeneratedKey { suffix: format!("new{}", self.handed_out), is_sample: true, ..self.sample(kind)? })
    }
}

impl Simulation {
    /// Starts with no keys.
    pub fn new(policy: Policy, now: UnixTime) -> Self {
        let (events, step, keys, store) = Default::default();
        Self { policy, now, events, step, keys, store }
    }

    /// Whether a rotation waits for something that no passing of time brings.
    pub fn waits_for_ever(&self) -> bool {
        self.step.waits_for_slots() && self.ring().is_some_and(|ring| ring.retired_keys().next().is_none())
    }

    /// Goes on from `ring` as if it had been delivered, and forgets what has happened so far. Rotations are judged by
    /// `audience`, or without one, as if no pod read the keys.
    pub fn start_from(&mut self, ring: Ring, audience: Option<Audience>) -> Result<()> {
        let store = MemoryStore::with_state(&self.policy, &State::of(ring)?, self.now.timestamp());
        self.store = MemoryStore { audience, ..store };
        (self.keys.handed_out, self.events) = (0, Vec::new());
        self.reconcile()
    }

    /// Goes on as if the ring had been imported in place, from these entries.
    pub fn add_imported_entries(&mut self, entries: BTreeMap<String, AdoptedEntry>) -> Result<()> {
        let Some(mut ring) = self.ring().cloned() else { return Ok(()) };
        ring.assume_imported_entries(entries);
        self.store = MemoryStore::with_state(&self.policy, &State::of(ring)?, self.now.timestamp());
        self.reconcile()
    }

    pub fn ring(&self) -> Option<&Ring> {
        self.step.state.as_ref().map(|state| &state.ring)
    }

    /// Does all that is due now.
    pub fn reconcile(&mut self) -> Result<()> {
        let outcome = self.store.reconcile(self.policy.clone(), self.now.timestamp(), |kind| self.keys.next(kind));
        self.step = match outcome.result {
            Ok(step) => step,
            Err(Failure::Blocked { finding, .. }) => bail!(finding),
            Err(Failure::Interrupted { .. }) => bail!("the keys never stop changing at {}", self.now),
        };
        let accepted_keys = self.ring().map_or(0, Ring::accepted_count);
        self.events.extend(outcome.changes.records.into_iter().map(|record| SimulatedEvent { record, accepted_keys }));
        Ok(())
    }

    /// Moves on to the next moment at which something is due. Returns `false` if there is none.
    pub fn advance(&mut self) -> Result<bool> {
        let Some(wake) = self.step.upcoming.wake.filter(|wake| UnixTime::from(wake.timestamp()) > self.now) else {
            return Ok(false);
        };
        self.now = wake;
        self.reconcile().map(|()| true)
    }
}

pub fn events_table(events: &[SimulatedEvent]) -> String {
    let row = |SimulatedEvent { record, accepted_keys }: &SimulatedEvent| {
        let (kid, reason) = (or_dash(record.kid.as_ref()), or_dash(record.reason.as_ref()));
        [record.at.to_string(), record.action.to_string(), kid, accepted_keys.to_string(), reason]
    };
    table(["TIME", "ACTION", "KID", "ACCEPTED", "REASON"], events.iter().map(row))
}
