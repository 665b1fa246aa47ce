//! What each test starts from: a namespace, a proxy for its operators, and a witness of its Secrets.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::faults::proxy::Proxy;
use crate::faults::witness::Witness;
use crate::{Cluster, Launch, Namespace, Operator, eventually, wait_until};
pub use crate::{FORCE_ROTATE, ROTATE, text};

/// A spec that rotates only on request, and then soon.
pub fn on_request() -> Value {
    json!({"propagationDelay": "1s"})
}

/// A time of the API's, in Unix seconds.
pub fn seconds(time: &Value) -> f64 {
    text(time).parse::<jiff::Timestamp>().unwrap().as_duration().as_secs_f64()
}

/// Dropping it fails the test if any policy's Secret was ever flawed.
pub struct Scene {
    pub proxy: Proxy,
    pub witness: Witness,
    namespace: Namespace,
}

impl Scene {
    pub fn new() -> Self {
        Self::on(&Cluster::shared())
    }

    pub fn on(cluster: &Cluster) -> Self {
        let namespace = cluster.namespace();
        Self { proxy: Proxy::start(cluster), witness: Witness::start(&namespace), namespace }
    }

    /// A scene, and its operator behind the proxy.
    pub fn start() -> (Self, Operator) {
        let scene = Self::new();
        let operator = scene.operator().start();
        (scene, operator)
    }

    /// [`Self::start`], with the Ready policy `auth`, which rotates [`on_request`], and its Current and Next kids.
    pub fn running() -> (Self, Operator, [String; 2]) {
        let (scene, operator) = Self::start();
        let keys = scene.keys_of_new("auth", on_request());
        (scene, operator, keys)
    }

    /// An operator behind the proxy.
    pub fn operator(&self) -> Launch {
        self.namespace.operator().server(&self.proxy.url)
    }

    /// Creates a policy, and returns its Current and Next kids once it is Ready.
    #[track_caller]
    pub fn keys_of_new(&self, policy: &str, spec: Value) -> [String; 2] {
        let status = self.ready_policy(policy, spec);
        ["currentKid", "nextKid"].map(|field| text(&status[field]))
    }

    /// Asks for a rotation, and returns the new signing kid.
    #[track_caller]
    pub fn rotate(&self, policy: &str) -> String {
        let status = self.ready(policy);
        self.annotate(policy, ROTATE, &text(&status["currentKid"]));
        let next = text(&status["nextKid"]);
        self.await_signer(policy, &next);
        next
    }

    /// Waits until the Secret and the status both name this signing key.
    #[track_caller]
    pub fn await_signer(&self, policy: &str, kid: &str) {
        wait_until(&format!("{kid} to sign for {policy}"), || {
            self.witness.latest(policy).signer == kid && self.status(policy)["currentKid"] == kid
        });
    }

    /// Waits until the Secret no longer accepts a key, and returns when it stopped.
    #[track_caller]
    pub fn await_removal(&self, policy: &str, kid: &str) -> f64 {
        eventually(&format!("{kid} to leave {policy}"), || {
            let mut since = self.witness.versions(policy).into_iter().skip_while(|it| !it.kids.contains(kid));
            Some(since.find(|it| !it.kids.contains(kid))?.seen)
        })
    }

    /// [`Witness::keys_made`], once that has caught up.
    pub fn keys_made(&self, policy: &str) -> usize {
        self.witness.catch_up();
        self.witness.keys_made(policy)
    }

    /// Waits until no write has passed the proxy for a while.
    #[track_caller]
    pub fn await_quiet(&self) {
        let (mut writes, mut since) = (0, Instant::now());
        wait_until("the writes to stop", || {
            let now = self.proxy.writes().len();
            if std::mem::replace(&mut writes, now) != now {
                since = Instant::now();
            }
            since.elapsed() > Duration::from_secs(3)
        });
    }

    /// The writes stop, and a fresh look at every policy finds nothing to write.
    #[track_caller]
    pub fn assert_settles(&self, operator: &mut Operator) {
        self.await_quiet();
        operator.kill();
        let (before, policies) = (self.proxy.writes().len(), self.list("JwtSecretPolicy").len() as f64);
        operator.restart();
        wait_until("a look at every policy", || {
            operator.metrics().get("keywheel_reconciles_total", &[]) >= Some(policies)
        });
        let writes = &self.proxy.writes()[before..];
        assert!(writes.is_empty(), "it had not converged: {writes:?}");
    }
}

impl Default for Scene {
    fn default() -> Self {
        Self::new()
    }
}

impl Deref for Scene {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.witness.catch_up();
            for policy in self.list("JwtSecretPolicy") {
                let name = &policy["metadata"]["name"];
                let (name, secret) = (text(name), text(policy["status"].get("secretName").unwrap_or(name)));
                assert_eq!(self.witness.flaws(&name, &secret), [""; 0]);
                assert_eq!(self.witness.returned(&secret), BTreeSet::new(), "dead keys returned to {name}");
            }
        }
    }
}
