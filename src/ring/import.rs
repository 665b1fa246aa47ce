//! Keys that come from `spec.import`: once, into a new ring, or followed as they change.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Key, history::Requester, planner::Planner, revocation::Revoked};
use crate::{
    api::{
        Algorithm, HmacEncoding, Import, ImportEntry, KeyState,
        names::entry,
        reason::{Finding, Reason},
    },
    jose::{
        Material, SecretBytes,
        import::{Format, Found, parse},
    },
};

/// The keys that `spec.import` points to.
#[derive(Clone, Debug)]
pub struct Imported {
    algorithm: Algorithm,
    current: Found,
    /// The other keys that the app accepts today.
    others: Vec<Found>,
    adopted: BTreeMap<String, AdoptedEntry>,
}

/// An entry that was imported from the policy's own Secret. The app goes on reading that entry, so the operator keeps it
/// up to date, in the format that it had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdoptedEntry {
    pub slot: Slot,
    pub format: Format,
    pub hmac: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Slot {
    Current,
    Secondary,
}

pub(super) fn imported_kid(material: &Material) -> String {
    format!("imported-{}", material.fingerprint())
}

fn refused(field: &str, entry: &ImportEntry, why: impl std::fmt::Display) -> Finding {
    Reason::ImportRefused.because(format!("spec.import.{field}: cannot import the entry {}: {why}", entry.key))
}

impl Imported {
    /// Reads the source Secret's entries through `read`. `in_place` says that it is also the consumer Secret.
    pub fn read(
        import: &Import,
        (algorithm, encoding): (Algorithm, HmacEncoding),
        in_place: bool,
        read: impl Fn(&str) -> Option<SecretBytes>,
    ) -> Result<Self, Finding> {
        let bytes = |field, entry: &ImportEntry| {
            let missing = || refused(field, entry, format!("the Secret {} has no such entry", import.secret_name));
            read(&entry.key).ok_or_else(missing)
        };
        let keys = |field, entry: &ImportEntry, bytes: &SecretBytes| {
            let (format, mut keys) =
                parse(bytes.expose(), algorithm, encoding).map_err(|why| refused(field, entry, why))?;
            if let ([only], Some(kid)) = (&mut keys[..], &entry.kid) {
                only.kid = Some(kid.clone());
            }
            Ok::<_, Finding>((format, keys))
        };

        let (format, mut others) = keys("current", &import.current, &bytes("current", &import.current)?)?;
        let current = others.remove(signer(&others, &import.current)?);
        let adopt = |slot, format| AdoptedEntry { slot, format, hmac: algorithm.is_hmac() };
        let mut adopted = BTreeMap::from([(import.current.key.clone(), adopt(Slot::Current, format))]);
        if let Some(previous) = &import.previous {
            // Many apps keep an empty PREVIOUS until their first rotation, and a vault may stop providing one.
            let bytes =
                if import.follow { read(&previous.key).unwrap_or_default() } else { bytes("previous", previous)? };
            let (format, found) = match bytes.expose().trim_ascii() {
                [] => (format, Vec::new()),
                _ => keys("previous", previous, &bytes)?,
            };
            others.extend(found);
            adopted.entry(previous.key.clone()).or_insert(adopt(Slot::Secondary, format));
        }
        if !in_place || import.follow {
            adopted.clear();
        }
        Ok(Self { algorithm, current, others, adopted })
    }

    /// Refuses to follow an entry that the operator itself writes, which would feed its own keys back in.
    pub fn check_source(import: &Import, in_place: bool, templates: &BTreeMap<String, String>) -> Result<(), Finding> {
        let name = &import.current.key;
        if import.follow && in_place && (templates.contains_key(name) || entry::STANDARD.contains(&name.as_str())) {
            return Err(refused("current", &import.current, "it is also an output; follow another entry or Secret"));
        }
        Ok(())
    }
}

/// Which of an entry's keys the app signs with.
fn signer(keys: &[Found], entry: &ImportEntry) -> Result<usize, Finding> {
    let named = |key: &Found| entry.kid.is_none() || key.kid == entry.kid;
    let mut signers = keys.iter().enumerate().filter(|(_, key)| named(key) && key.material.can_sign());
    match (signers.next(), signers.next()) {
        (Some((index, _)), None) => Ok(index),
        (Some(_), Some(_)) => Err(refused("current", entry, "it holds several keys; set kid to the one that signs")),
        (None, _) if keys.iter().any(named) => Err(refused("current", entry, "it has no private key to sign with")),
        (None, _) => Err(refused("current", entry, "it holds no key with that kid")),
    }
}

impl Planner<'_> {
    /// Fills a new ring. Revoked keys are left out, so a rebuilt cluster does not bring them back.
    pub fn import(&mut self, imported: &Imported) {
        if let Some(key) = self.import_key(&imported.current, imported.algorithm) {
            self.ring.handled.followed = Some(key.material.fingerprint());
            self.ring.current = Some(self.activated(key));
        }
        for found in &imported.others {
            if self.ring.find_by_material(&found.material).is_none()
                && let Some(key) = self.import_key(found, imported.algorithm)
            {
                let key = self.retired(Key { longest_ttl: self.ring.settings.ttl, ..key });
                self.ring.retired.push(key);
            }
        }
        self.ring.adopted = imported.adopted.clone();
        let reads_two = imported.adopted.values().any(|it| it.slot == Slot::Secondary || it.format == Format::Jwks);
        let warning = match (imported.adopted.is_empty(), reads_two, self.ring.settings.is_two_key()) {
            (true, ..) | (_, true, true) => return,
            (_, true, false) => "an app that reads only the imported entries needs maxKeys: 2, or it can lose tokens",
            (_, false, _) => {
                "an app that reads only this entry loses its tokens at each rotation; give it a second key"
            }
        };
        let kid = self.ring.current.as_ref().map(|key| key.kid.clone());
        self.record(Reason::ImportWarning, kid.as_deref(), Requester::cause(warning));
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

    fn import_key(&mut self, found: &Found, algorithm: Algorithm) -> Option<Key> {
        let kid = self.kid_for(found);
        if self.screen(found).is_err() {
            if self.spec.follows && self.ring.current.is_none() && self.ring.serial == 0 {
                self.report_revoked_source();
            }
            self.record(Reason::ImportWarning, Some(&kid), Requester::cause("it is revoked, so it was not imported"));
            return None;
        }
        self.record(Reason::KeyImported, Some(&kid), Requester::default());
        for warning in &found.warnings {
            self.record(Reason::ImportWarning, Some(&kid), Requester::cause(warning));
        }
        if found.kid.as_ref() == Some(&kid) {
            self.ring.handled.record_given_kid(&kid, found.material.fingerprint());
        }
        let key = Key::new(kid, algorithm, found.material.clone(), self.next_serial(), self.now);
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
                let Some(key) = self.import_key(found, imported.algorithm) else { return };
                self.record(Reason::KeyStaged, Some(&key.kid), Requester::default());
                self.ring.next = Some(key);
                self.request_rotation("the followed entry changed", false);
            }
        }
        self.ring.handled.followed = fingerprint;
    }
}
