//! A pod that takes the whole Secret as its environment, and so signs and verifies with what it started with.

use super::*;

/// The spec of such a pod.
pub fn env_from() -> Value {
    json!({"containers": [{"name": "app", "envFrom": [{"secretRef": {"name": "auth"}}]}]})
}

/// A pod whose container `app` has run since `started`.
pub fn running_pod(name: &str, spec: Value, started: Timestamp) -> Arc<Pod> {
    let status = json!({"containerStatuses": [{"name": "app", "state": {"running": {"startedAt": started}}}]});
    Arc::new(serde_json::from_value(json!({"metadata": {"name": name}, "spec": spec, "status": status})).unwrap())
}

pub struct Reader {
    pub signer: String,
    pub kids: Vec<String>,
    pub started: Timestamp,
    /// Since it started, a person has given up tokens or destroyed the ring's history.
    pub is_excused: bool,
    behind_since: Option<Timestamp>,
}

impl Reader {
    /// Starts the pod in place of any earlier one.
    pub fn start(rig: &mut Rig) -> Self {
        rig.pods = vec![running_pod("app", env_from(), rig.now)];
        Self { signer: rig.current(), kids: rig.kids(), started: rig.now, is_excused: false, behind_since: None }
    }

    /// Checks that it neither refuses a token nor has one refused, and that it is named whenever it is behind. `delay` is
    /// how many milliseconds another tool is given to restart it.
    pub fn check(&mut self, rig: &Rig, delay: i64) {
        let refuses_tokens = !self.kids.contains(&rig.current());
        assert!(self.is_excused || !refuses_tokens, "a key signs that the pod does not have");
        assert!(self.is_excused || rig.accepts(&self.signer), "the key that the pod signs with has expired");

        if refuses_tokens || self.kids.iter().any(|kid| !rig.ring().accepts_key_named(kid)) {
            assert!(rig.step().holders.iter().any(|holder| holder.name == "app"), "the pod is not among the holders");
            let since = *self.behind_since.get_or_insert(rig.now);
            let is_overdue = rig.now.as_millisecond() > since.as_millisecond() + delay;
            assert!(!is_overdue || rig.findings().contains(&Reason::StaleConsumer), "a broken promise is silent");
        } else {
            self.behind_since = None;
        }
    }
}
