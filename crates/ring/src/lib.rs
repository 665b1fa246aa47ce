//! The keys of one policy, and their life. Nothing here has a client, a clock or I/O.
//!
//! A [`Ring`] is the only state. [`plan`] takes it, the policy's [`ValidatedSpec`], what is known of [`Delivery`] and the
//! time, and gives the ring that should replace it. The field names of these types are the stored format.

mod imports;
mod keys;
mod planning;
mod storage;
mod terms;
#[cfg(test)]
mod tests;
mod time;

use std::collections::{BTreeMap, BTreeSet};

use fieldwork::Fieldwork;
use keywheel_api::KeyState;
use serde::{Deserialize, Serialize};

pub use imports::adopted::{AdoptedEntry, AdoptedFormat, EntrySlot, KeptEntry};
pub use imports::source::{ImportSource, Imported, name_of};
pub use keys::key::Key;
pub use keys::retirement::Retirement;
pub use keys::slots::{Shortage, Slots};
pub use planning::delivery::{Delivery, Outage};
pub use planning::plan::{Inputs, KeysNeeded, Plan, plan};
pub use planning::resolution::{FoundKey, Resolution};
pub use planning::upcoming::Upcoming;
pub use storage::claims::Claims;
pub use storage::earlier_releases::is_earlier_form_of;
pub use storage::format::damaged;
pub use storage::history::{MAX_NOTE_LENGTH, MAX_RECORDS, Record};
pub use storage::past::{FormerEntry, Gap, GapKind, PutBack};
pub use storage::recover::{read_keys, recover};
pub use storage::signing_times::{SigningTimes, Suspicion};
pub use storage::summary::Summary;
pub use storage::workloads::{Restart, WorkloadRecord};
pub use terms::settings::Settings;
pub use terms::spec::ValidatedSpec;
pub use time::UnixTime;

use self::{
    planning::flush::Flush,
    planning::replica::Replica,
    planning::requests::{HandledRequests, PendingRotation},
    planning::revocation::Revocation,
};

#[serde_with::apply(
    Option => #[serde(skip_serializing_if = "Option::is_none")],
    Vec => #[serde(default, skip_serializing_if = "Vec::is_empty")],
    BTreeMap => #[serde(default, skip_serializing_if = "BTreeMap::is_empty")],
    BTreeSet => #[serde(default, skip_serializing_if = "BTreeSet::is_empty")],
)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Fieldwork)]
#[serde(rename_all = "camelCase")]
#[fieldwork(get)]
pub struct Ring {
    version: u32,
    /// A ring of the first release has none until it next changes.
    identity: Option<Identity>,
    /// Counts the changes that show in an output. Each output carries it, which tells whether the output is behind or
    /// ahead of the ring.
    revision: u64,
    #[field(copy)]
    created_at: UnixTime,
    /// The last promotion, from which the schedule counts.
    #[field(copy)]
    rotated_at: UnixTime,
    /// When the bytes of any entry last changed. It is absent until they first do.
    #[field(copy)]
    changed_at: Option<UnixTime>,
    /// The last revision that went out with an estimated retirement time. Every later revision has the real time.
    estimate_revision: Option<u64>,
    #[field(copy)]
    origin: Origin,
    /// The last valid settings, so that keys still expire under a spec that has become invalid.
    #[serde(rename = "terms")]
    settings: Settings,

    /// Absent only when a revocation has left no successor.
    #[serde_with(skip_apply)]
    current: Option<Key>,
    #[serde_with(skip_apply)]
    next: Option<Key>,
    /// The Current key under each kid that is published and has yet to sign, oldest first.
    new_names: Vec<Key>,
    /// Newest first. The kids that the Current key signed under earlier are here too, while their tokens can live.
    retired: Vec<Key>,
    /// Newest first.
    expired: Vec<Key>,
    /// The kids that the ring's keys no longer have, each with its key's serial, oldest first.
    former_kids: Vec<(String, u64)>,
    /// Verifiers may still have a key that was removed.
    flush: Option<Flush>,
    /// The serial of the last key made or imported.
    serial: u64,

    revocations: Vec<Revocation>,
    #[serde(default)]
    handled: HandledRequests,
    /// A rotation that was asked for and has yet to happen.
    pending: Option<PendingRotation>,
    /// A revocation or a forced rotation outside the windows used up the Next key, and the new one is still being made.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    next_is_owed: bool,
    /// It is there while the ring follows another cluster's, and until a fail-over is complete.
    replica: Option<Replica>,

