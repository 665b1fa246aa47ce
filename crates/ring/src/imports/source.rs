//! Reads the entries that `spec.import` names, and works out which of their keys signs.

use std::collections::BTreeMap;

use keywheel_api::{
    Algorithm, EntryFormat, HmacEncoding, Import, ImportEntry,
    names::entry,
    reason::{Finding, Reason, clip},
};
use keywheel_keys::{
    KeyFile, Material, SecretBytes,
    import::{Contents, Expected, Found, UNLESS_TEXT, is_blank, not_a_key_file, parse},
};

use super::{import::imported_kid, in_place::InPlace};
use crate::{EntrySlot, Ring};

/// The keys that `spec.import` points to.
#[derive(Clone, Debug)]
pub struct Imported {
    pub(crate) current: Found,
    /// The other keys that the app accepts today, starting with those of `previous`.
    pub(crate) others: Vec<Found>,
    /// Present if the app goes on reading the entries that the keys came from.
    pub(crate) in_place: Option<InPlace>,
}

/// The Secret to import from, and what else decides how it is read.
pub struct ImportSource<'a> {
    pub import: &'a Import,
    pub entries: &'a BTreeMap<String, SecretBytes>,
    pub algorithm: Algorithm,
    pub encoding: HmacEncoding,
    /// It is also the consumer Secret.
    pub is_output: bool,
    pub is_immutable: bool,
    pub templates: &'a BTreeMap<String, String>,
    /// The ring that follows it, if there is one yet.
    pub ring: Option<&'a Ring>,
}

/// An entry that `spec.import` names, as it was read.
pub(crate) struct Named<'a> {
    pub slot: EntrySlot,
    pub name: &'a str,
    pub bytes: &'a SecretBytes,
    /// Absent if the entry is blank.
    pub contents: Option<Contents>,
}

impl Named<'_> {
    fn is_only_for_encryption(&self) -> bool {
        self.contents.as_ref().and_then(|contents| contents.file.as_ref()).is_some_and(KeyFile::is_only_for_encryption)
    }
}

pub(crate) fn refused(slot: EntrySlot, name: &str, why: impl std::fmt::Display) -> Finding {
    let field = if slot == EntrySlot::Current { "current" } else { "previous" };
    Reason::ImportRefused.because(format!("spec.import.{field}: cannot import the entry {name}: {why}"))
}

impl Imported {
    pub fn read(source: &ImportSource) -> Result<Self, Finding> {
        let ImportSource { import, .. } = source;
        let name = &import.current.key;
        let is_written = source.templates.contains_key(name) || entry::STANDARD.contains(&name.as_str());
        if import.follow && source.is_output && is_written {
            // The operator's own keys would be fed back in.
            return Err(refused(EntrySlot::Current, name, "it is also an output; follow another entry or Secret"));
        }
        let mut current = source.read(EntrySlot::Current, &import.current)?;
        let contents = current.contents.as_mut().expect("only previous may be blank");
        let signer =
            signer(contents, &import.current, source.algorithm).map_err(|it| refused(EntrySlot::Current, name, it))?;
        // A vault may stop providing a previous key, and a ring that exists has no use for one.
        let is_needed =
            |entry: &&ImportEntry| !import.follow || (source.ring.is_none() && source.entries.contains_key(&entry.key));
        let mut previous =
            import.previous.iter().find(is_needed).map(|it| source.read(EntrySlot::Secondary, it)).transpose()?;

        let keys = |named: &Named| named.contents.iter().flat_map(|contents| contents.keys.clone()).collect::<Vec<_>>();
        let mut others = keys(&current);
        let mut signing = others.remove(signer);
        if let Some(Named { name, .. }) = previous.take_if(|previous| previous.is_only_for_encryption()) {
            let warning = format!(
                "the entry {name} has only keys for encryption, so nothing is imported from it, and it is left as it \
                 is; if the app accepts an older signing key, spec.import.previous must name the entry that has that"
            );
            signing.warnings.insert(0, warning);
        }
        others.splice(0..0, previous.iter().flat_map(keys));
        // One entry may have only the public half of a key that another has whole.
        let whole: Vec<Material> = others.iter().map(|key| key.material.clone()).filter(Material::can_sign).collect();
        for key in others.iter_mut().filter(|key| !key.material.can_sign()) {
            key.material =
                whole.iter().find(|it| it.public() == key.material.public()).unwrap_or(&key.material).clone();
        }
        let is_in_place = source.is_output && !import.follow;
        let in_place = is_in_place.then(|| InPlace::of(source, &signing, &current, previous.as_ref())).transpose()?;
        Ok(Self { current: signing, others, in_place })
    }
}

