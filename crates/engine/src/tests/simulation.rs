//! Years of random edits, requests and faults, after which [`super::promises`] checks what the output showed.

use jiff::civil::Weekday;
use proptest::{
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed, TestRunner},
};

use super::{
    calendar::{Calendar, WindowWatch, clocks_change_near},
    promises::Witness,
    reader::Reader,
    *,
};

/// The shortest `propagationDelay` that is drawn, and so the most that a pod may lag.
const LAG: i64 = 10 * MINUTE;

#[derive(Clone, Debug)]
enum Event {
    Wait(i64),
    /// Up to the operator's next wake-up and this many seconds on, where mistakes by one second are.
    WaitForWake(i64),
    Outage(i64),
    /// At the next wake-up, followed by an outage.
    Crash(Crash, i64),
    OutputFails(i64),
    Edit(Value),
    Ask(&'static str),
    Revoke(Index, i64),
    /// What a GitOps tool does: revocations and the pin go, and an old annotation returns.
    Undo,
    Pin(Index),
    BackUp,
    Restore,
    LoseRing,
    RestoreSecret,
    /// A pod that reads the Secret once starts, or restarts.
    StartPod,
    StopPod,
}

fn span() -> impl Strategy<Value = i64> {
    prop_oneof![0..5i64, 0..2 * LAG, 0..3 * DAY, 20 * DAY..150 * DAY]
}

fn edit() -> impl Strategy<Value = Value> {
    let one = |field: &'static str, values: Value| {
        select(values.as_array().unwrap().clone()).prop_map(move |value| json!({field: value}))
    };
    let rotations = json!([
        {"interval": "3d"},
        {"interval": "30d", "minInterval": "1h"},
        {"schedule": "30 2 * * 0", "timeZone": "Europe/Paris"},
        {"schedule": "broken"},
    ]);
    prop_oneof![
        one("ttl", json!(["90s", "1h", "24h", "72h"])),
        one("retentionFactor", json!([1, 1.1, 2, 7])),
        one("maxRetention", json!(["72h", "720h"])),
        one("cleanupInterval", json!(["1s", "1h", "100d"])),
        one("propagationDelay", json!(["10m", "10m", "1h"])),
        one("maxKeys", json!([2, 2, 3, 32])),
        one("algorithm", json!(["HS256", "HS512", "ES256", "EdDSA"])),
        one("suspend", json!([true, false, false])),
        one("rotation", rotations),
    ]
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        6 => span().prop_map(Event::Wait),
        5 => (-1..3i64).prop_map(Event::WaitForWake),
        2 => span().prop_map(Event::Outage),
        2 => (select(vec![Crash::AfterStoring, Crash::AfterDelivering]), span()).prop_map(|(at, down)| Event::Crash(at, down)),
        2 => span().prop_map(Event::OutputFails),
        8 => edit().prop_map(Event::Edit),
        5 => select(vec!["rotate", "rotate", "rotate", "force-rotate"]).prop_map(Event::Ask),
        2 => (any::<Index>(), select(vec![0, MINUTE, HOUR, 9 * DAY])).prop_map(|(key, grace)| Event::Revoke(key, grace)),
        3 => Just(Event::Undo),
        1 => any::<Index>().prop_map(Event::Pin),
        2 => Just(Event::BackUp),
        1 => Just(Event::Restore),
        1 => Just(Event::LoseRing),
        1 => Just(Event::RestoreSecret),
        2 => Just(Event::StartPod),
        3 => Just(Event::StopPod),
    ]
}

struct Simulation {
    rig: Rig,
    witness: Witness,
    windows: Option<WindowWatch>,
    backup: Option<SecretBytes>,
    secret_backup: Option<Object>,
    pod: Option<Reader>,
    asked: u32,
}

impl Simulation {
    fn observe(&mut self) {
        self.witness.observe(&self.rig);
        self.windows.iter_mut().for_each(|windows| windows.observe(&self.rig, &self.witness));
    }

    fn reconcile(&mut self) {
        self.rig.reconcile();
        self.observe();
        self.windows.iter().for_each(|windows| windows.check_revocations(&self.rig));
        self.witness.check_deadlines(&self.rig, self.rig.now);
        if let Some(pod) = self.pod.as_mut().filter(|_| !self.rig.output_fails) {
            pod.is_excused |= self.witness.forcing || self.witness.has_revoked_since(pod.started);
            pod.check(&self.rig, self.witness.delay());
        }
    }

