//! The rules of a key's life, tested through the engine on a clock that the tests move.

mod calendar;
mod fixtures;
mod flush;
mod imports;
mod life;
mod lowered_terms;
mod model;
mod promises;
mod reader;
mod recovery;
mod replicas;
mod requests;
mod schedules;
mod shapes;
mod simulation;
mod slots;
mod templates;
mod windows;

use std::{collections::BTreeMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use keywheel_api::{JwtSecretPolicySpec, KeyState, names::entry, reason::Reason};
use keywheel_keys::{KeyKind, SecretBytes};
use keywheel_ring::{Record, Ring, Summary, UnixTime, recover};
use serde_json::{Value, json};

use super::{Action, MemoryStore, Output, Reconciler, RequestError, Response, State, Step, keyring_secret};
use crate::{
    render::Rendered,
    reporting::status::{conditions, key_status},
    resource::{Meta, Object, Pod, Policy},
};

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// 2027-01-01T00:00:00Z
const START: i64 = 1_798_761_600;
/// The default `propagationDelay`.
const DELAY: i64 = 10 * MINUTE;
/// How long after a write every pod has it. Delivery counts from the next whole second.
const PROPAGATED: i64 = 1 + DELAY;

/// Three HMAC secrets to import.
const OLD: &str = "kT9vXq2Lm8RwZc4Jh7NbYs1Pd6GfUa3E";
const NOW: &str = "Vn5Qe8Ks2Xw7Bc1Ry4Hm9Tz6Lp3Jd0Ga";
const NEW: &str = "Zr6Mh1Wb8Ft3Yk9Cq4Sx7Ne2Dv5Lg0Pu";

/// The time that is this many seconds after the start.
fn at(seconds: i64) -> Timestamp {
    Timestamp::from_second(START + seconds).unwrap()
}

/// A spec with these templates.
fn templates(templates: Value) -> Value {
    json!({"secret": {"templates": templates}})
}

fn text_of(bytes: &SecretBytes) -> String {
    str::from_utf8(bytes.expose()).unwrap().into()
}

fn kids_in(jwks: &SecretBytes) -> Vec<String> {
    let jwks: Value = serde_json::from_slice(jwks.expose()).unwrap();
    jwks["keys"].as_array().unwrap().iter().map(|jwk| jwk["kid"].as_str().unwrap().to_owned()).collect()
}

/// What the kids of one generated key have in common.
fn key_of(kid: &str) -> &str {
    kid.rsplit('-').next().unwrap()
}

/// The consumer Secret from some moment on.
#[derive(Clone)]
struct Written {
    at: Timestamp,
    rendered: Rendered,
}

/// Where a reconcile is cut short.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Crash {
    AfterStoring,
    AfterDelivering,
}

/// The engine with one output, driven as the operator drives it, and everything that it has written.
#[derive(Default)]
struct Rig {
    now: Timestamp,
    /// By how many seconds the API server's clock is behind `now`, if the engine is told of that clock.
    server_lag: Option<i64>,
    spec: Value,
    annotations: BTreeMap<String, String>,
    /// The entries of the Secret to import from.
    source: BTreeMap<String, SecretBytes>,
    /// The stored ring, as bytes.
    keyring: Option<SecretBytes>,
    secret: Option<Object>,
    pods: Vec<Arc<Pod>>,
    writes: Vec<Written>,
    output_fails: bool,
    /// No new key is ready when one is asked for, as happens with RSA.
    keys_are_slow: bool,
    records: Vec<Record>,
    last: Option<Step>,
}

impl Rig {
    fn new(spec: Value) -> Self {
        Self::idle(spec).start(json!({}))
    }

    fn idle(spec: Value) -> Self {
        Self { now: at(0), spec, ..Self::default() }
    }

    fn with_source(mut self, entries: &[(&str, &str)]) -> Self {
        self.source = entries.iter().map(|(name, text)| ((*name).into(), (*text).into())).collect();
        self
    }

    /// Runs the first reconcile, with `more` set in the spec.
    fn start(mut self, more: Value) -> Self {
        self.edit(more);
        self
    }

    fn typed_spec(&self) -> JwtSecretPolicySpec {
        serde_json::from_value(self.spec.clone()).unwrap()
    }

    fn reconcile(&mut self) {
        self.reconcile_until(None);
    }

