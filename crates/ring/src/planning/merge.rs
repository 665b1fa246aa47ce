//! Takes the keys of another ring in, for `keywheel restore`.
//!
//! The key that signs here goes on signing, since every consumer has it. The other ring's keys join as Retired ones, so the
//! tokens of both stay valid. A revocation that either ring knows stands.

use keywheel_api::{KeyState, reason::Reason};

use super::planner::Planner;
use crate::{Key, MAX_RECORDS, Retirement, Ring, UnixTime, storage::history::Requester};

impl Ring {
    /// Readies a ring that comes from an escrow. An escrow is written when a rotation is stored, and not again if the
    /// delivery then goes as estimated. So an estimate in it is what happened.
    pub fn confirm_estimates(&mut self) {
        for key in &mut self.retired {
            if let Some(Retirement::Estimated { at, will_be_held: false }) = key.retirement {
                key.retirement = Some(Retirement::Confirmed { at });
            }
        }
    }

    /// The keys of this ring that a restore would offer to `own`, leaving aside those that are revoked there.
    pub fn offered_to<'a>(&'a self, own: Option<&'a Self>, now: UnixTime) -> impl Iterator<Item = (KeyState, &'a Key)> {
        let same_ring = own.filter(|own| own.identity.is_some() && own.identity == self.identity);
        self.accepted().filter(move |(_, key)| {
            !key.has_expired_by(now, &self.settings) && !same_ring.is_some_and(|own| own.has_outlived(key))
        })
    }

    /// Whether this ring once had `key`, which is from an older copy of it, and has since let it go.
    fn has_outlived(&self, key: &Key) -> bool {
        let is_before_history = self.history.len() >= MAX_RECORDS && key.created_at < self.history[0].at;
        !self.accepts(&key.kid) && (self.has_seen(&key.kid) || is_before_history)
    }
}

impl Planner<'_> {
    pub fn merge(&mut self) {
        let Some(other) = self.inputs.restored else { return };
        self.store_revocations();
        self.take_revocations_of(other);
        let is_same_ring = self.ring.identity.is_some() && self.ring.identity == other.identity;
        let mut place = 0;
        let own = self.ring.clone();
        for (state, key) in other.offered_to(Some(&own), self.agreed_now) {
            if self.is_revoked_in(other, key) {
                continue;
            }
            if self.ring.accepts(&key.kid) {
                self.merge_known(key, !is_same_ring && key.retirement.is_none_or(|it| !it.is_confirmed()));
            } else if self.ring.find(&key.kid).is_none_or(|(_, own)| own.material.public() == key.material.public()) {
                let key = self.merged(key, other);
                self.record(Reason::KeyImported, Some(&key.kid), Requester::cause("restored from another key ring"));
                // The first Retired key is the one that two-key apps accept, and a Next key has most likely signed nothing.
                let is_next = state == KeyState::Next;
                self.ring.retired.insert(if is_next { self.ring.retired.len() } else { place }, key);
                place += usize::from(!is_next);
            }
        }
    }

    /// `key` of the `other` ring as a Retired key of this one.
    fn merged(&mut self, key: &Key, other: &Ring) -> Key {
        self.ring.expired.retain(|own| own.kid != key.kid);
        self.ring.former_kids.retain(|(kid, _)| *kid != key.kid);
        let serial = self.ring.find_by_material(&key.material).map(|(_, own)| own.serial);
        let serial = serial.unwrap_or_else(|| self.next_serial());
        let longest_ttl = if key.activated_at.is_some() { key.longest_ttl } else { other.settings.ttl };
        let key = Key { serial, longest_ttl, delivered_at: None, held_since: None, ..key.clone() };
        let key = if key.retirement.is_some_and(Retirement::is_confirmed) { key } else { self.retired(key) };
        Key { longest_delay: key.longest_delay.max(other.settings.propagation_delay), ..key }
    }

    /// For a key that both rings accept. If it `may_still_sign` for the other ring, its retention starts again.
    fn merge_known(&mut self, key: &Key, may_still_sign: bool) {
        let again = Retirement::Estimated { at: self.estimated_delivery(), will_be_held: false };
        let is_same = |own: &&mut Key| own.kid == key.kid && own.material.fingerprint() == key.material.fingerprint();
        let Some(own) = self.ring.keys_mut().find(is_same) else { return };
        own.complete_from(key);
        own.longest_ttl = own.longest_ttl.max(key.longest_ttl);
        own.retirement = match (own.retirement, key.retirement) {
            (Some(Retirement::Confirmed { .. }), _) if may_still_sign => Some(again),
            (Some(Retirement::Confirmed { at }), Some(theirs)) => {
                Some(Retirement::Confirmed { at: at.max(theirs.time()) })
            }
            (own, _) => own,
        };
    }
}
