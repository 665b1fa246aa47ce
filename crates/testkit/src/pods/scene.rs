//! A namespace with the policy `auth`, a kubelet and traffic. Pods start, and tokens flow, only while a scene waits.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Deref;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::pods::keys::{accepted_keys, signing_key};
use crate::pods::kubelet::Kubelet;
use crate::pods::specs::{reading, signs_only};
use crate::steps::*;
use crate::traffic::{Token, Traffic, verdict};
use crate::workload::Workload;
use crate::{Request, next_second};

/// The name in the traffic of a pod that has just read the Secret `auth`, as a new one could at any moment.
pub const NEWCOMER: &str = "(a new pod)";
pub const RESTART_LABEL: &str = "keywheel.dev/restart=true";

/// `spec`, with tokens that live for two seconds and keys that are retained no longer, unless it says otherwise.
pub fn brief(spec: Value) -> Value {
    let mut spec = quick(spec);
    for (field, value) in [("ttl", json!("2s")), ("retentionFactor", json!(1))] {
        spec.as_object_mut().unwrap().entry(field).or_insert(value);
    }
    spec
}

pub fn pod_lists(operator: &Operator) -> Vec<Request> {
    operator.requests().into_iter().filter(|request| request.resource == "pods").collect()
}

pub fn names<'a>(names: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
    names.into_iter().map(Into::into).collect()
}

pub struct Scene {
    ns: Namespace,
    pub kubelet: RefCell<Kubelet>,
    /// Nothing is really signed: a token stands for its key.
    traffic: RefCell<Traffic<()>>,
}

impl Deref for Scene {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.ns
    }
}

/// Setting the scene.
impl Scene {
    /// One with no operator and no policy yet.
    pub fn empty() -> Self {
        Self::within(namespace())
    }

    pub fn within(ns: Namespace) -> Self {
        Self { kubelet: Kubelet::new(&ns).into(), traffic: RefCell::default(), ns }
    }

    /// One with its own operator, and no policy yet.
    pub fn with_operator() -> (Self, Operator) {
        let (ns, operator) = start();
        (Self::within(ns), operator)
    }

    /// One with its own operator, and a Ready policy made from [`brief`].
    pub fn start(spec: Value) -> (Self, Operator) {
        let (scene, operator) = Self::with_operator();
        scene.create_policy(spec);
        (scene, operator)
    }

    pub fn create_policy(&self, spec: Value) {
        self.ready_policy("auth", brief(spec));
        next_second();
    }

    /// Creates a pod that nothing owns, which starts at the next wait.
    pub fn add_pod(&self, metadata: Value, spec: Value) {
        self.create(json!({"kind": "Pod", "metadata": metadata, "spec": spec}));
    }

    /// Runs a pod that nothing owns.
    pub fn pod(&self, name: &str, spec: Value) {
        self.add_pod(json!({"name": name}), spec);
        self.await_running(1, name);
    }

    /// Runs a pod that reads the signing key once, and verifies nothing.
    pub fn signing_pod(&self, name: &str) {
        self.add_pod(json!({"name": name, "annotations": signs_only()}), reading("auth", "current.jwk"));
        self.await_running(1, name);
    }

    /// Runs a workload that is labelled for restart.
    pub fn labelled(&self, kind: &'static str, name: &str, spec: Value) -> Workload {
        let workload = Workload::create(self, kind, name, spec);
        self.roll_out(&workload);
        workload
    }

    pub fn unlabelled(&self, kind: &'static str, name: &str, spec: Value) -> Workload {
        let workload = Workload::with_labels(self, kind, name, spec, Value::Null);
        self.roll_out(&workload);
        workload
    }

    /// Asks for a rotation, and returns the kid that signs until then.
    pub fn ask_to_rotate(&self) -> String {
        self.request_rotation("auth")
    }

    /// Rotates safely, and returns the kid that has retired.
    #[track_caller]
    pub fn rotate_now(&self) -> String {
        next_second();
        let old = self.ask_to_rotate();
        self.await_successor(&old);
        old
    }

    /// Forces a rotation, and returns the kid that has retired.
    #[track_caller]
    pub fn force_now(&self) -> String {
        let old = self.signer("auth");
        self.annotate("auth", FORCE_ROTATE, &old);
        self.await_successor(&old);
        old
    }

    /// Revokes the Current key, waits until the Secret is without it, and returns its kid.
    #[track_caller]
    pub fn revoke_signer(&self) -> String {
        next_second();
        let kid = self.signer("auth");
        self.revoke_key("auth", &kid);
        kid
    }
}

/// Waiting, while pods start and tokens flow.
impl Scene {
    pub fn step(&self) {
        let (since, mut kubelet) = (SystemTime::now(), self.kubelet.borrow_mut());
        let before = self.secret("auth");
        kubelet.sync();
        // Pods that were read on both sides of a change would make a picture that was never true.
        let Some(secret) = before.filter(|before| self.secret("auth").as_ref() == Some(before)) else { return };
        let ttl = Duration::from_secs(secret.get("ttl").map_or(0, |ttl| ttl.parse().unwrap()));
        let mut pods = kubelet.pods();
        pods.insert(NEWCOMER.into(), secret);
        let mut traffic = self.traffic.borrow_mut();
        for (signer, key) in pods.iter().filter_map(|(name, entries)| Some((name.clone(), signing_key(entries)?))) {
            traffic.issue(Token { signer, key, expires: since + ttl, body: () });
        }
        for (verifier, keys) in pods.iter().filter_map(|(name, entries)| Some((name, accepted_keys(entries)?))) {
            traffic
                .show(verifier, None, |token| (token.signer != *verifier).then(|| verdict(keys.contains(&token.key))));
        }
    }

