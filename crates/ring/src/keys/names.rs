//! A key that has several kids.
//!
//! [`crate::planning::flush`] says why a key is renamed. Each of its kids is an entry of its own in the ring, with its own clocks: a
//! new kid propagates as a Next key does, and an old one is retained as a Retired key is. The entries share a serial,
//! which is what makes them one key.

use keywheel_api::{KeyState, reason::Reason};
use keywheel_keys::Material;

use crate::{Key, Retirement, Ring, UnixTime, planning::planner::Planner, storage::history::Requester};

/// This keeps the ring's summary inside an annotation.
const MAX_FORMER_KIDS: usize = 200;

impl Ring {
    /// Whether `key` is the Current key, under any of its kids.
    pub fn is_current_key(&self, key: &Key) -> bool {
        self.current.as_ref().is_some_and(|current| current.serial == key.serial)
    }

    /// The Retired entries, without the Current key's old kids.
    pub fn retired_keys(&self) -> impl Iterator<Item = &Key> {
        self.retired.iter().filter(|key| !self.is_current_key(key))
    }

    /// The first entry of the key that has or had this kid.
    pub fn key_named(&self, kid: &str) -> Option<(KeyState, &Key)> {
        let former = || self.former_kids.iter().find(|(former, _)| former == kid).map(|(_, serial)| *serial);
        let serial = self.find(kid).map(|(_, key)| key.serial).or_else(former)?;
        self.keys().find(|(_, key)| key.serial == serial)
    }

    /// Whether the key that has or had this kid is accepted, under any kid.
    pub fn accepts_key_named(&self, kid: &str) -> bool {
        self.key_named(kid).is_some_and(|(state, _)| state != KeyState::Expired)
    }

    /// Every kid that a key has or had, with the key's serial.
    pub fn all_kids(&self) -> impl Iterator<Item = (&String, u64)> {
        let present = self.keys().map(|(_, key)| (&key.kid, key.serial));
        present.chain(self.former_kids.iter().map(|(kid, serial)| (kid, *serial)))
    }

    /// The entry of the key that `material` is.
    pub fn find_by_material(&self, material: &Material) -> Option<(KeyState, &Key)> {
        let fingerprint = material.fingerprint();
        self.keys().find(|(_, key)| key.material.fingerprint() == fingerprint)
    }

    /// When each Retired key will have left the outputs under all of its kids, with its serial, soonest first.
    pub(crate) fn departures(&self) -> Vec<(UnixTime, u64)> {
        let mut last = std::collections::BTreeMap::new();
        for key in self.retired_keys() {
            let deadline = last.entry(key.serial).or_insert(None);
            *deadline = self.deadline(KeyState::Retired, key).max(*deadline);
        }
        let mut departures: Vec<_> = last.into_iter().filter_map(|(serial, at)| Some((at?, serial))).collect();
        departures.sort_unstable();
        departures
    }

    /// Accepts `kid` as another kid of the accepted key `of`, because tokens that carry it may have been issued.
    pub fn accept_kid(&mut self, of: &str, kid: &str, now: UnixTime) {
        let Some((_, key)) = self.key_named(of).filter(|(state, _)| *state != KeyState::Expired) else { return };
        let retirement = Some(Retirement::Estimated { at: now, will_be_held: false });
        let name =
            Key { retirement, longest_ttl: key.longest_ttl.max(self.settings.ttl), ..key.renamed(kid.into(), now) };
        self.former_kids.retain(|(former, _)| former != kid);
        self.retired.push(name);
    }
}

impl Key {
    /// The same key under a kid that has yet to be delivered.
    pub(crate) fn renamed(&self, kid: String, now: UnixTime) -> Self {
        let (delivered_at, activated_at, held_since, retirement, waits_until) = Default::default();
        // No token has the new kid yet, so the ttl of earlier ones has no bearing on its retention.
        let unused = Self { kid, created_at: now, longest_ttl: 0, ..self.clone() };
        Self { delivered_at, activated_at, held_since, retirement, waits_until, ..unused }
    }
}

impl Planner<'_> {
    /// Records that a kid has left the outputs while its key stays. `revoke` and `pin` go on taking it.
    pub fn drop_kid(&mut self, name: Key, cause: &str) {
        self.record(Reason::KidDropped, Some(&name.kid), Requester::cause(cause));
        self.ring.former_kids.push((name.kid, name.serial));
    }

    /// Removes every entry of a Retired key, and returns them.
    pub fn take_retired(&mut self, serial: u64) -> Vec<Key> {
        self.ring.retired.extract_if(.., |key| key.serial == serial).collect()
    }

    /// Forgets the former kids of destroyed keys, and the oldest of any beyond the limit.
    pub fn prune_former_kids(&mut self) {
        let mut former = std::mem::take(&mut self.ring.former_kids);
        former.retain(|(_, serial)| self.ring.keys().any(|(_, key)| key.serial == *serial));
        let excess = former.len().saturating_sub(MAX_FORMER_KIDS);
        former.extract_if(.., |(kid, _)| self.spec.pin.as_ref() != Some(kid)).take(excess).for_each(drop);
        self.ring.former_kids = former;
    }
}
