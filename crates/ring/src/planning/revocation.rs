//! Revocations. The ring stores each one when it first sees it, so a later edit can bring it forward but never undo it.

use std::collections::{HashMap, HashSet};

use keywheel_api::reason::Reason;
use keywheel_keys::Material;
use serde::{Deserialize, Serialize};

use super::{delivery::CLOCK_TOLERANCE, planner::Planner};
use crate::{Key, Ring, UnixTime, imports::import::imported_kid, storage::history::Requester};

/// How many revocations are remembered after their key is destroyed and the spec no longer lists them.
pub(crate) const MAX_PAST_REVOCATIONS: usize = 200;

/// A key that was offered for import is revoked.
pub(crate) struct Revoked;

/// The record of a revocation. It outlives the key, so that the key is never imported again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revocation {
    pub kid: String,
    pub at: UnixTime,
    /// The fingerprint of the key with this kid. It is absent if the ring has never had that key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// The key exists outside the ring, or may do so, and could come back through an import.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) importable: bool,
    /// The ring has had a key with this kid, so the kid is not a typing mistake.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub known: bool,
}

impl Ring {
    /// Stores a revocation of `kid` at `at`, or brings an existing one forward to then.
    pub fn revoke(&mut self, kid: &str, at: UnixTime, now: UnixTime) {
        match self.revocations.iter_mut().find(|stored| stored.kid == kid) {
            Some(stored) if stored.at > now => stored.at = stored.at.min(at.max(now)),
            Some(_) => {}
            None => {
                // An imported key that has been swept would be imported again under another kid, so the revocation must
                // know its fingerprint.
                let fingerprint = self.handled.given_to(kid).cloned();
                let known = self.has_seen(kid) || fingerprint.is_some();
                let at = at.max(now);
                self.revocations.push(Revocation { kid: kid.into(), at, fingerprint, importable: true, known });
            }
        }
    }

    /// The fingerprints of the keys whose revocation has taken effect.
    pub fn revoked_fingerprints(&self, now: UnixTime) -> impl Iterator<Item = &String> {
        self.revocations.iter().filter(move |stored| stored.at <= now).filter_map(|stored| stored.fingerprint.as_ref())
    }

    /// When the key with this kid was or will be revoked.
    pub fn revoked_at(&self, kid: &str) -> Option<UnixTime> {
        let stored = self.revocations.iter().find(|revocation| revocation.kid == kid);
        stored.map(|revocation| revocation.at).or_else(|| self.find(kid)?.1.revoked_at)
    }
}

/// Drops the oldest revocations beyond the limit, apart from those that are `needed`. Those of importable keys go last,
/// since only such a key can come back.
pub(crate) fn trim(revocations: &mut Vec<Revocation>, needed: impl Fn(&Revocation) -> bool) {
    let mut excess =
        revocations.iter().filter(|revocation| !needed(revocation)).count().saturating_sub(MAX_PAST_REVOCATIONS);
    for importable in [false, true] {
        revocations.retain(|revocation| {
            let forget = excess > 0 && revocation.importable == importable && !needed(revocation);
            excess -= usize::from(forget);
            !forget
        });
    }
}

