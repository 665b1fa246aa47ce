//! The ring without its material, names or reasons, as the consumer Secret's annotation carries it.
//!
//! With the Secret's entries, it is enough to rebuild the ring. Like the ring, it must stay readable in every release.

use std::collections::BTreeMap;

use keywheel_api::{HmacEncoding, KeyState};
use keywheel_keys::KeyKind;
use serde::{Deserialize, Serialize};

use super::format::is_default;
use crate::{
    AdoptedEntry, Origin, Ring, Settings, UnixTime,
    planning::{
        flush::Flush,
        replica::Replica,
        requests::{HandledRequests, PendingRotation},
        revocation::{self, Revocation},
    },
    terms::settings::OldSettings,
};

#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub created: UnixTime,
    pub(crate) rotated: UnixTime,
    pub(crate) changed: Option<UnixTime>,
    pub(crate) estimated: Option<u64>,
    pub(crate) origin: Origin,
    pub(crate) kind: KeyKind,
    pub(crate) lowered: Option<OldSettings>,
    pub(crate) serial: u64,
    pub(crate) keys: Vec<KeySummary>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revoked: Vec<Revocation>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) handled: HandledRequests,
    pub(crate) pending: Option<PendingRotation>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) adopted: BTreeMap<String, AdoptedEntry>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) conflicts: BTreeMap<String, u64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) former: Vec<(String, u64)>,
    pub(crate) flush: Option<Flush>,
    /// The name of each key that is in Transit, by its serial.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) transit: BTreeMap<u64, String>,
    /// A replica's settings are not in its spec.
    pub(crate) replica: Option<(Replica, Settings)>,
}

/// One key. A thousand of these must fit in an annotation, so it is a JSON array with times in Unix seconds: the kid,
/// state, serial, longest ttl and flags, then when it was created, activated and retired, expires and is revoked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeySummary(pub String, pub KeyState, pub u64, pub u32, pub String, pub i64, pub [Option<i64>; 4]);

/// The key was imported.
pub(crate) const IMPORTED: char = 'i';
/// Its retirement is held, and the time given is the start of the hold.
pub(crate) const HELD: char = 'h';
/// Its expiry waits for a window, which opens at the deadline given.
pub(crate) const WAITS: char = 'w';
/// This is followed by the start of the hold, if the time given has since been moved on.
pub(crate) const HELD_SINCE: char = 's';
/// This is followed by the key's longest delay.
pub(crate) const DELAY: char = 'd';
/// The flag of each encoding that an HMAC key can have, apart from plain text.
pub(crate) const ENCODINGS: [(char, HmacEncoding); 3] =
    [('b', HmacEncoding::Base64), ('u', HmacEncoding::Base64Url), ('x', HmacEncoding::Hex)];

/// The number that follows `flag`.
pub(crate) fn number_after<T: std::str::FromStr>(flags: &str, flag: char) -> Option<T> {
    flags.split_once(flag)?.1.split(char::is_alphabetic).next()?.parse().ok()
}

impl Summary {
    pub fn of(ring: &Ring) -> Self {
        let keys = ring.accepted().map(|(state, key)| {
            let held = key.retirement.is_some_and(|retirement| retirement.is_held());
            let encoding = ENCODINGS.iter().find(|(_, encoding)| *encoding == key.encoding).map(|(flag, _)| *flag);
            let waits = key.waits_until.map(|_| WAITS);
            let mut flags: String = [key.imported.then_some(IMPORTED), held.then_some(HELD), waits, encoding]
                .into_iter()
                .flatten()
                .collect();
            let retired = key.retirement.map(|retirement| retirement.time());
            if let Some(since) = key.held_since.filter(|since| held && Some(*since) != retired) {
                flags += &format!("{HELD_SINCE}{}", since.0);
            }
            if key.longest_delay > 0 {
                flags += &format!("{DELAY}{}", key.longest_delay);
            }
            let times = [key.activated_at, retired, ring.deadline(state, key), key.revoked_at].map(|at| Some(at?.0));
            KeySummary(key.kid.clone(), state, key.serial, key.longest_ttl, flags, key.created_at.0, times)
        });
        let mut revoked = ring.revocations.clone();
        revocation::trim(&mut revoked, |_| false);
        Self {
            created: ring.created_at,
            rotated: ring.rotated_at,
            changed: ring.changed_at,
            estimated: ring.estimate_revision,
            origin: ring.origin,
            kind: ring.settings.kind,
            lowered: ring.settings.before_lowering,
            serial: ring.serial,
            keys: keys.collect(),
            revoked,
            handled: ring.handled.anonymous(),
            pending: ring.pending.as_ref().map(PendingRotation::anonymous),
            adopted: ring.adopted.clone(),
            conflicts: ring.conflicts.clone(),
            former: ring.former_kids.clone(),
            flush: ring.flush.clone(),
            replica: ring.replica.clone().map(|replica| (replica, ring.settings)),
            transit: ring.accepted_keys().filter_map(|key| Some((key.serial, key.transit.clone()?))).collect(),
        }
    }

    /// The owner's `propagationDelay` in seconds, if this is a replica's ring. The one in a replica's spec does not apply.
    pub fn owners_propagation_delay(&self) -> Option<u32> {
        self.replica.as_ref().map(|(_, settings)| settings.propagation_delay)
    }

    /// The owner's `maxKeys`, if this is a replica's ring.
    pub fn owners_max_keys(&self) -> Option<usize> {
        self.replica.as_ref().map(|(_, settings)| settings.max_keys)
    }

    pub fn imported_entries(&self) -> &BTreeMap<String, AdoptedEntry> {
        &self.adopted
    }

    /// When each key that has a firm deadline leaves the outputs.
    pub fn deadlines(&self) -> impl Iterator<Item = (&str, UnixTime)> {
        self.keys.iter().filter_map(|KeySummary(kid, _, _, _, flags, _, [_, _, expires, revoked])| {
            Some((kid.as_str(), UnixTime((if flags.contains(HELD) { *revoked } else { *expires })?)))
        })
    }

    /// When the key with this kid was or will be revoked.
    pub fn revoked_at(&self, kid: &str) -> Option<UnixTime> {
        let of_key = self.keys.iter().find(|key| key.0 == kid).and_then(|KeySummary(.., [.., revoked])| *revoked);
        let stored = self.revoked.iter().find(|revocation| revocation.kid == kid).map(|revocation| revocation.at);
        of_key.map(UnixTime).into_iter().chain(stored).min()
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a summary has only strings for map keys")
    }

    pub fn from_json(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }
}
