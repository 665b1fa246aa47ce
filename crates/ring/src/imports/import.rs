//! Keys that come from `spec.import`: once, into a new ring, or followed as they change.

use keywheel_api::{KeyState, names::IMPORTED_KID_PREFIX, reason::Reason};
use keywheel_keys::{Material, import::Found};

use crate::{
    Imported, Key,
    planning::{planner::Planner, revocation::Revoked},
    storage::history::Requester,
};

/// The history is short, and has to go on showing that the ring began with an import.
const MAX_WARNINGS_ABOUT_KEYS: usize = 6;

pub(crate) fn imported_kid(material: &Material) -> String {
    format!("{IMPORTED_KID_PREFIX}{}", material.fingerprint())
}

impl Planner<'_> {
    /// Fills a new ring. Revoked keys are left out, so a rebuilt cluster does not bring them back.
    pub fn import(&mut self, imported: &Imported) {
        let (Found { material, algorithm, .. }, encoding) = (&imported.current, self.ring.settings.hmac_encoding);
        // Even a revoked key says how long its successor must be.
        let signer = Key::new(String::new(), *algorithm, material.clone(), 0, self.now).encoded(encoding);
        self.first_signer = Some(signer);
        if let Some(key) = self.import_key(&imported.current) {
            self.ring.handled.followed = Some(key.material.fingerprint());
            self.ring.current = Some(self.activated(key));
        }
        for found in &imported.others {
            let key = match self.ring.find_by_material(&found.material).map(|(_, key)| key.clone()) {
                None => self.import_key(found),
                Some(key) => self.second_kid(&key, found),
            };
            if let Some(key) = key {
                let key = self.retired(Key { longest_ttl: self.ring.settings.ttl, ..key });
                self.ring.retired.push(key);
            }
        }
    }

    /// `key` under the kid of `found`, if the app has the same key under two kids. Tokens may carry either.
    fn second_kid(&mut self, key: &Key, found: &Found) -> Option<Key> {
        let kid = found.kid.clone().filter(|kid| self.kid_for(found) == *kid)?;
        self.screen(found).ok()?;
        Some(Key { algorithm: found.algorithm, ..key.renamed(kid, self.now) })
    }

    /// Takes over the entries of an import in place, and warns of what could still go wrong for the app that reads them.
    pub fn adopt_entries(&mut self, imported: &Imported) {
        let Some(in_place) = &imported.in_place else { return };
        for (name, taken) in &in_place.entries {
            self.ring.adopt(name, taken);
        }
        let kid = self.ring.current_kid();
        for warning in &in_place.warnings {
            self.record(Reason::ImportWarning, kid.as_deref(), Requester::cause(warning));
        }
    }

    /// The kid that the source gives the key. If it gives none, or another key has had that kid, it is one made from the key instead,
    /// because verifiers cache keys by their kid.
    fn kid_for(&self, found: &Found) -> String {
        let given =
            found.kid.clone().filter(|kid| !self.ring.has_seen(kid) && self.ring.handled.given_to(kid).is_none());
        let derived = || found.material.derived_kid(self.ring.settings.kid_format);
        given.or_else(derived).unwrap_or_else(|| imported_kid(&found.material))
    }

    /// Fails if `found` is revoked. The revocation is then tied to the key, so that it also holds under another kid.
    fn screen(&mut self, found: &Found) -> Result<(), Revoked> {
        self.match_revocations(&self.kid_for(found), &found.material)
    }

    fn import_key(&mut self, found: &Found) -> Option<Key> {
        let kid = self.kid_for(found);
        if self.screen(found).is_err() {
            if self.spec.follows && self.ring.current.is_none() && self.ring.serial == 0 {
                self.report_revoked_source();
            }
            self.record(Reason::ImportWarning, Some(&kid), Requester::cause("it is revoked, so it was not imported"));
            return None;
        }
        self.record(Reason::KeyImported, Some(&kid), Requester::default());
        let room = MAX_WARNINGS_ABOUT_KEYS.saturating_sub(self.recorded(Reason::ImportWarning).count());
        for warning in found.warnings.iter().take(room) {
            self.record(Reason::ImportWarning, Some(&kid), Requester::cause(warning));
        }
        if found.kid.as_ref() == Some(&kid) {
            self.ring.handled.record_given_kid(&kid, found.material.fingerprint());
        }
        let key = Key::new(kid, found.algorithm, found.material.clone(), self.next_serial(), self.now);
        Some(Key { imported: true, ..key.encoded(self.ring.settings.hmac_encoding) })
    }

    fn report_revoked_source(&mut self) {
        let message = "spec.import.current: the key in this entry is revoked; put a new one there";
        self.findings.push(Reason::ImportRefused.because(message));
    }

    /// The key in the followed entry, if the ring has not taken it in yet.
    pub fn new_followed_key(&self) -> Option<&Found> {
        let found = &self.inputs.imported.filter(|_| self.spec.follows)?.current;
        (self.ring.handled.followed != Some(found.material.fingerprint())).then_some(found)
    }

    /// Stages a new value of the followed entry, and asks for its promotion.
    pub fn follow(&mut self) {
        let Some(imported) = self.inputs.imported.filter(|_| self.new_followed_key().is_some()) else { return };
        let (found, fingerprint) = (&imported.current, Some(imported.current.material.fingerprint()));
        if self.screen(found).is_err() {
            return self.report_revoked_source();
        }
        if self.is_paused() && !self.must_replace_signer() && !self.is_forced() {
            return;
        }
        let known = self
            .ring
            .find_by_material(&found.material)
            .map(|(state, key)| (state, key.kid.clone(), self.has_propagated(key)));
        let changes_keys = match known {
            Some((KeyState::Next, ..)) => false,
            Some((KeyState::Current, ..)) => self.ring.next.is_some(),
            _ => true,
        };
        if changes_keys && !self.may_rotate() {
            return self.defer_next_key("the new value of spec.import.current");
        }
        if !matches!(known, Some((KeyState::Next, ..))) {
            self.drop_next("the followed entry changed again");
        }
        match known {
            Some((KeyState::Current, ..)) => self.ring.pending = None,
            Some((KeyState::Next, ..)) => self.request_rotation("the followed entry changed", false),
            Some((KeyState::Retired, kid, propagated)) => {
                if self.ring.current.is_some() && (!propagated || self.spec.pin.is_some()) {
                    return;
                }
                // If the key was imported as `previous`, the ring may have only its public half.
                for key in self.ring.retired.iter_mut().filter(|key| key.kid == kid) {
                    key.material = found.material.clone().into();
                }
                self.ring.pending = None;
                self.roll_back(&kid, Requester::cause("the followed entry went back to this key"));
            }
            Some((KeyState::Expired, ..)) | None => {
                if self.is_forced() && self.spec.pin.is_none() {
                    self.evict(&self.requester.clone());
                }
                if !self.ring.has_room() && self.ring.current.is_some() {
                    return;
                }
                self.ring.expired.retain(|key| Some(key.material.fingerprint()) != fingerprint);
                let Some(key) = self.import_key(found) else { return };
                self.record(Reason::KeyStaged, Some(&key.kid), Requester::default());
                self.ring.next = Some(key);
                self.request_rotation("the followed entry changed", false);
            }
        }
        self.ring.handled.followed = fingerprint;
    }
}
