//! Rings that are never stored. They stand in for the keys of one output, or for those of a policy in a forecast.

use std::collections::{BTreeMap, BTreeSet};

use keywheel_api::{KeyState, KeyStatus, KeyStore};
use keywheel_keys::{GeneratedKey, KeyKind, SecretBytes};

use crate::{AdoptedEntry, Key, Origin, Retirement, Ring, Settings, UnixTime, read_keys};

impl Ring {
    /// A ring that renders to the keys in a subscriber's copy. A copy does not say which state each key is in. Only the
    /// order shows it: Current, Next, then Retired.
    pub fn of_copy(entries: &BTreeMap<String, SecretBytes>, settings: Settings, now: UnixTime) -> Option<Self> {
        let mut ring = Self::empty(settings, Origin::Generated, now);
        for (place, found) in (0..).zip(read_keys(entries)?) {
            let serial = ring.find_by_material(&found.material).map_or(place, |(_, key)| key.serial);
            let key = Key::new(found.kid, found.algorithm, found.material, serial, now).encoded(settings.hmac_encoding);
            let key = Key { transit: found.transit, ..key };
            if found.is_signer && key.can_sign() {
                ring.current = Some(Key { activated_at: Some(now), ..key });
            } else if ring.current.is_some() && ring.next.is_none() {
                ring.next = Some(key);
            } else {
                ring.retired.push(Key { retirement: Some(Retirement::Held { since: now }), ..key });
            }
        }
        Some(ring)
    }

    /// Revokes `kid` and takes it out at once, with no successor.
    pub fn strike_out(&mut self, kid: &str, now: UnixTime) {
        self.revoke(kid, now, now);
        self.current.take_if(|key| key.kid == kid);
        self.next.take_if(|key| key.kid == kid);
        self.new_names.retain(|key| key.kid != kid);
        self.retired.retain(|key| key.kid != kid);
    }

    /// Leaves out the kids that have yet to sign, unless they are among `delivered`.
    pub fn withhold_staged_kids(&mut self, delivered: &BTreeSet<String>) {
        self.next.take_if(|key| !delivered.contains(&key.kid));
        self.new_names.retain(|key| delivered.contains(&key.kid));
    }

    /// Makes it look as if the ring had been imported in place, from these entries.
    pub fn assume_imported_entries(&mut self, entries: BTreeMap<String, AdoptedEntry>) {
        self.adopted = entries;
    }

    /// Makes it look as if the ring had been made, and had last rotated, at these times.
    pub fn backdate(&mut self, created_at: Option<UnixTime>, rotated_at: Option<UnixTime>) {
        self.created_at = created_at.unwrap_or(self.created_at);
        self.rotated_at = rotated_at.unwrap_or(self.rotated_at);
    }

    /// Swaps a new ring's keys for ones with the kids and times that a status lists. `sample` gives their material.
    pub fn assume_keys<E>(
        &mut self,
        keys: &[KeyStatus],
        mut sample: impl FnMut(KeyKind) -> Result<GeneratedKey, E>,
    ) -> Result<(), E> {
        let settings = self.settings;
        (self.current, self.next) = (None, None);
        // The serials only have to differ from each other, and from those of the keys that the ring will make.
        let keys = keys.iter().zip(1 << 40..);
        for (listed, serial) in keys.flat_map(|(key, serial)| key.names().map(move |name| (name, serial))) {
            let former = listed.other_kids.iter().filter(|other| other.state == KeyState::Expired);
            self.former_kids.extend(former.map(|other| (other.kid.clone(), serial)));
            let bits = listed.algorithm.is_rsa().then(|| settings.kind.bits.unwrap_or(2048));
            // The status does not say where a key is kept, so each is taken to be where the spec wants it.
            let store = if listed.algorithm.is_hmac() { KeyStore::Secret } else { settings.kind.store };
            let kind = KeyKind { store, ..KeyKind::new(listed.algorithm, bits) };
            let key = stand_in(&listed, sample(kind)?, serial, &settings);
            match listed.state {
                // If the spec names another algorithm, the planner then sees that as the edit that it is.
                KeyState::Current => (self.current, self.settings.kind) = (Some(key), kind),
                KeyState::Next if self.is_current_key(&key) => self.new_names.push(key),
                KeyState::Next => self.next = Some(key),
                KeyState::Retired => self.retired.push(key),
                KeyState::Expired => self.expired.push(key),
            }
        }
        Ok(())
    }
}

fn stand_in(listed: &KeyStatus, sample: GeneratedKey, serial: u64, settings: &Settings) -> Key {
    let [activated_at, retired_at, expires_at] =
        [&listed.activated_at, &listed.retired_at, &listed.expires_at].map(|at| Some(UnixTime::from(at.as_ref()?.0)));
    // The status does not have the key's longest ttl, but it can be worked out from the deadline that it gave.
    let kept = retired_at.zip(expires_at).map(|(from, until)| until.0 - from.0 - i64::from(settings.propagation_delay));
    Key {
        transit: sample.transit,
        delivered_at: Some(listed.created_at.0.into()),
        activated_at,
        longest_ttl: kept.and_then(|kept| kept.try_into().ok()).unwrap_or(settings.ttl),
        retirement: retired_at.map(|at| Retirement::Confirmed { at }),
        expired_at: expires_at.filter(|_| listed.state == KeyState::Expired),
        revoked_at: expires_at.filter(|_| listed.state == KeyState::Current),
        ..Key::new(listed.kid.clone(), listed.algorithm, sample.material, serial, listed.created_at.0.into())
    }
}
