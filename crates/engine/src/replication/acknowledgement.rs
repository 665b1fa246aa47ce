//! What a replica tells its owner.
//!
//! The owner believes it only as a reason to wait, to go on, or to flush verifiers' caches. No key is taken in or revoked
//! because of it, and the only kids of it that are shown are the owner's own.

use std::collections::BTreeSet;

use keywheel_api::validate::is_object_name;
use serde::{Deserialize, Serialize};

use crate::reporting::holders::MAX_PODS_OF_A_HOLDER;

/// It is an annotation, and an object's annotations have 256 KiB in all.
const MAX_BYTES: usize = 128 * 1024;

#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Acknowledgement {
    /// The installation that wrote it. Those of earlier releases did not say.
    pub by: String,
    /// The other installation whose acknowledgement it may replace, after a claim.
    pub replaces: Option<String>,
    /// The digest of the snapshot that it answers.
    pub snapshot: String,
    /// The replica's outputs and restarted workloads all have that, and it signs with the same kid.
    pub delivered: bool,
    /// The same, leaving out all that gets only the public keys.
    pub reached_signers: bool,
    /// It has verifiers that fetch its keys by URL, and wants them flushed.
    pub flush: bool,
    /// The last version of its published ConfigMap that had a stranger's key, which those verifiers may have fetched.
    pub tainted: Option<String>,
    /// Some of its apps have a fixed number of places for keys, and so none for a second kid.
    pub fixed_slots: bool,
    /// The kids that all of its outputs have.
    pub kids: BTreeSet<String>,
    /// The kids that an output or a pod signs with.
    pub signers: BTreeSet<String>,
    /// The kids that have yet to sign, and that some pod lacks.
    pub lacks: BTreeSet<String>,
    /// The revoked or expired kids that an output or a pod still has.
    pub removed: BTreeSet<String>,
    /// Some output or pod may have any keys.
    pub unknown: bool,
    /// Some of the pods that are behind, unless an output is behind too.
    pub pods: Vec<String>,
    /// How many keys have signed there that the owner lacks.
    pub extra: usize,
    /// The kids that the owner accepts, and that the replica knows to be revoked.
    pub revoked: BTreeSet<String>,
    /// How many Retired keys the app with the fewest slots can be given, if any app has a limit.
    pub room: Option<usize>,
}

impl Acknowledgement {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parsed: Self = serde_json::from_str(Some(text).filter(|text| text.len() <= MAX_BYTES)?).ok()?;
        parsed.pods.retain(|pod| is_object_name(pod));
        parsed.pods.truncate(MAX_PODS_OF_A_HOLDER);
        Some(parsed)
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("it has no map")
    }

    /// Whether the replica has nothing left to wait for.
    pub fn is_settled(&self) -> bool {
        let pods_are_ready = self.lacks.is_empty() && self.room != Some(0);
        self.delivered && self.signers.len() <= 1 && pods_are_ready && self.removed.is_empty() && !self.unknown
    }
}
