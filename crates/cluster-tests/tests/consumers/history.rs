//! A volume that lags behind its Secret.

use std::time::{Duration, Instant};

use serde_json::Value;
use testkit::{Entries, Namespace, volume};

/// The files that a Deployment's Secret volume holds.
pub fn project(deployment: &Value, entries: &Entries) -> volume::Entries {
    volume::files(&deployment["spec"]["template"]["spec"], entries)
}

/// The versions of the Secret in a Deployment's first volume, to deliver them late.
pub struct History {
    secret: String,
    /// Each is dated by the look before the one that found it, so a stalled test never lags by more than it means to.
    versions: Vec<(Instant, Entries)>,
    looked: Instant,
}

impl History {
    pub fn of(ns: &Namespace, deployment: &Value) -> Self {
        let secret = deployment["spec"]["template"]["spec"]["volumes"][0]["secret"]["secretName"].as_str().unwrap();
        let looked = Instant::now();
        Self { secret: secret.into(), versions: vec![(looked, ns.entries(secret))], looked }
    }

    pub fn look(&mut self, ns: &Namespace) {
        let before = std::mem::replace(&mut self.looked, Instant::now());
        let entries = ns.entries(&self.secret);
        if entries != *self.late_by(Duration::ZERO) {
            self.versions.push((before, entries));
        }
    }

    pub fn first(&self) -> &Entries {
        &self.versions[0].1
    }

    pub fn late_by(&self, lag: Duration) -> &Entries {
        self.versions
            .iter()
            .rfind(|(since, _)| *since + lag <= self.looked)
            .map_or(self.first(), |(_, entries)| entries)
    }
}
