//! The entries that lie beside those of an import in place, and have one of the imported keys in them.
//!
//! One that has only public halves is taken over too, so that it goes on matching. Any other is left alone and named in a
//! warning.

use keywheel_api::{HmacEncoding, names::entry};
use keywheel_keys::{KeyFile, Material, SecretBytes, SecretCodec, Shape, import::Found};

use super::{
    in_place::{InPlace, Taken, is_same},
    source::{ImportSource, Named},
};
use crate::{AdoptedEntry, AdoptedFormat, EntrySlot};

/// The limit on the entries that are taken over, and on those that are named.
pub(crate) const MAX_NEIGHBOURS: usize = 8;

impl InPlace {
    /// Deals with the entries that `spec.import` does not name.
    pub fn look_beside(&mut self, source: &ImportSource, signer: &Found, previous: Option<&Named>) {
        let known: Vec<Material> = self.entries.values().flat_map(|taken| taken.keys.clone()).collect();
        let secondary = previous.and_then(|previous| previous.contents.as_ref()?.keys.first());
        let (mut taken, mut left) = (0, Vec::new());
        for (name, bytes) in source.entries {
            let is_written = entry::STANDARD.contains(&name.as_str()) || source.templates.contains_key(name);
            if is_written || self.entries.contains_key(name) {
                continue;
            }
            let file = KeyFile::read(bytes.expose()).ok().flatten();
            let is_known = |key: &Material| known.iter().any(|known| is_same(known, key));
            let outcome = match &file {
                Some(file) if file.keys.iter().any(|key| is_known(&key.material)) => {
                    let has_room = taken < MAX_NEIGHBOURS && self.has_room_for(bytes);
                    let slots = (&signer.material, secondary.map(|key| &key.material));
                    neighbour(file, bytes, slots, is_known)
                        .and_then(|it| has_room.then_some(it).ok_or("an imported key"))
                }
                _ if known.iter().any(|key| has_secret(bytes, key)) => Err("a copy of an imported secret"),
                _ if signer.kid.as_ref().is_some_and(|kid| kid.as_bytes() == bytes.expose().trim_ascii()) => {
                    Err("the signing key's kid")
                }
                _ => continue,
            };
            match outcome {
                Ok(neighbour) => {
                    let has_certificates = neighbour.entry.shape().is_some_and(Shape::has_certificates);
                    self.warnings.extend(has_certificates.then(|| {
                        format!("{name} is kept in step, with a self-signed certificate, made by keywheel, for each new key")
                    }));
                    self.entries.insert(name.clone(), neighbour);
                    taken += 1;
                }
                Err(what) => left.push(format!(
                    "{name} has {what}, and is left as it is, so it will not match after a rotation; if it must, remove it \
                     and add a template of that name"
                )),
            }
        }
        if left.len() > MAX_NEIGHBOURS {
            let count = left.split_off(MAX_NEIGHBOURS).len();
            left.push(format!("{count} more entries have an imported key, and are left as they are"));
        }
        self.warnings.extend(left);
    }
}

/// Takes over a file that has an imported key, or says what it has that makes it the app's to keep.
fn neighbour(
    file: &KeyFile,
    bytes: &SecretBytes,
    (signer, secondary): (&Material, Option<&Material>),
    is_known: impl Fn(&Material) -> bool,
) -> Result<Taken, &'static str> {
    let keys: Vec<Material> = file.keys.iter().map(|key| key.material.clone()).collect();
    if keys.iter().any(Material::can_sign) {
        // The app may decrypt with it, and would lose its data if the key changed.
        return Err("a private copy of an imported key");
    }
    if file.keys.iter().any(|key| key.has_issued_certificate) {
        return Err("an authority's certificate for an imported key");
    }
    if !keys.iter().all(is_known) {
        return Err("keys that were imported and others that were not");
    }
    let place = keys.iter().position(|key| is_same(key, signer));
    let shape = file.shape(place).map_err(|_| "an imported key")?;
    let slot = match place {
        Some(_) => EntrySlot::Current,
        None if shape.is_set() || secondary.is_some_and(|key| is_same(key, &keys[0])) => EntrySlot::Secondary,
        None => return Err("a retired key"),
    };
    let extras = file.extras(&shape, place).ok_or("an imported key")?;
    Ok(Taken {
        entry: AdoptedEntry::new(slot, AdoptedFormat::Shaped(shape), false),
        bytes: bytes.clone(),
        extras,
        keys,
    })
}

/// Whether `key` is an HMAC secret that is somewhere in `bytes`, as it is or in an encoding.
fn has_secret(bytes: &SecretBytes, key: &Material) -> bool {
    let Material::Hmac(secret) = key else { return false };
    let (text, secret) = (String::from_utf8_lossy(bytes.expose()), SecretBytes::from(secret.expose().trim_ascii()));
    let encodings = [HmacEncoding::Text, HmacEncoding::Base64, HmacEncoding::Base64Url, HmacEncoding::Hex];
    encodings.into_iter().any(|encoding| {
        let encoded = encoding.encode(&secret);
        // The last digits of base64 depend on what follows the secret.
        let start = &encoded.expose()[..encoded.expose().len().saturating_sub(4)];
        start.len() >= 12 && text.contains(&*String::from_utf8_lossy(start))
    })
}
