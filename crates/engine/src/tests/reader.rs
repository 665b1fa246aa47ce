//! A pod that takes the whole Secret as its environment, and so signs and verifies with what it started with.

use super::*;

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
        let pod = json!({
            "metadata": {"name": "app"},
            "spec": {"containers": [{"name": "app", "envFrom": [{"secretRef": {"name": "auth"}}]}]},
            "status": {"containerStatuses": [{"name": "app", "state": {"running": {"startedAt": rig.now}}}]},
        });
        rig.pods = vec![Arc::new(serde_json::from_value(pod).unwrap())];
        let kids = rig.writes.last().unwrap().kids();
        Self { signer: rig.current(), kids, started: rig.now, is_excused: false, behind_since: None }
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
