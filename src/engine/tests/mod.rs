//! The rules of a key's life, tested through the engine on a clock that the tests move.

mod fixtures;
mod imports;
mod life;
mod promises;
mod requests;
mod simulation;
mod templates;

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{State, Step, advance_generating};
use crate::{
    api::{JwtSecretPolicySpec, KeyState, names::entry, reason::Reason},
    jose::SecretBytes,
    render::Rendered,
    ring::{Deliveries, Imported, Inputs, Record, Ring, Summary, UnixTime, ValidatedSpec, recover},
};

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// 2027-01-01T00:00:00Z
const START: i64 = 1_798_761_600;

/// The consumer Secret from some moment on.
#[derive(Clone)]
struct Written {
    at: Timestamp,
    revision: u64,
    rendered: Rendered,
}

/// Where a pass is cut short.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Crash {
    AfterStoring,
    AfterDelivering,
}

/// An operator with one output, and everything that it has written.
struct Rig {
    now: Timestamp,
    spec: Value,
    annotations: BTreeMap<String, String>,
    /// The entries of the Secret to import from.
    source: BTreeMap<String, SecretBytes>,
    /// The stored ring, as bytes.
    keyring: Option<SecretBytes>,
    writes: Vec<Written>,
    output_fails: bool,
    records: Vec<Record>,
    last: Option<Step>,
}

impl Rig {
    fn new(spec: Value) -> Self {
        let mut rig = Self::idle(spec);
        rig.pass();
        rig
    }

    fn idle(spec: Value) -> Self {
        Self {
            now: Timestamp::from_second(START).unwrap(),
            spec,
            annotations: BTreeMap::new(),
            source: BTreeMap::new(),
            keyring: None,
            writes: Vec::new(),
            output_fails: false,
            records: Vec::new(),
            last: None,
        }
    }

    fn typed_spec(&self) -> JwtSecretPolicySpec {
        serde_json::from_value(self.spec.clone()).unwrap()
    }

    /// The stored ring, or the one rebuilt from an output that is ahead of it.
    fn open(&self, intent: &ValidatedSpec) -> Option<State> {
        let stored = self.keyring.as_ref().map(|bytes| Ring::from_json(bytes.expose()).unwrap());
        let Some(ahead) =
            self.writes.last().filter(|it| stored.as_ref().is_none_or(|ring| ring.revision < it.revision))
        else {
            return stored.map(|ring| State::of(ring).unwrap());
        };
        let (summary, entries) = (Summary::from_json(&ahead.rendered.summary).unwrap(), &ahead.rendered.entries);
        let (jwks, current) = (entries[entry::JWKS].expose(), entries.get(entry::CURRENT_JWK).map(SecretBytes::expose));
        let mut ring =
            recover(summary, jwks, current, stored.as_ref(), intent.settings.unwrap(), self.now.into()).unwrap();
        ring.revision = ahead.revision + 1;
        Some(State::recovered(ring, intent).unwrap())
    }

    fn pass(&mut self) {
        self.pass_until(None);
    }

    fn pass_until(&mut self, crash: Option<Crash>) {
        let spec = self.typed_spec();
        let mut intent = ValidatedSpec::of("auth", &self.annotations, &spec);
        let mut state = self.open(&intent);
        let imported = spec.import.as_ref().filter(|import| import.follow || state.is_none()).and_then(|import| {
            let read =
                Imported::read(import, spec.algorithm, import.secret_name == "auth", |it| self.source.get(it).cloned());
            read.map_err(|finding| intent.findings.push(finding)).ok()
        });
        for round in 0..5 {
            let output = self.writes.last();
            let settled = state.as_ref().zip(output).is_some_and(|(a, b)| a.rendered.entries == b.rendered.entries);
            let since = output.filter(|_| round == 0).map(|output| UnixTime::after(output.at));
            let deliveries = &Deliveries { settled, since, tried: round > 0, ..Deliveries::default() };
            let inputs = Inputs {
                spec: &intent,
                deliveries,
                imported: imported.as_ref(),
                generated_keys: &[],
                lost: false,
                now: self.now,
            };
            let step = advance_generating(state.as_ref(), inputs).unwrap();
            self.records.extend(step.records.clone());
            state = self.last.insert(step).state.clone();
            let Some(State { ring, rendered }) = &state else { return };
            let bytes = Some(ring.to_json());
            if std::mem::replace(&mut self.keyring, bytes.clone()) == bytes && round > 0
                || crash == Some(Crash::AfterStoring)
            {
                return;
            }
            if !self.output_fails && self.writes.last().is_none_or(|old| old.revision != ring.revision) {
                self.writes.push(Written { at: self.now, revision: ring.revision, rendered: rendered.clone() });
            }
            if crash == Some(Crash::AfterDelivering) {
                return;
            }
        }
        panic!("the plans never settle");
    }