    /// The last text of each template that rendered.
    templates: BTreeMap<String, String>,
    /// The entries that were imported in place, which the app still reads.
    adopted: BTreeMap<String, AdoptedEntry>,
    /// What those entries held besides their signing keys.
    kept: BTreeMap<String, KeptEntry>,
    /// What each restarted workload runs with, by `kind/namespace/name`.
    #[field(set)]
    workloads: BTreeMap<String, WorkloadRecord>,

    /// The named subscribers' copies and the published ConfigMap, once they have been filled, by `kind/namespace/name`.
    /// Others may edit their labels and annotations, so this is the only way to know that they may still have keys.
    #[field(set)]
    copies: BTreeSet<String>,
    /// The UID of each replica's placeholder that `share.replicas` has yet to name, by `kind/namespace/name`.
    #[field(set)]
    replica_placeholders: BTreeMap<String, String>,
    /// The names of the open conflicts with outputs that are ahead of this ring. They are remembered because the ring's
    /// revision goes on growing, and would in time make those outputs seem to be behind.
    /// Each has the serial of the last key that the ring had when the conflict began.
    conflicts: BTreeMap<String, u64>,
    /// Oldest first.
    #[field(set)]
    gaps: Vec<Gap>,
    former_entries: BTreeMap<String, FormerEntry>,
    #[field(set)]
    put_back: Option<PutBack>,
    /// It is absent until the ring has something outside the cluster, and in the rings of earlier releases.
    #[field(set)]
    claims: Option<Claims>,

    /// Oldest first.
    #[serde(deserialize_with = "storage::earlier_releases::read_history")]
    #[serde_with(skip_apply)]
    history: Vec<Record>,
}

/// What tells a ring from every other, whatever is copied or restored where.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// A random word.
    pub id: String,
    /// The policy that the ring belongs to, as `namespace/name`.
    pub policy: String,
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
    /// The keys in the outputs, once for each kid: Current, Next, the new kids, then Retired newest first.
    pub fn accepted(&self) -> impl Iterator<Item = (KeyState, &Key)> {
        let current = self.current.iter().map(|key| (KeyState::Current, key));
        let next = self.next.iter().chain(&self.new_names).map(|key| (KeyState::Next, key));
        current.chain(next).chain(self.retired.iter().map(|key| (KeyState::Retired, key)))
    }

    pub fn current_kid(&self) -> Option<String> {
        self.current.as_ref().map(|key| key.kid.clone())
    }

    pub fn accepted_keys(&self) -> impl Iterator<Item = &Key> {
        self.accepted().map(|(_, key)| key)
    }

    pub fn accepted_kids(&self) -> impl Iterator<Item = &str> {
        self.accepted_keys().map(Key::kid)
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
        let retired = self.retired_keys().map(|key| (KeyState::Retired, key));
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

    pub fn accepts(&self, kid: &str) -> bool {
        self.accepted_keys().any(|key| key.kid == kid)
    }

    /// How many keys are accepted. A key counts once, however many kids it has.
    pub fn accepted_count(&self) -> usize {
        self.accepted_keys().map(|key| key.serial).collect::<BTreeSet<_>>().len()
    }

    fn has_room(&self) -> bool {
        self.accepted_count() < self.settings.max_keys
    }

    /// Gives a certificate to each asymmetric key that has none. If one cannot be made, the template that needs it fails.
    pub fn add_certificates(&mut self) {
        let mut made: BTreeMap<u64, _> =
            self.keys().filter_map(|(_, key)| Some((key.serial, Some(key.certificate.clone()?)))).collect();
        for key in self.keys_mut().filter(|key| key.certificate.is_none() && key.expired_at.is_none()) {
            let make = || key.material.certificate(key.created_at.timestamp()).ok().map(Into::into);
            key.certificate = made.entry(key.serial).or_insert_with(make).clone();
        }
    }

    fn keys_mut(&mut self) -> impl Iterator<Item = &mut Key> {
        let signing = self.current.iter_mut().chain(&mut self.next).chain(&mut self.new_names);
        signing.chain(&mut self.retired).chain(&mut self.expired)
    }
}