impl<'a> ImportSource<'a> {
    fn read(&self, slot: EntrySlot, entry: &'a ImportEntry) -> Result<Named<'a>, Finding> {
        let (name, secret) = (entry.key.as_str(), &self.import.secret_name);
        let refused = |why: String| refused(slot, name, why);
        let bytes = self.entries.get(name).ok_or_else(|| refused(format!("the Secret {secret} has no such entry")))?;
        // Many apps keep an empty PREVIOUS until their first rotation.
        if slot == EntrySlot::Secondary && is_blank(bytes.expose()) {
            return Ok(Named { slot, name, bytes, contents: None });
        }
        let is_text = entry.format == Some(EntryFormat::Text) || self.is_followed_as_text(bytes);
        let expected = Expected {
            algorithm: self.algorithm,
            encoding: self.encoding,
            is_text,
            may_be_list: slot == EntrySlot::Secondary,
        };
        let mut contents = parse(bytes.expose(), expected).map_err(|why| refused(why.to_string()))?;
        if let ([only], Some(kid)) = (&mut contents.keys[..], &entry.kid) {
            only.kid = Some(kid.clone());
        }
        if let Some((file, first)) = contents.file.as_ref().zip(contents.keys.first_mut()) {
            first.warnings.extend(file.warnings.iter().cloned());
        }
        Ok(Named { slot, name, bytes, contents: Some(contents) })
    }

    fn is_followed_as_text(&self, bytes: &SecretBytes) -> bool {
        self.algorithm.is_hmac() && self.ring.is_some_and(|ring| ring.took_as_hmac_text(bytes))
    }
}

/// The kid by which `spec.import` can choose `found` from several.
pub fn name_of(found: &Found) -> String {
    found.kid.clone().unwrap_or_else(|| imported_kid(&found.material))
}

/// Which of an entry's keys the app signs with.
fn signer(contents: &mut Contents, entry: &ImportEntry, algorithm: Algorithm) -> Result<usize, String> {
    let Contents { file, keys } = contents;
    let mut candidates: Vec<usize> = (0..keys.len()).collect();
    let mut narrow = |keep: &dyn Fn(usize) -> bool| {
        let kept: Vec<usize> = candidates.iter().copied().filter(|index| keep(*index)).collect();
        let any_left = !kept.is_empty();
        if any_left {
            candidates = kept;
        }
        any_left.then_some(()).ok_or_else(|| candidates.first().copied())
    };
    narrow(&|_| true).map_err(|_| "it has no signing key; import the entry that has the app's signing key")?;
    if let Some(kid) = &entry.kid {
        // Keys in PEM have no kids, so there the kid may be one that the policy gives to the only key that can sign.
        narrow(&|index| name_of(&keys[index]) == *kid || keys[index].material.derives(kid))
            .or_else(|_| narrow(&|index| keys[index].kid.is_none()))
            .map_err(|_| "it holds no key with that kid")?;
    }
    narrow(&|index| keys[index].material.can_sign()).map_err(|_| "it has no private key to sign with")?;
    narrow(&|index| keys[index].algorithm == algorithm)
        .map_err(|first| misfit(&keys[first.unwrap_or(0)], file.is_some(), algorithm))?;
    // If no key's `key_ops` allow signing, they say nothing about which one does.
    narrow(&|index| file.as_ref().is_none_or(|file| file.keys[index].is_allowed_to_sign())).ok();

    let [index] = candidates[..] else {
        let names: Vec<String> = candidates.iter().take(8).map(|index| clip(&name_of(&keys[*index]), 64)).collect();
        return Err(format!("it holds several keys; set kid to the one that signs, out of {names:?}"));
    };
    keys[index].kid = keys[index].kid.take().or(entry.kid.clone());
    Ok(index)
}

/// Why `key` cannot sign with `wanted`.
fn misfit(key: &Found, is_in_file: bool, wanted: Algorithm) -> String {
    let (own, advice) = (key.algorithm, "set spec.algorithm to the one that the app uses today");
    match (own.family(), wanted.family()) {
        _ if !is_in_file => not_a_key_file(wanted).to_string(),
        (found, needed) if found == needed => format!("its key is for {own}, and not for {wanted}; {advice}"),
        (found, needed) => {
            let or_else = if wanted.is_hmac() { format!("; {UNLESS_TEXT}") } else { String::new() };
            format!("it is an {found} key, but {wanted} needs {needed}; {advice}, such as {own}{or_else}")
        }
    }
}
