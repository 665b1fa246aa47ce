//! Judges a rotation by the slots that apps really have.
//!
//! A rotation is safe for an app that has the Next key before it signs, and every Retired key for as long as its tokens
//! live. The [`Audience`] says which entries each app reads, and the [`SlotRule`] finds the apps whose entries cannot hold
//! those keys. The planner then has an ordinary rotation wait. The operator and the commands all get their verdict here.

mod audience;
mod family;
mod lack;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use audience::only_signs;
pub use audience::{Audience, Reader};

use keywheel_api::names::{annotation, entry};
use keywheel_ring::{AdoptedEntry, AdoptedFormat, EntrySlot, Ring, Shortage};

use self::{audience::Read, lack::Lack};
use crate::{
    render::{Capacity, shows_bare_keys},
    resource::{Id, Policy},
};

/// What the rule needs to know of a policy's keys.
pub struct KeyFacts<'a> {
    pub templates: &'a BTreeMap<String, String>,
    pub imported: &'a BTreeMap<String, AdoptedEntry>,
    pub max_keys: usize,
    pub signer_is_hmac: bool,
    pub successor_is_hmac: bool,
    /// Another system changes the keys, and has done so whatever the apps can hold.
    pub is_followed: bool,
}

pub struct SlotRule {
    /// Every entry that has a key.
    capacities: BTreeMap<String, Capacity>,
    /// Those of them that are there for some app: the templates and the imported entries.
    own: BTreeSet<String>,
    imported: BTreeSet<String>,
    signer_is_hmac: bool,
    changes_family: bool,
    /// A template in which that change would put a public key where a secret was, whoever reads it. Only a replica comes this
    /// far with one, since any other policy is Stalled.
    confusable: Option<String>,
    allows_one_key: bool,
}

/// The entries with keys that something reads.
type EntryNames<'a> = BTreeSet<&'a str>;

impl SlotRule {
    pub fn of(policy: &Policy, ring: &Ring) -> Self {
        let successor_is_hmac = ring.next().map_or(ring.settings().kind.algorithm, |key| key.algorithm()).is_hmac();
        // A replica does not know its owner's spec, but only a followed key is imported as the Next key.
        let owner_follows =
            ring.replica().is_some() && ring.next().into_iter().chain(ring.current()).take(1).any(|key| key.imported());
        Self::new(
            policy,
            &KeyFacts {
                templates: ring.templates(),
                imported: ring.adopted(),
                max_keys: ring.settings().max_keys,
                signer_is_hmac: ring.current().map_or(successor_is_hmac, |key| key.algorithm().is_hmac()),
                successor_is_hmac,
                is_followed: policy.validated.follows() || owner_follows,
            },
        )
    }

    pub fn new(policy: &Policy, facts: &KeyFacts) -> Self {
        let imported = facts.imported.iter().map(|(name, entry)| (name.clone(), Capacity::of_imported(entry)));
        let templates =
            facts.templates.iter().map(|(name, text)| (name.clone(), Capacity::of_template(text, facts.max_keys)));
        // A template takes over an imported entry of its name.
        let mut own: BTreeMap<String, Capacity> = imported.chain(templates).collect();
        own.retain(|_, capacity| capacity.has_keys());
        let standard = Capacity::of_standard_entries(facts.signer_is_hmac, facts.max_keys);
        let changes_family = facts.signer_is_hmac != facts.successor_is_hmac;
        let confusable =
            facts.templates.iter().find(|(_, text)| changes_family && shows_bare_keys(text, facts.max_keys));
        Self {
            confusable: confusable.map(|(name, _)| name.clone()),
            imported: facts.imported.keys().filter(|name| own.contains_key(*name)).cloned().collect(),
            own: own.keys().cloned().collect(),
            capacities: standard.map(|(name, capacity)| (name.to_owned(), capacity)).chain(own).collect(),
            signer_is_hmac: facts.signer_is_hmac,
            changes_family,
            allows_one_key: facts.is_followed || is_signs_only(&policy.meta.annotations),
        }
    }

    /// The apps that a rotation may have to wait for, starting with those that have the least room.
    pub fn shortages(&self, audience: &Audience) -> Vec<Shortage> {
        let mut shortages: Vec<Shortage> =
            audience.readers.iter().filter_map(|reader| self.shortage_of(reader)).collect();
        let reads_secret = |reader: &Reader| reader.reads().any(|read| self.is_key_of_secret(read));
        if audience.is_partial || !audience.readers.iter().any(reads_secret) {
            shortages.extend(self.shortage_of_unseen_app(audience.is_partial));
        }
        shortages.extend(
            self.confusable.iter().map(|name| Lack::OtherFamily.shortage(&format!("an app that reads {name}"))),
        );
        shortages.sort_by(|one, other| (one.room, &one.message).cmp(&(other.room, &other.message)));
        shortages.dedup();
        shortages
    }

    pub fn shortage_of(&self, reader: &Reader) -> Option<Shortage> {
        let (lack, entries) = self.lack_of(reader)?;
        Some(lack.shortage(&format!("{}, which reads {},", reader.name, lack::list(&entries))))
    }

