//! The manifests in examples/apps, as they are shipped.

use serde_json::Value;
use testkit::{Namespace, repository};

pub fn manifest(file: &str) -> Value {
    serde_saphyr::from_str(&std::fs::read_to_string(repository("examples/apps").join(file)).unwrap()).unwrap()
}

/// What turns a recipe's days into seconds.
#[derive(Clone, Copy)]
pub struct Pace {
    pub ttl: u64,
    pub propagation_delay: u64,
    /// `None` leaves the schedule alone, so that only requests rotate.
    pub interval: Option<u64>,
}

impl Pace {
    /// A recipe's policy, with nothing changed but its durations.
    pub fn policy(self, file: &str) -> Value {
        let mut policy = manifest(file);
        let spec = &mut policy["spec"];
        spec["ttl"] = format!("{}s", self.ttl).into();
        spec["propagationDelay"] = format!("{}s", self.propagation_delay).into();
        if let Some(interval) = self.interval {
            spec["rotation"]["interval"] = format!("{interval}s").into();
        }
        policy
    }

    /// Applies that policy, and returns its name once it is ready.
    pub fn apply(self, ns: &Namespace, file: &str) -> String {
        let name = ns.apply(self.policy(file))["metadata"]["name"].as_str().unwrap().to_owned();
        ns.ready(&name);
        name
    }
}