    /// Lets time pass, with the operator waking only when it asked to.
    fn run(&mut self, seconds: i64) {
        let end = self.now + SignedDuration::from_secs(seconds);
        while let Some(wake) = self.step().upcoming.wake.map(UnixTime::timestamp).filter(|wake| *wake <= end) {
            self.now = wake;
            self.pass();
        }
        self.now = end;
    }

    /// Moves the clock with the operator stopped, then starts it.
    fn jump(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        self.pass();
    }

    /// Sets top-level fields of the spec; null removes one.
    fn set(&mut self, fields: Value) {
        let spec = self.spec.as_object_mut().unwrap();
        spec.extend(fields.as_object().unwrap().clone());
        spec.retain(|_, value| !value.is_null());
    }

    fn edit(&mut self, fields: Value) {
        self.set(fields);
        self.pass();
    }

    fn annotate(&mut self, pairs: &[(&str, &str)]) {
        self.annotations.extend(pairs.iter().map(|(key, value)| (format!("keywheel.dev/{key}"), (*value).to_owned())));
        self.pass();
    }

    fn revoke(&mut self, kid: &str, grace: i64) {
        self.edit(json!({"revoke": [{"kid": kid, "at": UnixTime(self.now.as_second() + grace)}]}));
    }

    fn step(&self) -> &Step {
        self.last.as_ref().unwrap()
    }

    fn ring(&self) -> &Ring {
        &self.step().state.as_ref().unwrap().ring
    }

    fn try_entry(&self, name: &str) -> Option<String> {
        self.writes.last()?.entry(name)
    }

    fn entry(&self, name: &str) -> String {
        self.try_entry(name).unwrap()
    }

    fn current(&self) -> String {
        self.entry(entry::CURRENT_KID)
    }

    fn next(&self) -> String {
        self.ring().next.as_ref().unwrap().kid.clone()
    }

    fn accepts(&self, kid: &str) -> bool {
        self.writes.last().unwrap().kids().iter().any(|accepted| accepted == kid)
    }

    fn state_of(&self, kid: &str) -> Option<KeyState> {
        self.ring().find(kid).map(|(state, _)| state)
    }

    /// When `action` was recorded, in seconds from the start.
    fn times(&self, action: Reason) -> Vec<i64> {
        self.records.iter().filter(|record| record.action == action).map(|record| record.at.0 - START).collect()
    }

    fn findings(&self) -> Vec<Reason> {
        self.step().findings.iter().map(|finding| finding.reason).collect()
    }

    fn waiting(&self) -> Option<Reason> {
        self.step().upcoming.waiting.as_ref().map(|finding| finding.reason)
    }
}

impl Written {
    fn entry(&self, name: &str) -> Option<String> {
        Some(String::from_utf8(self.rendered.entries.get(name)?.expose().to_vec()).unwrap())
    }

    fn kids(&self) -> Vec<String> {
        let jwks: Value = serde_json::from_str(&self.entry(entry::JWKS).unwrap()).unwrap();
        jwks["keys"].as_array().unwrap().iter().map(|jwk| jwk["kid"].as_str().unwrap().to_owned()).collect()
    }
}