    /// The workloads whose own annotation would end a shortage.
    pub(crate) fn one_key_workloads(&self, audience: &Audience) -> Vec<Id> {
        let has_one_key = |reader: &&Reader| matches!(self.lack_of(reader), Some((Lack::OneKey, _)));
        audience.readers.iter().filter(has_one_key).filter_map(|reader| reader.workload.clone()).collect()
    }

    /// What the worst placed of a reader's containers lacks, and the entries that it reads.
    fn lack_of<'a>(&'a self, reader: &'a Reader) -> Option<(Lack, EntryNames<'a>)> {
        let entries_in = |reads: &'a Vec<Read>| reads.iter().flat_map(|read| self.entries_in(read)).collect();
        let containers: Vec<EntryNames> = reader.containers.iter().map(entries_in).collect();
        // A container that has only the signing key may leave the verifying to a sidecar.
        let has_verifier = containers.iter().any(|entries| self.capacity_of(entries).has_several_keys());
        let judge = |entries: EntryNames<'a>| {
            let capacity = self.capacity_of(&entries);
            let only_signs = reader.signs_only || (has_verifier && capacity.current && !capacity.public_half);
            Some((self.lack(capacity, only_signs)?, entries))
        };
        containers.into_iter().filter_map(judge).min_by_key(|(lack, _)| lack.room())
    }

    /// An app that has no pod at present, or whose pods cannot be listed, is taken to read the entries that were made for it.
    fn shortage_of_unseen_app(&self, may_have_pods: bool) -> Option<Shortage> {
        let entries: EntryNames = self.own.iter().map(String::as_str).collect();
        let capacity = self.capacity_of(&entries);
        // One key in a template proves nothing: it may be for a signer, whose verifiers read jwks.json.
        let only_signs = self.imported.is_empty() && !may_have_pods;
        let lack = if capacity.current { self.lack(capacity, only_signs)? } else { return None };
        Some(lack.shortage(&format!("an app that reads {}", lack::list(&entries))))
    }

    fn lack(&self, capacity: Capacity, only_signs: bool) -> Option<Lack> {
        if !capacity.has_several_keys() {
            let is_private_key = capacity.current && !capacity.public_half && !self.signer_is_hmac;
            let could_verify = capacity.has_keys() && !is_private_key;
            return (could_verify && !only_signs && !self.allows_one_key).then_some(Lack::OneKey);
        }
        match capacity {
            Capacity { next: false, secondary: false, .. } => Some(Lack::NextKey),
            Capacity { retired: 0, secondary: false, .. } => Some(Lack::RetiredKey),
            Capacity { mixes_families: false, .. } if self.changes_family => Some(Lack::OtherFamily),
            // The Next key is in `secondary` only while there is no Retired key.
            Capacity { next: false, .. } => Some(Lack::Room(1)),
            Capacity { retired: usize::MAX, .. } => None,
            Capacity { retired, .. } => Some(Lack::Room(retired.max(1))),
        }
    }

    fn entries_in<'a>(&'a self, read: &'a Read) -> EntryNames<'a> {
        let names = match read {
            Read::Entry(name) => {
                return self.capacities.contains_key(name).then_some(name.as_str()).into_iter().collect();
            }
            // The standard entries have dots in their names, so an app that has variables of its own reads those.
            Read::AllVariables if !self.own.is_empty() => &self.own,
            // The app is from before there was a jwks.json, and a restart does not teach it to read that.
            Read::AllFiles if !self.imported.is_empty() => &self.own,
            Read::AllVariables | Read::AllFiles | Read::PublicKeys => return [entry::JWKS].into(),
        };
        names.iter().map(String::as_str).collect()
    }

    fn is_key_of_secret(&self, read: &Read) -> bool {
        match read {
            Read::Entry(name) => self.capacities.contains_key(name),
            Read::AllVariables | Read::AllFiles => true,
            Read::PublicKeys => false,
        }
    }

    fn capacity_of(&self, entries: &EntryNames) -> Capacity {
        entries.iter().filter_map(|name| self.capacities.get(*name)).fold(Capacity::NONE, |all, one| all | *one)
    }
}

fn is_signs_only(annotations: &BTreeMap<String, String>) -> bool {
    annotations.get(annotation::SIGNS_ONLY).is_some_and(|value| value == "true")
}

/// The entries that a policy imports in place, as far as its spec shows them: each is taken to have one key.
pub fn assumed_imported_entries(policy: &Policy) -> BTreeMap<String, AdoptedEntry> {
    let is_in_place = policy.import_source_id() == Some(policy.secret_id());
    let imports = policy.spec.import.iter().filter(|import| is_in_place && !import.follow);
    let entries = imports.flat_map(|import| {
        [(import.previous.as_ref(), EntrySlot::Secondary), (Some(&import.current), EntrySlot::Current)]
    });
    let adopt = |slot| AdoptedEntry::new(slot, AdoptedFormat::Text, policy.spec.algorithm.is_hmac());
    entries.filter_map(|(entry, slot)| Some((entry?.key.clone(), adopt(slot)))).collect()
}