    fn reconcile_until(&mut self, crash: Option<Crash>) {
        let meta = Meta { name: "auth".into(), annotations: self.annotations.clone(), ..Meta::default() };
        let policy = Policy::new(meta, self.typed_spec());
        let mut store = MemoryStore {
            keyring: self.keyring.as_ref().map(|ring| keyring_secret(&policy, ring).into_stored(self.now)),
            secret: self.secret.take(),
            import_source: Some(Output::secret_with(&policy, &self.source, None)),
            pods: self.pods.clone(),
            audience: None,
        };
        let mut observed = store.observe(policy);
        observed.server_now = self.server_lag.map(|lag| UnixTime(self.now.as_second() - lag));
        let mut reconciler = Reconciler::new(observed, self.now);
        'running: while let Some(actions) = reconciler.next_actions(self.now) {
            for action in actions {
                let response = match action {
                    Action::WriteOutput(id, _) if self.output_fails => {
                        Response::OutputWritten(id, Err(RequestError::Failed("the Secret cannot be written".into())))
                    }
                    Action::GenerateKeys(_) if self.keys_are_slow => Response::Keys(Ok(Vec::new())),
                    action => store.apply(action, self.now, &mut KeyKind::generate),
                };
                let point = match &response {
                    Response::RingStored(_) => Some(Crash::AfterStoring),
                    Response::OutputWritten(_, Ok(secret)) => {
                        self.writes.push(Written::of(secret, reconciler.state().unwrap(), self.now));
                        Some(Crash::AfterDelivering)
                    }
                    _ => None,
                };
                reconciler.record(response);
                if crash.is_some() && crash == point {
                    break 'running;
                }
            }
        }
        self.keyring = store.keyring.and_then(|keyring| keyring.entry(entry::KEYRING));
        self.secret = store.secret;
        let outcome = reconciler.finish();
        self.records.extend(outcome.changes.records);
        match outcome.result {
            Ok(step) => self.last = Some(step),
            Err(failure) => assert!(crash.is_some(), "{failure:?}"),
        }
    }

    fn wake(&self) -> Option<Timestamp> {
        self.step().upcoming.wake.map(UnixTime::timestamp)
    }

    /// Lets time pass, with the operator waking only when it asked to.
    fn run(&mut self, seconds: i64) {
        let end = self.now + SignedDuration::from_secs(seconds);
        while let Some(wake) = self.wake().filter(|wake| *wake <= end) {
            self.now = wake;
            self.reconcile();
        }
        self.now = end;
    }

    /// Moves the clock with the operator stopped, then starts it.
    fn jump(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        self.reconcile();
    }

    /// Sets top-level fields of the spec; null removes one.
    fn set(&mut self, fields: Value) {
        let spec = self.spec.as_object_mut().unwrap();
        spec.extend(fields.as_object().unwrap().clone());
        spec.retain(|_, value| !value.is_null());
    }

    fn edit(&mut self, fields: Value) {
        self.set(fields);
        self.reconcile();
    }

    fn annotate(&mut self, pairs: &[(&str, &str)]) {
        self.annotations.extend(pairs.iter().map(|(key, value)| (format!("keywheel.dev/{key}"), (*value).to_owned())));
        self.reconcile();
    }

    fn revoke(&mut self, kid: &str, grace: i64) {
        self.edit(json!({"revoke": [{"kid": kid, "at": UnixTime(self.now.as_second() + grace)}]}));
    }

    /// Asks for a rotation and waits for it. Returns the kids that signed before and after.
    #[track_caller]
    fn rotate_safely(&mut self) -> (String, String) {
        let old = self.current();
        self.annotate(&[("rotate", &format!("{old} at {}", self.now))]);
        if self.current() == old {
            self.run(PROPAGATED);
        }
        assert_ne!(self.current(), old);
        (old, self.current())
    }

    /// Puts a value in the entry `K` of the Secret to import from.
    fn offer(&mut self, value: &str) {
        self.source.insert("K".into(), value.into());
        self.reconcile();
    }

    fn lose_ring(&mut self) {
        self.keyring = None;
        self.reconcile();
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
        self.ring().next().unwrap().kid().to_owned()
    }

    /// What the last write put in the Secret.
    fn rendered(&self) -> &Rendered {
        &self.writes.last().unwrap().rendered
    }

    fn kids(&self) -> Vec<String> {
        self.writes.last().unwrap().kids()
    }

    fn accepts(&self, kid: &str) -> bool {
        self.kids().iter().any(|accepted| accepted == kid)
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

    fn status(&self) -> Value {
        json!(key_status(self.ring(), &self.step().upcoming, "auth"))
    }

    /// A key's `expiresAt` in the status.
    fn expires_at(&self, kid: &str) -> Timestamp {
        let status = self.status();
        let key = status["keys"].as_array().unwrap().iter().find(|key| key["kid"] == kid).unwrap();
        key["expiresAt"].as_str().unwrap().parse().unwrap()
    }

    /// Asserts that a condition is true for this reason, and that its message has each of `parts`.
    #[track_caller]
    fn assert_condition(&self, type_: &str, reason: Reason, parts: &[&str]) {
        let step = self.step();
        let all = conditions(&step.findings, step.upcoming.waiting.as_ref(), true, &Default::default(), None, self.now);
        let found = all.iter().find(|condition| condition.type_ == type_).unwrap_or_else(|| panic!("{all:?}"));
        assert_eq!(found.reason, reason.to_string());
        assert!(parts.iter().all(|part| found.message.contains(part)), "{parts:?} are not all in: {}", found.message);
    }
}

impl Written {
    fn of(secret: &Object, state: &State, at: Timestamp) -> Self {
        Self { at, rendered: Rendered { entries: secret.entries(), ..state.rendered.clone() } }
    }

    fn entry(&self, name: &str) -> Option<String> {
        self.rendered.entries.get(name).map(text_of)
    }

    fn kids(&self) -> Vec<String> {
        kids_in(&self.rendered.entries[entry::JWKS])
    }
}
