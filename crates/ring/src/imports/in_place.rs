//! Takes over the entries of an app's own Secret, or refuses to before anything has changed.
//!
//! This module takes the entries that `spec.import` names. [`crate::imports::neighbours`] deals with the others.

use std::collections::BTreeMap;

use keywheel_api::{HmacEncoding, names::entry, reason::Finding};
use keywheel_keys::{
    Extras, Jwk, KeyFile, Material, SecretBytes, SecretCodec, Shape,
    import::{Contents, Found},
};

use super::{
    adopted::{AdoptedEntry, AdoptedFormat},
    neighbours::MAX_NEIGHBOURS,
    source::{ImportSource, Named, name_of, refused},
};
use crate::EntrySlot;

/// The ring holds a copy of the entries, and has to fit in a Secret together with its keys.
const MAX_TOTAL_BYTES: usize = 160 * 1024;
pub(crate) const MAX_ENTRIES: usize = MAX_NEIGHBOURS + 2;
const NEW_SECRET: &str = "import into a new Secret: delete this policy, and apply it with another spec.secret.name";

#[derive(Clone, Debug, Default)]
pub(crate) struct InPlace {
    pub entries: BTreeMap<String, Taken>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Taken {
    pub entry: AdoptedEntry,
    pub bytes: SecretBytes,
    pub extras: Extras,
    pub keys: Vec<Material>,
}

pub(crate) fn is_same(a: &Material, b: &Material) -> bool {
    if a.public().is_some() { a.public() == b.public() } else { a == b }
}

impl InPlace {
    pub fn of(
        source: &ImportSource,
        signer: &Found,
        current: &Named,
        previous: Option<&Named>,
    ) -> Result<Self, Finding> {
        if source.is_immutable {
            return Err(refused(EntrySlot::Current, current.name, format!("its Secret is immutable; {NEW_SECRET}")));
        }
        let mut in_place = Self::default();
        for named in [current].into_iter().chain(previous.filter(|previous| previous.name != current.name)) {
            in_place.take(source, signer, named).map_err(|why| refused(named.slot, named.name, why))?;
        }
        in_place.look_beside(source, signer, previous.filter(|previous| previous.name != current.name));
        Ok(in_place)
    }

    pub fn has_room_for(&self, bytes: &SecretBytes) -> bool {
        self.entries.values().map(|taken| &taken.bytes).chain([bytes]).map(|it| it.expose().len()).sum::<usize>()
            <= MAX_TOTAL_BYTES
    }

    fn take(&mut self, source: &ImportSource, signer: &Found, named: &Named) -> Result<(), String> {
        let Named { slot, name, bytes, contents } = named;
        let cannot = |why: &str| format!("{why}, so it cannot be kept up to date in place; {NEW_SECRET}");
        let keys: Vec<Material> = contents.iter().flat_map(|it| &it.keys).map(|key| key.material.clone()).collect();
        let is_public_half = matches!(&keys[..], [only] if !only.can_sign() && is_same(only, &signer.material));
        // Plain text in the Current key's slot is its private half, so a public half needs a shape.
        let is_plain = is_plain(named, source.encoding) && (!is_public_half || entry::STANDARD.contains(name));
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
                let shape = shape.map(|it| if signer.algorithm.is_hmac() { it.clone() } else { it.for_verifying() });
                Ok(shape.map(|shape| (shape, Extras::default())))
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
        let slot = if has_signer && !is_single { EntrySlot::Current } else { *slot };
        // Its reader verifies the Current key's tokens with it, and would refuse them all if it held the second key.
        let follows_signer = is_public_half && is_single && shape.is_some();
        if follows_signer {
            self.warnings.push(format!(
                "{name} has the public half of the signing key, so it is kept in step with that key, and never gets another"
            ));
        }
        let slot = if follows_signer { EntrySlot::Current } else { slot };
        let entry = AdoptedEntry::new(
            slot,
            shape.map_or(AdoptedFormat::Text, AdoptedFormat::Shaped),
            signer.algorithm.is_hmac(),
        );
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
        if named.slot == EntrySlot::Current && signing.is_some_and(|key| key.has_issued_certificate) {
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
        if named.slot == EntrySlot::Current && private().next().is_some() {
            let end = if place == Some(file.keys.len() - 1) { "last" } else { "first" };
            self.warnings.push(format!(
                "the other private keys in {name} count as retired, and leave it when they expire; the app must sign only \
                 with its {end} key, or with the one that current.kid names"
            ));
        }
        Ok((shape, extras))
    }
}

/// Whether the entry is exactly the text that keywheel writes for its key, so that it needs no shape.
fn is_plain(named: &Named, encoding: HmacEncoding) -> bool {
    let Some([Found { material, .. }]) = named.contents.as_ref().map(|contents| &contents.keys[..]) else {
        return false;
    };
    let text = if named.slot == EntrySlot::Current { material.signing_text() } else { material.verifying_text() };
    text.is_ok_and(|text| encoding.encode(&text) == *named.bytes)
}

/// Whether an entry with the name of a standard one already is what the operator would write there.
fn is_standard(named: &Named, signer: &Found, is_plain: bool) -> bool {
    match (named.name, named.slot) {
        (entry::CURRENT_KEY, EntrySlot::Current) => is_plain,
        (entry::SECONDARY_KEY, EntrySlot::Secondary) => is_plain || named.contents.is_none(),
        (entry::CURRENT_JWK, EntrySlot::Current) => {
            let jwk = Jwk::signing(&signer.material).named(&name_of(signer), signer.algorithm);
            serde_json::to_vec(&jwk).is_ok_and(|json| json == named.bytes.expose())
        }
        _ => false,
    }
}
