//! The keys of one policy, and their life. Nothing here has a client, a clock or I/O.
//!
//! A [`Ring`] is the only state. [`plan`] takes it, the policy's [`ValidatedSpec`], what is known of [`Delivery`] and the
//! time, and gives the ring that should replace it. The field names of these types are the stored format.

mod creation;
mod delivery;
mod expiry;
mod format;
mod history;
mod import;
mod key;
mod plan;
mod planner;
mod recover;
mod requests;
mod retirement;
mod revocation;
mod rotation;
mod settings;
mod spec;
mod summary;
mod time;
mod upcoming;
mod workloads;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use delivery::Delivery;
pub use format::damaged;
pub use history::Record;
pub use import::{AdoptedEntry, Imported, Slot};
pub use key::Key;
pub use plan::{Inputs, KeysNeeded, Plan, plan};
pub use recover::recover;
pub use retirement::Retirement;
pub use settings::Settings;
pub use spec::ValidatedSpec;
pub use summary::Summary;
pub use time::UnixTime;
pub use upcoming::Upcoming;
pub use workloads::{Restart, WorkloadRecord};

use self::{
    requests::{HandledRequests, PendingRotation},
    revocation::Revocation,
};
use crate::api::KeyState;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ring {
    version: u32,
    /// Counts the changes that show in an output. Each output carries it, which tells whether the output is behind or
    /// ahead of the ring.
    pub revision: u64,
    pub created_at: UnixTime,
    /// The last promotion, from which the schedule counts.
    pub rotated_at: UnixTime,
    /// When the bytes of any entry last changed. It is absent until they first do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed_at: Option<UnixTime>,
    /// The last revision that went out with an estimated retirement time. Every later revision has the real time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub estimate_revision: Option<u64>,
    pub origin: Origin,
    /// The last valid settings, so that keys still expire under a spec that has become invalid.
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

    /// The key that a two-key app accepts besides the Current one: the newest Retired key, or else the Next key. It is
    /// never a public key while the Current key is an HMAC secret, because the app would take it for a secret.
    pub fn secondary(&self) -> Option<(KeyState, &Key)> {
        let hmac = self.current.as_ref()?.algorithm.is_hmac();
        let retired = self.retired.iter().map(|key| (KeyState::Retired, key));
        retired
            .chain(self.next.iter().map(|key| (KeyState::Next, key)))
            .find(|(_, key)| key.algorithm.is_hmac() == hmac)
    }

    /// When `key` leaves the outputs, if that is known yet.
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
