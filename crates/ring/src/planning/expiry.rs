//! The end of a key's life: expiry, and the sweep.

use keywheel_api::reason::Reason;

use super::planner::Planner;
use crate::{Key, Ring, UnixTime, storage::history::Requester};

const MAX_EXPIRED_KEYS: usize = 100;

impl Ring {
    /// The first sweep after `key` expired. Sweeps count from the ring's creation.
    pub(crate) fn sweep_of(&self, key: &Key) -> Option<UnixTime> {
        let interval = i64::from(self.settings.cleanup_interval);
        let sweeps = (key.expired_at?.0 - self.created_at.0).div_euclid(interval) + 1;
        Some(UnixTime(self.created_at.0 + sweeps * interval))
    }
}

impl Planner<'_> {
    pub fn is_due_to_expire(&self, key: &Key) -> bool {
        key.has_expired_by(self.agreed_now, &self.ring.settings)
    }

    /// Stops accepting each Retired key whose deadline has come, once a look at the pods has found none that signs with it.
    pub fn expire(&mut self) {
        let settings = self.ring.settings;
        let retired = std::mem::take(&mut self.ring.retired).into_iter();
        let (mut due, kept): (Vec<_>, _) =
            retired.partition(|key| self.inputs.delivery.signers_known && self.is_due_to_expire(key));
        self.ring.retired = kept;
        while let Some(key) = due.pop() {
            if self.ring.accepted_keys().chain(&due).any(|other| other.serial == key.serial) {
                self.drop_kid(key, "its last token has expired");
                continue;
            }
            self.flush_expired(&key);
            self.record(Reason::KeyExpired, Some(&key.kid), Requester::default());
            let expired_at = key.expires_at(&settings);
            self.ring.expired.insert(0, Key { expired_at, waits_until: None, delivered_at: None, ..key });
        }
        self.restore();
    }

    /// Accepts an Expired key again if raised retention has moved its deadline into the future. The deadline must be
    /// later than the one that the key expired under, so a clock that jumps back restores nothing.
    fn restore(&mut self) {
        let (settings, now) = (self.ring.settings, self.now);
        let extended =
            |key: &Key| key.revoked_at.is_none() && key.expires_at(&settings) > key.expired_at.max(Some(now));
        while self.ring.has_room()
            && let Some(index) = self.ring.expired.iter().position(extended)
        {
            let key = Key { expired_at: None, ..self.ring.expired.remove(index) };
            self.record(Reason::KeyRestored, Some(&key.kid), Requester::cause("retention was raised"));
            let place = self.ring.retired.partition_point(|other| other.activated_at >= key.activated_at);
            self.ring.retired.insert(place, key);
        }
    }

    /// Makes room for one key by destroying the Retired keys that are nearest their deadline. Only a forced rotation does this.
    pub fn evict(&mut self, requester: &Requester) {
        let requester =
            Requester { reason: Some("evicted by a forced rotation, for maxKeys".into()), ..requester.clone() };
        while !self.ring.has_room()
            && let Some(&(_, serial)) = self.ring.departures().first()
        {
            for key in self.take_retired(serial) {
                self.flush_expired(&key);
                self.record(Reason::KeyExpired, Some(&key.kid), requester.clone());
                self.record(Reason::KeyPruned, Some(&key.kid), requester.clone());
            }
        }
    }

    /// Destroys the Expired keys whose sweep has come, and the oldest of any beyond the limit.
    pub fn sweep(&mut self) {
        let mut kept = 0;
        for key in std::mem::take(&mut self.ring.expired) {
            if kept < MAX_EXPIRED_KEYS && self.ring.sweep_of(&key).is_some_and(|at| self.now < at) {
                kept += 1;
                self.ring.expired.push(key);
            } else {
                self.record(Reason::KeyPruned, Some(&key.kid), Requester::default());
            }
        }
    }
}