impl Planner<'_> {
    pub fn record_revocations(&mut self) {
        self.store_revocations();
        self.revoke_other_kids();
        self.mark_revoked_keys();

        let listed: HashSet<&str> = self.spec.revoke.iter().map(|(kid, _)| kid.as_str()).collect();
        let unknown = self.ring.revocations.iter().filter(|stored| !stored.known && listed.contains(&*stored.kid));
        let unknown = unknown.filter(|stored| !self.spec.annotated_kids.contains(&stored.kid));
        let unknown: Vec<String> = unknown.map(|stored| format!("{:?}", stored.kid)).take(10).collect();
        if !unknown.is_empty() {
            self.findings.push(Reason::UnknownKid.because(format!(
                "spec.revoke: the key ring knows no key {}, so nothing was revoked for it; correct the kid, or remove \
                 the entry if that key is long gone",
                unknown.join(", ")
            )));
        }
        let mut revocations = std::mem::take(&mut self.ring.revocations);
        if revocations.len() > MAX_PAST_REVOCATIONS {
            let in_ring: HashSet<&str> = self.ring.keys().map(|(_, key)| key.kid.as_str()).collect();
            trim(&mut revocations, |stored| listed.contains(&*stored.kid) || in_ring.contains(&*stored.kid));
        }
        self.ring.revocations = revocations;
    }

    /// Stores the revocations of another ring, each with what that ring knows of its key.
    pub(crate) fn take_revocations_of(&mut self, other: &Ring) {
        for theirs in &other.revocations {
            // If the key has gone there, its time has come, whatever this machine's clock says.
            let at = if other.accepts(&theirs.kid) { theirs.at } else { self.now };
            let is_here = |(_, key): (_, &Key)| {
                (key.kid != theirs.kid && theirs.fingerprint == Some(key.material.fingerprint()))
                    .then(|| key.kid.clone())
            };
            let is_new = self.ring.revocations.iter().all(|stored| stored.kid != theirs.kid);
            let other_kids: Vec<String> = self.ring.keys().filter(|_| is_new).filter_map(is_here).collect();
            other_kids.iter().chain([&theirs.kid]).for_each(|kid| self.ring.revoke(kid, at, self.now));
            if let Some(stored) = self.ring.revocations.iter_mut().find(|stored| stored.kid == theirs.kid) {
                stored.fingerprint = stored.fingerprint.take().or_else(|| theirs.fingerprint.clone());
                stored.known |= theirs.known;
            }
        }
    }

    /// Whether a revocation that has taken effect here names `key` of the `other` ring, by any of its kids there or by
    /// its fingerprint.
    pub(crate) fn is_revoked_in(&self, other: &Ring, key: &Key) -> bool {
        if self.ring.revocations.is_empty() {
            return false;
        }
        let kids: Vec<&String> = other.all_kids().filter(|(_, serial)| *serial == key.serial).map(|it| it.0).collect();
        let (alias, fingerprint) = (imported_kid(&key.material), Some(key.material.fingerprint()));
        let names_it = |it: &Revocation| kids.contains(&&it.kid) || it.kid == alias || it.fingerprint == fingerprint;
        self.ring.revocations.iter().any(|stored| stored.at <= self.now && names_it(stored))
    }

    pub(crate) fn store_revocations(&mut self) {
        for (kid, at) in &self.spec.revoke {
            self.ring.revoke(kid, at.unwrap_or(self.now), self.now);
        }
        let foreign = &self.inputs.delivery.foreign_kids;
        self.ring.revocations.iter_mut().for_each(|stored| stored.known |= foreign.contains(&stored.kid));
    }

    /// Revokes each key under all of its kids if it is revoked under one, so that none of them can bring it back.
    fn revoke_other_kids(&mut self) {
        if self.ring.revocations.is_empty() {
            return;
        }
        let times: HashMap<&String, UnixTime> = self.ring.revocations.iter().map(|it| (&it.kid, it.at)).collect();
        let mut earliest = HashMap::new();
        for (serial, at) in self.ring.all_kids().filter_map(|(kid, serial)| Some((serial, *times.get(kid)?))) {
            earliest.entry(serial).and_modify(|known| *known = at.min(*known)).or_insert(at);
        }
        let owed = self.ring.all_kids().filter_map(|(kid, serial)| Some((kid.clone(), *earliest.get(&serial)?)));
        for (kid, at) in owed.collect::<Vec<_>>() {
            self.ring.revoke(&kid, at, self.now);
        }
    }

    /// Revokes every key that exists now. This is resolved here and not by the command line, because the status that the
    /// command line reads may be behind the ring.
    pub fn revoke_all(&mut self, at: Option<UnixTime>) {
        let own = self.ring.keys().map(|(_, key)| key.kid.clone());
        for kid in own.chain(self.inputs.delivery.foreign_kids.iter().cloned()).collect::<Vec<_>>() {
            self.ring.revoke(&kid, at.unwrap_or(self.now), self.now);
        }
    }

    /// Frees a place for the successor of a revoked Current key, by destroying a Retired key that is revoked too. That
    /// key loses the rest of its grace. Without a successor, every token issued during the grace would die at its end.
    pub fn make_room_for_successor(&mut self) {
        while !self.ring.has_room()
            && let Some(serial) =
                self.ring.retired_keys().filter(|it| it.revoked_at.is_some()).last().map(|it| it.serial)
        {
            for key in self.take_retired(serial) {
                self.ring.revoke(&key.kid, self.now, self.now);
                self.flush_revoked(&key);
                let requester =
                    self.revocation_requester(&key.kid, self.now).or_cause("to make room for a new signing key");
                self.record(Reason::KeyRevoked, Some(&key.kid), requester);
            }
        }
    }

    /// Whether a revocation names this kid, or this key under any kid.
    pub fn is_revoked(&self, kid: &str, material: &Material) -> bool {
        let fingerprint = Some(material.fingerprint());
        self.ring.revocations.iter().any(|stored| stored.kid == kid || stored.fingerprint == fingerprint)
    }

    /// Gives each key the time of the earliest revocation that names it.
    fn mark_revoked_keys(&mut self) {
        let mut revocations = std::mem::take(&mut self.ring.revocations);
        let mut by_kid: HashMap<String, &mut Revocation> =
            revocations.iter_mut().map(|stored| (stored.kid.clone(), stored)).collect();
        let mut scheduled = Vec::new();
        let (now, next) = (self.now, self.ring.next.as_ref().map(|key| key.kid.clone()));
        for key in self.ring.keys_mut() {
            let alias = key.imported.then(|| imported_kid(&key.material));
            for name in [Some(key.kid.clone()), alias].into_iter().flatten() {
                let Some(stored) = by_kid.get_mut(&name) else { continue };
                stored.fingerprint.get_or_insert_with(|| key.material.fingerprint());
                (stored.known, stored.importable) = (true, key.imported);
                if next.as_ref() == Some(&key.kid) {
                    stored.at = stored.at.min(now);
                }
                if key.revoked_at.is_none_or(|at| stored.at < at) {
                    key.revoked_at = Some(stored.at);
                    scheduled.extend((stored.at > now).then(|| key.kid.clone()));
                }
            }
        }
        self.ring.revocations = revocations;
        for kid in scheduled {
            self.record(Reason::RevocationScheduled, Some(&kid), self.requester.clone());
        }
    }

    /// Ties a key that is offered for import to each revocation that names it, by its kid or by its fingerprint. Fails if
    /// there is any.
    pub(crate) fn match_revocations(&mut self, kid: &str, material: &Material) -> Result<(), Revoked> {
        self.store_revocations();
        let (alias, fingerprint) = (imported_kid(material), Some(material.fingerprint()));
        let mut refused = false;
        for stored in &mut self.ring.revocations {
            if stored.kid == kid || stored.kid == alias || stored.fingerprint == fingerprint {
                stored.fingerprint = stored.fingerprint.take().or(fingerprint.clone());
                (stored.known, stored.importable, refused) = (true, true, true);
            }
        }
        if refused { Err(Revoked) } else { Ok(()) }
    }

    /// Who revoked `kid`: whoever scheduled it, unless somebody has just brought it forward.
    pub fn revocation_requester(&self, kid: &str, at: UnixTime) -> Requester {
        let scheduled = |record: &&crate::Record| {
            record.action == Reason::RevocationScheduled && record.kid.as_deref() == Some(kid)
        };
        match self.ring.history.iter().rfind(scheduled) {
            Some(record) if at != self.now || self.requester == Requester::default() => {
                Requester::new(record.by.as_deref(), record.reason.as_deref(), record.verified)
            }
            _ => self.requester.clone(),
        }
    }

    /// Removes each key whose revocation has taken effect. A revoked Next key goes at once, since it has signed nothing.
    pub fn destroy_revoked(&mut self) {
        // A clock that has jumped ahead must not cut a grace short. It never delays a revocation that has no grace.
        let (now, surely_now) = (self.now, self.now.min(self.agreed_now + CLOCK_TOLERANCE));
        let has_no_grace = |key: &Key| {
            key.revoked_at == Some(now)
                || self.spec.revoke.iter().any(|(kid, at)| *kid == key.kid && at.is_none_or(|at| at <= surely_now))
        };
        let has_come =
            |key: &&Key| key.revoked_at.is_some_and(|at| at <= surely_now || (at <= now && has_no_grace(key)));
        let serials: HashSet<u64> = self.ring.keys().map(|(_, key)| key).filter(has_come).map(|it| it.serial).collect();
        let is_due = |key: &mut Key| serials.contains(&key.serial);
        let ring = &mut self.ring;
        let mut due: Vec<Key> = ring.current.take_if(is_due).into_iter().collect();
        let signer = due.first().map(|key| key.kid.clone());
        due.extend(ring.next.take_if(|key| key.revoked_at.is_some()));
        due.extend(ring.new_names.extract_if(.., is_due));
        due.extend(ring.retired.extract_if(.., is_due));
        due.extend(ring.expired.extract_if(.., is_due));
        let mut destroyed = HashSet::new();
        for key in due {
            // One record counts for the key, and the others only say that its kids have gone with it.
            if !destroyed.insert(key.serial) {
                self.drop_kid(key, "its key is revoked");
                continue;
            }
            self.flush_revoked(&key);
            let requester = self.revocation_requester(&key.kid, key.revoked_at.unwrap_or(now));
            if signer.as_ref() == Some(&key.kid) {
                self.signer_revoked_by = Some(requester.clone());
            }
            self.record(Reason::KeyRevoked, Some(&key.kid), requester);
        }
    }
}
