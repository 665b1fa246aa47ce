//! Takes over the entries of an app's own Secret, or refuses to before anything has changed.
//!
//! The entries that `spec.import` names are taken over, and so is any other that has only the public halves of their keys.
//! Any other entry that has one of the keys is left alone and named in a warning.

use std::collections::BTreeMap;

use super::{
    Slot,
    adopted::{AdoptedEntry, Format},
    source::{Named, Source, refused},
};
use crate::{
    api::{HmacEncoding, names::entry, reason::Finding},
    jose::{
        Extras, Jwk, KeyFile, Material, SecretBytes, Shape,
        import::{Contents, Found},
    },
};

/// The ring holds a copy of the entries, and has to fit in a Secret together with its keys.
const MAX_TOTAL_BYTES: usize = 160 * 1024;
/// The limit on the other entries that are taken over, and on those that are named.
const MAX_NEIGHBOURS: usize = 8;
const NEW_SECRET: &str = "import into a new Secret, by giving the policy another spec.secret.name";

#[derive(Clone, Debug, Default)]
pub(super) struct InPlace {
    pub entries: BTreeMap<String, Taken>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub(super) struct Taken {
    pub entry: AdoptedEntry,
    pub bytes: SecretBytes,
    pub extras: Extras,
    pub keys: Vec<Material>,
}

fn is_same(a: &Material, b: &Material) -> bool {
    if a.public().is_some() { a.public() == b.public() } else { a == b }
}

impl InPlace {
    pub fn of(source: &Source, signer: &Found, current: &Named, previous: Option<&Named>) -> Result<Self, Finding> {
        if source.is_immutable {
            return Err(refused(Slot::Current, current.name, format!("its Secret is immutable; {NEW_SECRET}")));
        }
        let mut in_place = Self::default();
        for named in [current].into_iter().chain(previous.filter(|previous| previous.name != current.name)) {
            in_place.take(source, signer, named).map_err(|why| refused(named.slot, named.name, why))?;
        }
        in_place.look_beside(source, signer, previous.filter(|previous| previous.name != current.name));
        Ok(in_place)
    }

    fn has_room_for(&self, bytes: &SecretBytes) -> bool {
        self.entries.values().map(|taken| &taken.bytes).chain([bytes]).map(|it| it.expose().len()).sum::<usize>()
            <= MAX_TOTAL_BYTES
    }

    fn take(&mut self, source: &Source, signer: &Found, named: &Named) -> Result<(), String> {
        let Named { slot, name, bytes, contents } = named;
        let cannot = |why: &str| format!("{why}, so it cannot be kept up to date in place; {NEW_SECRET}");
        let keys: Vec<Material> = contents.iter().flat_map(|it| &it.keys).map(|key| key.material.clone()).collect();
        let is_plain = is_plain(named, source.encoding);
        if entry::STANDARD.contains(name) && !is_standard(named, signer, is_plain) {
            return Err(format!("keywheel writes an entry of that name itself; rename the entry, or {NEW_SECRET}"));
        }
        if !self.has_room_for(bytes) {
            return Err(cannot("the imported entries have over 160 KiB"));
        }
        let shaped = match contents {
            _ if is_plain || entry::STANDARD.contains(name) => Ok(None),
            // A blank entry is filled in the way in which the app keeps its signing key.
            None => {
                let shape = self.entries.values().find_map(|current| current.entry.shape());
                Ok(shape.map(|it| if signer.algorithm.is_hmac() { it.clone() } else { it.for_verifying() }))
                    .map(|shape| shape.map(|shape| (shape, Extras::default())))
            }
            Some(Contents { file: Some(file), .. }) => self.shape_of(named, file, signer).map(Some),
            Some(_) => {
                Ok(Some((Shape::of_secret(bytes.expose(), source.encoding != HmacEncoding::Text), Extras::default())))
            }
        };
        let has_template = source.templates.contains_key(*name);
        // A template takes the entry over, and then its shape does not matter.
        let (shape, extras) = shaped.or_else(|why| if has_template { Ok(None) } else { Err(cannot(why)) })?.unzip();
        if has_template && extras.as_ref().is_some_and(Extras::has_other_keys) {
            return Err("the template of that name would destroy its keys that do not sign; remove the template".into());
        }
        let is_other_kind = |key: &Material| key.public().is_some() == signer.algorithm.is_hmac();
        let fits = shape.as_ref().is_some_and(|shape| shape.has_kids() && shape.can_hold(&signer.material));
        let is_single = !shape.as_ref().is_some_and(Shape::is_set);
        if !has_template && keys.iter().any(is_other_kind) && (is_single || !fits) {
            return Err(cannot("of it and the signing key, one is an HMAC secret and the other is not"));
        }
        let has_signer = keys.iter().any(|key| is_same(key, &signer.material));
        // A set that has the signing key is all that its reader accepts, whichever field names it.
        let slot = if has_signer && !is_single { Slot::Current } else { *slot };
        let entry = AdoptedEntry::new(slot, shape.map_or(Format::Text, Format::Shaped), signer.algorithm.is_hmac());
        let taken = Taken { entry, bytes: (*bytes).clone(), extras: extras.unwrap_or_default(), keys };
        self.entries.insert((*name).to_owned(), taken);
        Ok(())
    }