    fn replace_pod(&mut self, starts: bool) {
        self.reconcile();
        self.rig.pods.clear();
        self.pod = starts.then(|| Reader::start(&mut self.rig));
        self.witness.in_pod = self.pod.iter().flat_map(|pod| pod.kids.clone()).collect();
    }

    /// Checks that once the faults stop and the pod is gone, a rotation completes and no hold is left.
    fn check_progress(&mut self) {
        let old = self.rig.current();
        self.apply(Event::StopPod);
        let healthy = json!({"suspend": null, "pin": null, "maxKeys": null, "rotation": {"interval": "90d"}});
        self.apply(Event::Edit(healthy));
        self.apply(Event::Ask("rotate"));
        // A key may be staged in one window and promoted in the next.
        self.wait(if self.windows.is_some() { 55 * DAY } else { 40 * DAY });
        assert!(!self.rig.accepts(&old), "the rotation did not complete: {:?}", self.rig.waiting());
        assert!(self.rig.ring().oldest_hold().is_none() && self.rig.step().holders.is_empty());
    }

    fn wait(&mut self, seconds: i64) {
        let end = self.rig.now + SignedDuration::from_secs(seconds);
        while let Some(wake) = self.rig.wake().filter(|wake| *wake <= end) {
            self.witness.check_deadlines(&self.rig, wake - SignedDuration::from_millis(1));
            self.rig.now = wake;
            self.reconcile();
        }
        self.rig.now = end;
        self.witness.check_deadlines(&self.rig, end);
    }

    fn until_wake(&self) -> i64 {
        self.rig.wake().map_or(0, |wake| wake.as_second() - self.rig.now.as_second())
    }

    fn pick(&self, key: Index) -> String {
        key.get(&self.rig.kids()).clone()
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Wait(seconds) => self.wait(seconds),
            Event::WaitForWake(offset) => self.wait((self.until_wake() + offset).max(0)),
            Event::Outage(seconds) => self.rig.now += SignedDuration::from_secs(seconds),
            Event::Crash(point, down) => {
                self.rig.now = self.rig.wake().unwrap_or(self.rig.now);
                self.rig.reconcile_until(Some(point));
                self.observe();
                self.rig.now += SignedDuration::from_secs(down);
            }
            Event::OutputFails(seconds) => {
                self.wait((self.until_wake() - 1).max(0));
                self.rig.output_fails = true;
                self.wait(seconds);
                self.rig.output_fails = false;
            }
            // HMAC keys cannot be published.
            Event::Edit(fields) if self.rig.spec["publish"].is_object() && fields.to_string().contains("HS") => {}
            Event::Edit(fields) => {
                self.rig.set(fields);
                self.witness.calendar.iter().for_each(|calendar| calendar.add_to(&mut self.rig.spec["rotation"]));
                self.witness.edited_at = self.rig.now.as_second();
            }
            Event::Ask(how) => {
                self.asked += 1;
                self.rig.annotations.insert(format!("keywheel.dev/{how}"), self.asked.to_string());
                self.witness.forcing = how == "force-rotate";
            }
            Event::Revoke(key, grace) => {
                let (kid, at) = (self.pick(key), UnixTime(self.rig.now.as_second() + grace));
                self.rig.set(json!({"revoke": [{"kid": kid, "at": at}]}));
                self.witness.revoke(kid, at);
            }
            Event::Undo => {
                self.rig.set(json!({"revoke": null, "pin": null}));
                self.rig.annotations.insert("keywheel.dev/force-rotate".into(), "first".into());
            }
            Event::Pin(key) => self.rig.set(json!({"pin": self.pick(key)})),
            Event::BackUp => (self.backup, self.secret_backup) = (self.rig.keyring.clone(), self.rig.secret.clone()),
            Event::Restore | Event::LoseRing => {
                self.rig.keyring = self.backup.clone().filter(|_| matches!(event, Event::Restore));
                self.pod.iter_mut().for_each(|pod| pod.is_excused = true);
            }
            Event::RestoreSecret => {
                self.rig.secret.clone_from(&self.secret_backup);
                if let Some(signer) = self.rig.secret.as_ref().and_then(|secret| secret.entry(entry::CURRENT_KID)) {
                    self.witness.signed_at(&text_of(&signer), self.rig.now);
                }
            }
            Event::StartPod => self.replace_pod(true),
            Event::StopPod => self.replace_pod(false),
        }
        self.reconcile();
        self.witness.forcing = false;
        // Most things do not happen on the second.
        self.rig.now += SignedDuration::from_millis(370);
        self.reconcile();
    }
}

