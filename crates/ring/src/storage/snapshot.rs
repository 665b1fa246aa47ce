//! What an owner gives its replicas: its ring, in the stored format, without all that concerns only its own cluster.
//!
//! To a replica it is input from elsewhere. So it is held to the limits that a policy of this cluster would have.

use keywheel_api::{
    names::is_any_transit_name,
    reason::Reason,
    validate::{MAX_KEYS, MAX_KID_LENGTH},
};

use super::history::Requester;
use crate::{Key, Record, Ring};

/// A key may have several kids, and a revocation lists each.
const MAX_KIDS: usize = 4 * MAX_KEYS as usize;

impl Ring {
    /// The part of the ring that replicas get. Each change of it has to be acknowledged, so it has only what they need.
    pub fn snapshot(&self) -> Self {
        let shared = |key: &Key| Key { delivered_at: None, ..key.clone() };
        let removals = self.history.iter().filter(|it| matches!(it.action, Reason::KeyExpired | Reason::KidDropped));
        let anonymous = |it: &Record| Requester::default().record(it.at, it.action, it.kid.as_deref());
        Self {
            identity: self.identity.clone(),
            rotated_at: self.rotated_at,
            current: self.current.as_ref().map(shared),
            next: self.next.as_ref().map(shared),
            new_names: self.new_names.iter().map(shared).collect(),
            retired: self.retired.iter().map(shared).collect(),
            serial: self.serial,
            revocations: self.revocations.clone(),
            history: removals.map(anonymous).collect(),
            ..Self::empty(self.settings, self.origin, self.created_at)
        }
    }

    /// Parses and checks an owner's snapshot. No error quotes the bytes, since they have private keys in them.
    pub fn from_snapshot(bytes: &[u8]) -> Result<Self, &'static str> {
        if Self::is_from_later_release(bytes) {
            return Err("it is from a later release, so upgrade keywheel here");
        }
        let ring = Self::from_json(bytes).map_err(|_| "it is not a key ring")?.snapshot();
        let require = |holds: bool, otherwise| holds.then_some(()).ok_or(otherwise);
        let is_kid = |kid: &String| (1..=MAX_KID_LENGTH).contains(&kid.chars().count());
        let (keys, revoked) = (|| ring.accepted_keys(), || ring.revocations.iter());
        require(keys().count().max(revoked().count()) <= MAX_KIDS, "it has too many keys")?;
        require(ring.identity.as_ref().is_some_and(|it| is_kid(&it.id)), "it has no id")?;
        require(keys().map(|it| &it.kid).chain(revoked().map(|it| &it.kid)).all(is_kid), "a kid in it is too long")?;
        require(ring.settings.ttl > 0 && ring.settings.max_retention > 0, "its settings are out of range")?;
        let has_sound_names = keys().flat_map(|key| &key.transit).all(|name| is_any_transit_name(name));
        require(has_sound_names, "a Transit key's name is not one")?;
        let is_sound = |key: &Key| key.material.check().is_ok();
        require(ring.current.iter().chain(&ring.next).all(is_sound), "a key in it is damaged")?;
        Ok(ring)
    }
}
