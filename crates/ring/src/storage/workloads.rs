//! What the ring remembers about the workloads that keywheel restarts. The rules for restarts are in the engine.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::UnixTime;

/// What a workload's pods run with, or are being restarted to run with.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WorkloadRecord {
    /// A digest of each entry that they read, or under `*`, of all the entries of an output.
    pub reads: BTreeMap<String, String>,
    pub restart: Option<Restart>,
    /// When the last restart that has finished was decided.
    pub restarted: Option<jiff::Timestamp>,
}

/// A restart that has yet to finish.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Restart {
    /// When the restart was decided. This is also the value of the annotation on the pod template, so setting the
    /// annotation again after a crash does not restart the pods a second time.
    pub mark: jiff::Timestamp,
    /// Whether the annotation has been seen on the workload.
    pub begun: bool,
    /// For an Argo Rollout, the `spec.restartAt` with which the restart began. Every pod from before that has to go.
    #[serde(default, rename = "restartAt", skip_serializing_if = "Option::is_none")]
    pub restart_at: Option<UnixTime>,
}

impl Restart {
    pub fn new(mark: jiff::Timestamp) -> Self {
        Self { mark, begun: false, restart_at: None }
    }
}
