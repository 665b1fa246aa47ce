//! The real engine on a made-up clock, with every delivery landing at once. `plan` and `--dry-run` show what it does.

use anyhow::Result;
use serde::Serialize;

use super::screen::{or_dash, table};
use crate::{
    api::reason::Finding,
    engine::{self, State},
    jose::{GeneratedKey, KeyKind},
    ring::{Deliveries, Inputs, Record, Ring, UnixTime, Upcoming, ValidatedSpec},
};

/// Enough to decide a change and record its delivery, several times over.
const MAX_ROUNDS: usize = 6;

pub struct Simulation {
    pub intent: ValidatedSpec,
    pub state: Option<State>,
    pub now: UnixTime,
    pub events: Vec<Event>,
    pub findings: Vec<Finding>,
    pub upcoming: Upcoming,
    /// One key of each kind stands in for all, since RSA keys are slow to make and none of these signs anything.
    samples: Vec<GeneratedKey>,
    made: usize,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    #[serde(flatten)]
    pub record: Record,
    /// Once everything in that second has happened.
    pub accepted_keys: usize,
}

impl Simulation {
    pub fn new(intent: ValidatedSpec, state: Option<State>, now: UnixTime) -> Self {
        let (events, findings, samples) = Default::default();
        Self { intent, state, now, events, findings, upcoming: Upcoming::default(), samples, made: 0 }
    }

    pub fn ring(&self) -> Option<&Ring> {
        self.state.as_ref().map(|state| &state.ring)
    }

    pub fn sample(&mut self, kind: KeyKind) -> Result<GeneratedKey> {
        if let Some(sample) = self.samples.iter().find(|sample| sample.kind == kind) {
            return Ok(sample.clone());
        }
        let sample = kind.generate()?;
        self.samples.push(sample.clone());
        Ok(sample)
    }

    /// Forgets what has happened so far.
    pub fn restart(&mut self, state: State) {
        (self.state, self.made, self.events) = (Some(state), 0, Vec::new());
    }

    /// Does all that is due now.
    pub fn settle(&mut self) -> Result<()> {
        let mut records = Vec::new();
        for round in 0..MAX_ROUNDS {
            let step = self.step(round > 0)?;
            let changed = step.state.as_ref().map(|state| &state.ring) != self.ring();
            records.extend(step.records);
            (self.state, self.findings, self.upcoming) = (step.state, step.findings, step.upcoming);
            if !changed {
                break;
            }
        }
        let accepted_keys = self.ring().map_or(0, Ring::accepted_count);
        self.events.extend(records.into_iter().map(|record| Event { record, accepted_keys }));
        Ok(())
    }

    /// Moves on to the next moment at which something is due, if there is one.
    pub fn advance(&mut self) -> Result<bool> {
        let Some(wake) = self.upcoming.wake.filter(|wake| UnixTime::from(wake.timestamp()) > self.now) else {
            return Ok(false);
        };
        self.now = wake;
        self.settle().map(|()| true)
    }

    fn step(&mut self, tried: bool) -> Result<engine::Step> {
        let deliveries = Deliveries { settled: true, tried, ..Deliveries::default() };
        let mut generated_keys = Vec::new();
        loop {
            let (intent, now) = (&self.intent, self.now.timestamp());
            let inputs = Inputs {
                spec: intent,
                deliveries: &deliveries,
                imported: None,
                generated_keys: &generated_keys,
                lost: false,
                now,
            };
            let step = engine::advance(self.state.as_ref(), inputs)?;
            let Some(keys_needed) = step.keys_needed else { return Ok(step) };
            self.made += 1;
            generated_keys.push(GeneratedKey { suffix: format!("new{}", self.made), ..self.sample(keys_needed.kind)? });
        }
    }
}

pub fn events_table(events: &[Event]) -> String {
    let row = |Event { record, accepted_keys }: &Event| {
        let (kid, reason) = (or_dash(record.kid.as_ref()), or_dash(record.reason.as_ref()));
        [record.at.to_string(), record.action.to_string(), kid, accepted_keys.to_string(), reason]
    };
    table(["TIME", "ACTION", "KID", "ACCEPTED", "REASON"], events.iter().map(row))
}