    #[track_caller]
    pub fn until(&self, what: &str, mut is_done: impl FnMut() -> bool) {
        wait_until(what, || {
            self.step();
            is_done()
        });
        self.step();
    }

    /// Lets at least this long pass, and makes sure that the operator is not merely behind. This is for showing that
    /// something does not happen by the time that it otherwise would.
    #[track_caller]
    pub fn pass(&self, seconds: i64) {
        let end = now() + seconds;
        self.until("the clock", || now() > end);
        self.seen("auth");
        self.step();
    }

    /// Waits until this many running pods have names that begin with `prefix`.
    #[track_caller]
    pub fn await_running(&self, count: usize, prefix: &str) {
        let running = || self.kubelet.borrow().pods().keys().filter(|name| name.starts_with(prefix)).count();
        self.until(&format!("{count} of {prefix} to run"), || running() == count);
    }

    /// Waits until a workload's only pod is of its present template, and runs.
    #[track_caller]
    pub fn roll_out(&self, workload: &Workload) {
        self.until(&format!("the rollout of {}", workload.name), || workload.is_rolled_out());
    }

    /// Waits for a restart after the one that left `mark`, and for its rollout. Returns the new mark.
    #[track_caller]
    pub fn await_restart(&self, workload: &Workload, mark: &Value) -> Value {
        let mark = workload.restarted(mark);
        self.roll_out(workload);
        mark
    }

    #[track_caller]
    pub fn await_successor(&self, old: &str) {
        self.until(&format!("a successor to {old}"), || self.signer("auth") != old);
        self.successor("auth", old);
    }

    /// Returns when the key expired.
    #[track_caller]
    pub fn await_expiry(&self, kid: &str) -> i64 {
        self.until(&format!("the expiry of {kid}"), || !self.accepts("auth", kid));
        self.happened("auth", "KeyExpired", kid)
    }

    /// Waits until a condition is true for this reason, and its message has all of `parts`.
    #[track_caller]
    pub fn await_report(&self, type_: &str, reason: &str, parts: &[&str]) {
        let fits = |it: Value| it["reason"] == reason && parts.iter().all(|part| text(&it["message"]).contains(part));
        self.until(&format!("{type_} for {reason}, with {parts:?}"), || {
            self.condition("auth", type_).is_some_and(fits)
        });
    }

    /// Waits until the status names just these holders.
    #[track_caller]
    pub fn await_holders(&self, wanted: &BTreeSet<String>) {
        let named = || self.holders().iter().map(|holder| text(&holder["name"])).collect::<BTreeSet<_>>();
        self.until(&format!("the holders to be {wanted:?}"), || named() == *wanted);
    }

    /// Waits until nothing is named.
    #[track_caller]
    pub fn await_all_clear(&self) {
        self.until("nothing to be named", || self.holders().is_empty() && self.condition("auth", "Degraded").is_none());
    }
}

/// What is true, and what keywheel says.
impl Scene {
    /// The pods that really sign with this key or accept it.
    pub fn pods_with(&self, key: &str) -> BTreeSet<String> {
        let has = |entries: &Entries| {
            signing_key(entries).as_deref() == Some(key)
                || accepted_keys(entries).is_some_and(|keys| keys.contains(key))
        };
        self.step();
        self.kubelet.borrow().pods().into_iter().filter(|(_, entries)| has(entries)).map(|(name, _)| name).collect()
    }

    pub fn holders(&self) -> Vec<Value> {
        items(&self.status("auth")["holders"]).to_vec()
    }

    #[track_caller]
    pub fn holder(&self, name: &str) -> Value {
        eventually(&format!("{name} to be a holder"), || self.holders().into_iter().find(|it| it["name"] == name))
    }

    /// The pods that `keywheel consumers` calls stale.
    pub fn stale_consumers(&self) -> BTreeSet<String> {
        let rows = parse(&self.keywheel(&["consumers", "auth", "-o", "json"]).success());
        items(&rows).iter().filter(|row| row["state"] == "stale").map(|row| text(&row["pod"])).collect()
    }

    /// How often a workload's spec has changed since it was created. A restart is such a change.
    pub fn changes(&self, kind: &str, name: &str) -> u64 {
        self.get(kind, name).unwrap()["metadata"]["generation"].as_u64().unwrap() - 1
    }

    /// Whether the pod `verifier` has refused a valid token of the pod `signer`.
    pub fn has_lost(&self, signer: &str, verifier: &str) -> bool {
        self.traffic.borrow().tally.has_lost(signer, verifier)
    }

    #[track_caller]
    pub fn assert_no_token_lost(&self) {
        let has_exchanged = || self.traffic.borrow().tally.accepted > 0;
        self.until("a token to be exchanged, without which this proves nothing", has_exchanged);
        self.traffic.borrow().tally.assert_none_refused();
    }

    /// Checks that the policy is not Degraded, and by its Events that it never was.
    #[track_caller]
    pub fn assert_no_alarm(&self) {
        assert_eq!(self.condition("auth", "Degraded"), None);
        let warnings: Vec<_> = self.events("auth").into_iter().filter(|event| event["type"] != "Normal").collect();
        assert!(warnings.is_empty(), "{warnings:#?}");
    }
}