    fn shape_of(&mut self, named: &Named, file: &KeyFile, signer: &Found) -> Result<(Shape, Extras), &'static str> {
        let is_signer = |index: &usize| is_same(&file.keys[*index].material, &signer.material);
        let place = (0..file.keys.len()).filter(is_signer).min_by_key(|index| file.keys[*index].kid != signer.kid);
        let shape = file.shape(place)?;
        let extras = file.extras(&shape, place).ok_or("it has no signing key")?;
        let (name, signing) = (named.name, place.map(|index| &file.keys[index]));
        if named.slot == Slot::Current && signing.is_some_and(|key| key.has_issued_certificate) {
            return Err("it has a certificate from an authority, which keywheel cannot get for a new key");
        }
        let others = || (0..file.keys.len()).filter(|index| !is_signer(index)).map(|index| &file.keys[index]);
        let private = || others().filter(|key| key.material.can_sign());
        if signing.is_some_and(|key| key.is_marked()) && private().any(|key| !key.is_marked()) {
            return Err("one of its private keys may be for encryption (give that JWK \"use\": \"enc\" or \"sig\")");
        }
        if shape.has_certificates() {
            self.warnings
                .push(format!("{name} will have a self-signed certificate, made by keywheel, for each new key"));
        }
        if named.slot == Slot::Current && private().next().is_some() {
            let end = if place == Some(file.keys.len() - 1) { "last" } else { "first" };
            self.warnings.push(format!(
                "the other private keys in {name} count as retired, and leave it when they expire; the app must sign only \
                 with its {end} key, or with the one that current.kid names"
            ));
        }
        Ok((shape, extras))
    }

    /// Deals with the entries that `spec.import` does not name.
    fn look_beside(&mut self, source: &Source, signer: &Found, previous: Option<&Named>) {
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
        Some(_) => Slot::Current,
        None if shape.is_set() || secondary.is_some_and(|key| is_same(key, &keys[0])) => Slot::Secondary,
        None => return Err("a retired key"),
    };
    let extras = file.extras(&shape, place).ok_or("an imported key")?;
    Ok(Taken { entry: AdoptedEntry::new(slot, Format::Shaped(shape), false), bytes: bytes.clone(), extras, keys })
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

/// Whether the entry is exactly the text that keywheel has always written for its key. The ring can then stay in the
/// first format version.
fn is_plain(named: &Named, encoding: HmacEncoding) -> bool {
    let Some([Found { material, .. }]) = named.contents.as_ref().map(|contents| &contents.keys[..]) else {
        return false;
    };
    let text = if named.slot == Slot::Current { material.signing_text() } else { material.verifying_text() };
    text.is_ok_and(|text| encoding.encode(&text) == *named.bytes)
}

/// Whether an entry with the name of a standard one already is what the operator would write there.
fn is_standard(named: &Named, signer: &Found, is_plain: bool) -> bool {
    match (named.name, named.slot) {
        (entry::CURRENT_KEY, Slot::Current) => is_plain,
        (entry::SECONDARY_KEY, Slot::Secondary) => is_plain || named.contents.is_none(),
        (entry::CURRENT_JWK, Slot::Current) => {
            let jwk = Jwk::signing(&signer.material).named(&signer.name(), signer.algorithm);
            serde_json::to_vec(&jwk).is_ok_and(|json| json == named.bytes.expose())
        }
        _ => false,
    }
}
