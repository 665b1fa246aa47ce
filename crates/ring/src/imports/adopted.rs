//! The entries that were imported in place. The app goes on reading them, so they follow the ring.
//!
//! An entry keeps the very bytes that it was found with for as long as it would show the same keys. After that it is
//! written in its [`Shape`], together with its [`Extras`].

use std::collections::{BTreeMap, HashSet};

use keywheel_api::KeyState;
use keywheel_keys::{
    Base64Bytes, Extras, KeyFile, Material, SecretBytes, SecretCodec, Shape, digest, import::is_blank,
};
use serde::{Deserialize, Serialize};

use super::in_place::Taken;
use crate::{Key, Ring, Slots};

/// An edit may make an entry grow to this size, since the ring has to hold a copy of it.
const MAX_EDITED_BYTES: usize = 32 * 1024;

/// What an entry shows, and how. The ring's summary has this too, so nothing in it is secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdoptedEntry {
    pub slot: EntrySlot,
    pub format: AdoptedFormat,
    pub hmac: bool,
    /// The serials of the imported keys that a set did not have. Its reader did not accept them, and does not get them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    lacks: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum EntrySlot {
    /// The signing key. A set has every other accepted key too.
    Current,
    /// The other key of a two-key app. A set has every accepted key but the one that signs.
    Secondary,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum AdoptedFormat {
    /// HMAC text, or PKCS#8 or SPKI in plain PEM.
    Text,
    /// Only the first release chose these two. It wrote a JWK or a JWKS in its own way, and its entries stay so.
    Jwk,
    Jwks,
    /// The entry keeps the shape that it was found in.
    Shaped(Shape),
}

/// The part of an entry that may be secret. Only the ring has it, and a rebuilt ring takes it from the entry itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct KeptEntry {
    pub extras: Extras,
    #[serde(skip_serializing_if = "Option::is_none")]
    as_found: Option<AsFound>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct AsFound {
    bytes: Base64Bytes,
    /// The serials of the keys in those bytes.
    holds: Vec<u64>,
    /// A digest of which keys the entry was to show at the time.
    shows: String,
}

impl AdoptedEntry {
    pub fn new(slot: EntrySlot, format: AdoptedFormat, hmac: bool) -> Self {
        Self { slot, format, hmac, lacks: Vec::new() }
    }

    pub fn shape(&self) -> Option<&Shape> {
        if let AdoptedFormat::Shaped(shape) = &self.format { Some(shape) } else { None }
    }

    pub fn shows_kids(&self) -> bool {
        self.shape().map_or(self.format != AdoptedFormat::Text, Shape::has_kids)
    }

    /// Whether verifiers depend on it for the public half of the signing key.
    pub(crate) fn needs_public_signer(&self) -> bool {
        self.slot == EntrySlot::Current && self.shape().is_some_and(|shape| !shape.has_private_keys())
    }

    pub fn slots(&self) -> Slots {
        let (secondary, is_set) = (Slots { secondary: true, ..Slots::NONE }, self.shape().is_some_and(Shape::is_set));
        let keys = match (self.slot, &self.format) {
            (EntrySlot::Secondary, _) => secondary,
            (EntrySlot::Current, AdoptedFormat::Jwks) => Slots::SIGNING_KEY | secondary,
            (EntrySlot::Current, _) => Slots { signs: !self.needs_public_signer(), ..Slots::SIGNING_KEY },
        };
        Slots { kids: self.shows_kids(), all: is_set, ..keys }
    }
}

impl Ring {
    /// The keys that `entry` is to have, with the Current key first.
    pub fn keys_for(&self, entry: &AdoptedEntry) -> Vec<(KeyState, &Key)> {
        let Some(current) = self.current.as_ref().map(|key| (KeyState::Current, key)) else { return Vec::new() };
        let Some(shape) = entry.shape().filter(|shape| shape.is_set()) else {
            return vec![self.secondary().filter(|_| entry.slot == EntrySlot::Secondary).unwrap_or(current)];
        };
        let mut serials = HashSet::new();
        let keys = self.accepted().filter(|(state, key)| {
            let is_signer = *state == KeyState::Current;
            shape.can_hold(&key.material)
                && if is_signer { entry.slot == EntrySlot::Current } else { !entry.lacks.contains(&key.serial) }
                && (serials.insert(key.serial) || shape.has_kids())
        });
        // An app may refuse an empty set, so one that would be empty has the signing key.
        let keys: Vec<_> = keys.collect();
        if keys.is_empty() && shape.can_hold(&current.1.material) { vec![current] } else { keys }
    }

    fn digest_of_keys(&self, entry: &AdoptedEntry) -> String {
        let name = |key: &Key| format!("{} {}", key.serial, if entry.shows_kids() { &key.kid } else { "" });
        let names: Vec<String> = self.keys_for(entry).into_iter().map(|(_, key)| name(key)).collect();
        digest(names.iter().map(String::as_bytes))
    }

    /// The bytes that the entry `name` was found with, unless its keys have changed since.
    pub fn as_found(&self, name: &str) -> Option<&SecretBytes> {
        let (entry, found) = (self.adopted.get(name)?, self.kept.get(name)?.as_found.as_ref()?);
        let is_accepted = |serial: &u64| self.accepted_keys().any(|key| key.serial == *serial);
        (found.holds.iter().all(is_accepted) && found.shows == self.digest_of_keys(entry)).then_some(&found.bytes.0)
    }

