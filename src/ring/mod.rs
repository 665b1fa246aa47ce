//! The keys of one policy, and their life. Nothing here has a client, a clock or I/O.
//!
//! A [`Ring`] is the only state. [`plan`] takes it, the policy's [`ValidatedSpec`], what is known of [`Deliveries`] and the
//! time, and gives the ring that should replace it. The field names of these types are the stored format.

mod delivery;
mod expiry;
mod format;
mod history;
mod import;
mod key;
mod plan;
mod recover;
mod requests;
mod revocation;
mod rotation;
mod spec;
mod summary;
mod time;
mod upcoming;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use delivery::Deliveries;
pub use format::damaged;
pub use history::Record;
pub use import::{AdoptedEntry, Imported, Slot};
pub use key::{Key, Retirement};
pub use plan::{Inputs, KeysNeeded, Plan, plan};
pub use recover::recover;
pub use spec::{Settings, ValidatedSpec};
pub use summary::Summary;
pub use time::UnixTime;
pub use upcoming::Upcoming;

use self::{
    requests::{HandledRequests, PendingRotation},
    revocation::Revocation,
};
use crate::api::KeyState;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ring {
    version: u32,
    /// Counts the changes that show in an output. Of two rings, the later-created one overrules, then the higher count.
    pub revision: u64,
    pub created_at: UnixTime,
    /// The last promotion, from which the schedule counts.
    pub rotated_at: UnixTime,
    /// When an entry's bytes last changed, if ever.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed_at: Option<UnixTime>,
    pub origin: Origin,
    /// The last valid terms, so that keys still expire under a spec that has become invalid.
    #[serde(rename = "terms")]
    pub settings: Settings,

    /// Absent only when a revocation has left no successor.
    pub current: Option<Key>,
    pub next: Option<Key>,
    /// Newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retired: Vec<Key>,
    /// Newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub expired: Vec<Key>,
    /// The serial of the last key made or imported.
    serial: u64,

    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    revocations: Vec<Revocation>,
    #[serde(default)]
    handled: HandledRequests,
    /// A rotation that was asked for and has yet to happen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pending: Option<PendingRotation>,

    /// The last text of each template that rendered.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub templates: BTreeMap<String, String>,
    /// The entries that were imported in place, which the app still reads.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub adopted: BTreeMap<String, AdoptedEntry>,
    /// What each restarted workload runs with, by `kind/namespace/name`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub workloads: BTreeMap<String, WorkloadRecord>,

    /// Oldest first.
    pub history: Vec<Record>,
}

/// Where a ring's first keys came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Origin {
    Generated,
    Imported,
    /// Generated or imported in the place of keys that were lost.
    Replacement,
}

/// What a workload's pods run with, or are being restarted to run with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WorkloadRecord {
    /// A digest of each thing that they read.
    pub reads: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restart: Option<Restart>,
}

/// A restart that has yet to finish.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Restart {
    /// When it was decided, and the value for the pod template's annotation. Setting it twice restarts once.
    pub mark: jiff::Timestamp,
    /// Whether the annotation has been seen on the workload.
    pub begun: bool,
}

impl Ring {
    /// The keys in the outputs: Current, Next, then Retired newest first.
    pub fn accepted(&self) -> impl Iterator<Item = (KeyState, &Key)> {
        let current = self.current.iter().map(|key| (KeyState::Current, key));
        let next = self.next.iter().map(|key| (KeyState::Next, key));
        current.chain(next).chain(self.retired.iter().map(|key| (KeyState::Retired, key)))
    }

    /// The accepted keys, then the Expired ones.
    pub fn keys(&self) -> impl Iterator<Item = (KeyState, &Key)> {
        self.accepted().chain(self.expired.iter().map(|key| (KeyState::Expired, key)))
    }

    pub fn find(&self, kid: &str) -> Option<(KeyState, &Key)> {
        self.keys().find(|(_, key)| key.kid == kid)
    }

    /// The key that a two-key app accepts besides the Current one. It is never a public key beside an HMAC secret.
    pub fn secondary(&self) -> Option<(KeyState, &Key)> {
        let hmac = self.current.as_ref()?.algorithm.is_hmac();
        let retired = self.retired.iter().map(|key| (KeyState::Retired, key));
        retired
            .chain(self.next.iter().map(|key| (KeyState::Next, key)))
            .find(|(_, key)| key.algorithm.is_hmac() == hmac)
    }

    /// When `key` leaves the outputs, if that is settled.
    pub fn deadline(&self, state: KeyState, key: &Key) -> Option<UnixTime> {
        match state {
            KeyState::Expired => key.expired_at,
            _ => key.expires_at(&self.settings).into_iter().chain(key.revoked_at).min(),
        }
    }

    pub fn accepted_count(&self) -> usize {
        usize::from(self.current.is_some()) + usize::from(self.next.is_some()) + self.retired.len()
    }

    fn has_room(&self) -> bool {
        self.accepted_count() < self.settings.max_keys
    }

    fn keys_mut(&mut self) -> impl Iterator<Item = &mut Key> {
        self.current.iter_mut().chain(&mut self.next).chain(&mut self.retired).chain(&mut self.expired)
    }
}