fn simulate(spec: &Value, calendar: Option<Calendar>, events: Vec<Event>) -> Simulation {
    let mut rig = Rig::idle(json!({"ttl": "1h", "retentionFactor": 1, "rotation": {"interval": "7d"}}));
    rig.set(spec.clone());
    calendar.iter().for_each(|calendar| calendar.add_to(&mut rig.spec["rotation"]));
    rig.annotate(&[("force-rotate", "first")]);
    let (backup, secret_backup) = (rig.keyring.clone(), rig.secret.clone());
    let (mut witness, windows) = (Witness::default(), calendar.map(WindowWatch::new));
    witness.calendar = calendar;
    let mut simulation = Simulation { backup, secret_backup, rig, witness, windows, pod: None, asked: 0 };
    simulation.reconcile();
    events.into_iter().for_each(|event| simulation.apply(event));
    simulation
}

#[test]
fn no_valid_token_is_refused_and_no_key_outlives_its_deadline() {
    check_promises(json!({}), None, Reason::KeyRotated);
}

#[test]
fn the_promises_hold_while_keys_are_renamed_to_flush_caches() {
    check_promises(json!({"algorithm": "EdDSA", "publish": {"flushCaches": true}}), None, Reason::KeyRenamed);
}

/// Most expiries cannot wait for this window, and a key that is staged in it may not have time to propagate.
#[test]
#[ignore = "few lives meet a change of the clocks, so `make model` runs it with more"]
fn nothing_ordinary_happens_outside_a_short_weekly_window() {
    let calendar = Calendar { days: &[Weekday::Sunday], seconds: 45 * MINUTE };
    check_promises(json!({}), Some(calendar), Reason::KeyRotated);
}

#[test]
#[ignore = "few lives meet a change of the clocks, so `make model` runs it with more"]
fn only_a_revocation_renames_a_key_outside_the_windows() {
    let calendar = Calendar { days: &[Weekday::Sunday, Weekday::Tuesday, Weekday::Thursday], seconds: 3 * HOUR };
    let spec = json!({"algorithm": "EdDSA", "publish": {"flushCaches": true}, "rotation": {"interval": "3d"}});
    check_promises(spec, Some(calendar), Reason::KeyRenamed);
}

/// How many lives are simulated, unless the variable `CASES` gives another number.
const CASES: u32 = 8;

/// Simulates lives of a policy that starts with `spec`, in which `counted` must happen many times.
fn check_promises(spec: Value, calendar: Option<Calendar>, counted: Reason) {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let cases = std::env::var("CASES").map_or(CASES, |cases| cases.parse().unwrap());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 600,
        max_shrink_time: 20_000,
        ..Config::default()
    };
    let totals = std::cell::Cell::new((0, 0, 0));
    let result = TestRunner::new(config).run(&prop::collection::vec(event(), 1..120), |events| {
        let mut simulation = simulate(&spec, calendar, events);
        simulation.check_progress();
        let Simulation { rig, witness, .. } = simulation;
        prop_assert_eq!(witness.refusal(LAG), None);
        let ((days, rotations, at_changes), times) = (totals.get(), rig.times(counted));
        let changes = [Reason::KeyRotated, Reason::KeyRenamed].map(|action| rig.times(action)).concat();
        let near = changes.iter().filter(|at| clocks_change_near(START + **at)).count();
        totals.set((days + (rig.now.as_second() - START) / DAY, rotations + times.len(), at_changes + near));
        Ok(())
    });
    result.unwrap_or_else(|error| panic!("{error}"));
    let (days, rotations, at_changes) = totals.get();
    let (years, cases) = (days / 365, cases as usize);
    println!("{years} years, {rotations} times {counted}, {at_changes} changes of the signer as the clocks change");
    assert!(calendar.is_none() || at_changes * 24 > 10 * cases, "too few windows met a change of the clocks");
    let is_long_enough = days as usize * 24 > 3650 * cases && rotations * 24 > 300 * cases;
    assert!(is_long_enough, "the runs are too short to show anything");
}

#[test]
fn the_check_finds_refusals_once_pods_lag_more_than_the_policy_allows() {
    let too_early = vec![Event::Ask("rotate"), Event::Ask("rotate"), Event::Wait(20 * MINUTE)];
    let too_late = vec![Event::Wait(8 * DAY)];
    for events in [too_early, too_late] {
        let witness = simulate(&json!({}), None, events).witness;
        assert_eq!(witness.refusal(LAG), None);
        assert!(witness.refusal(LAG + 2).is_some());
    }
}