    /// Destroys the bytes of the entries whose keys have changed, since they have key material in them.
    pub(crate) fn forget_replaced_entries(&mut self) {
        let replaced: Vec<String> = self.kept.keys().filter(|name| self.as_found(name).is_none()).cloned().collect();
        for (_, kept) in self.kept.iter_mut().filter(|(name, _)| replaced.contains(name)) {
            kept.as_found = None;
        }
        self.kept.retain(|_, kept| *kept != KeptEntry::default());
    }

    /// The serial of each of `keys`, if they are all accepted.
    fn serials_of(&self, keys: &[Material]) -> Option<Vec<u64>> {
        let accepted = |key| self.find_by_material(key).filter(|(state, _)| *state != KeyState::Expired);
        keys.iter().map(|key| Some(accepted(key)?.1.serial)).collect()
    }

    fn keep(&mut self, name: &str, extras: Extras, found: Option<(&SecretBytes, Vec<u64>)>) {
        let shows = self.digest_of_keys(&self.adopted[name]);
        let as_found = found.map(|(bytes, holds)| AsFound { bytes: Base64Bytes(bytes.clone()), holds, shows });
        self.kept.insert(name.to_owned(), KeptEntry { extras, as_found });
    }

    /// Takes an entry over, once the ring has its first keys.
    pub(crate) fn adopt(&mut self, name: &str, taken: &Taken) {
        let mut entry = taken.entry.clone();
        if entry.shape().is_some_and(Shape::is_set) {
            let own: Vec<u64> =
                taken.keys.iter().filter_map(|key| Some(self.find_by_material(key)?.1.serial)).collect();
            let others = self.retired_keys().map(|key| key.serial);
            entry.lacks = others.filter(|serial| !own.contains(serial) && !taken.keys.is_empty()).collect();
        }
        // If an imported key was revoked, the entry has to change at once.
        let is_as_found = self.keys_for(&entry).iter().all(|(_, key)| key.imported);
        let holds = self.serials_of(&taken.keys).filter(|_| is_as_found);
        let shown: Vec<u64> = self.keys_for(&entry).iter().map(|(_, key)| key.serial).collect();
        // Plain text that has the right key is written again to the byte, so the ring needs no copy of it.
        let holds = holds.filter(|holds| entry.format != AdoptedFormat::Text || *holds != shown);
        self.adopted.insert(name.to_owned(), entry);
        self.keep(name, taken.extras.clone(), holds.map(|holds| (&taken.bytes, holds)));
    }

    /// Takes in an edit of the entry `name` from `written` to `found`, if that left its signing keys as they were. The rest
    /// of an entry is still the app's, and repairing it could destroy a new encryption key. Returns whether it was taken.
    pub fn take_edit(&mut self, name: &str, written: &SecretBytes, found: &SecretBytes) -> bool {
        let edit = || {
            let shape = self.adopted.get(name)?.shape().filter(|_| !self.templates.contains_key(name))?;
            let (old, new) = (shape.read(written.expose())?, shape.read(found.expose())?);
            let keys = |file: &KeyFile| -> Vec<_> {
                file.keys.iter().map(|key| (key.material.clone(), key.kid.clone(), key.algorithm)).collect()
            };
            let signer = self.signer_in(&new);
            let is_same = keys(&old) == keys(&new) && new.shape(signer).is_ok_and(|it| it.is_wrapped_like(shape));
            let has_room = found.expose().len() <= written.expose().len().max(MAX_EDITED_BYTES);
            let materials: Vec<Material> = new.keys.iter().map(|key| key.material.clone()).collect();
            (is_same && has_room).then(|| new.extras(shape, signer).zip(self.serials_of(&materials)))?
        };
        let Some((extras, holds)) = (written != found).then(edit).flatten() else { return false };
        self.keep(name, extras, Some((found, holds)));
        true
    }

    fn signer_in(&self, file: &KeyFile) -> Option<usize> {
        let signer = self.current.as_ref()?.material.fingerprint();
        file.keys.iter().position(|key| key.material.fingerprint() == signer)
    }

    /// Gives a rebuilt ring what only the entries themselves have. An entry that has the right keys stays as it is.
    pub(crate) fn recover_entries(&mut self, entries: &BTreeMap<String, SecretBytes>, stale: Option<&Ring>) {
        for (name, entry) in self.adopted.clone() {
            let (bytes, shown) = (entries.get(&name), self.keys_for(&entry));
            let file = bytes.zip(entry.shape()).and_then(|(bytes, shape)| shape.read(bytes.expose()));
            let extras = file.as_ref().zip(entry.shape()).and_then(|(file, it)| file.extras(it, self.signer_in(file)));
            let keys = match (&file, bytes, shown.first()) {
                (Some(file), ..) if extras.is_some() => Some(file.keys.iter().map(|it| it.material.clone()).collect()),
                (_, Some(bytes), _) if is_blank(bytes.expose()) => Some(Vec::new()),
                (_, Some(bytes), Some((_, key))) if entry.shape().is_some_and(Shape::is_secret_text) => {
                    key.encoding.decode_entry(bytes.expose()).ok().map(|secret| vec![Material::Hmac(secret)])
                }
                _ => None,
            };
            let is_right = |holds: &Vec<u64>| match &holds[..] {
                // It has been blank since the import, if no key has been made since.
                [] => entry.slot == EntrySlot::Secondary && self.accepted_keys().all(|key| key.imported),
                holds => holds.iter().collect::<HashSet<_>>() == shown.iter().map(|(_, key)| &key.serial).collect(),
            };
            let holds = keys.and_then(|keys: Vec<Material>| self.serials_of(&keys)).filter(is_right);
            let older = stale.and_then(|stale| stale.kept.get(&name)).map(|kept| kept.extras.clone());
            self.keep(&name, extras.or(older).unwrap_or_default(), bytes.zip(holds));
        }
        self.forget_replaced_entries();
    }
}
