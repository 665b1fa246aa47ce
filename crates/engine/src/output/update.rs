//! What to write to an output. Whatever other writers have put in the object stays.

use std::collections::{BTreeMap, BTreeSet};

use keywheel_api::{
    names::{annotation, entry, label},
    validate::{bad_annotation, bad_label},
};
use keywheel_ring::{Ring, SigningTimes, Summary};

use super::{
    Output, Role,
    managed::{Managed, Owner, was_filled},
};
use crate::{
    State,
    identity::OutputStamp,
    metadata::{Metadata, set_owner},
    resource::{Object, Policy},
    storage::escrow::escrow_annotation,
};

impl Output {
    /// The object as it should be, if that differs from how it is and the operator may write it.
    ///
    /// `was_written` is as for [`Self::conflicts`].
    pub fn update(&self, policy: &Policy, state: &State, was_written: bool) -> Option<Object> {
        self.update_with(self.metadata, policy, state, was_written)
    }

    pub(super) fn update_with(
        &self,
        metadata: Metadata,
        policy: &Policy,
        state: &State,
        was_written: bool,
    ) -> Option<Object> {
        // What is being deleted together with the policy must not be created again.
        let may_create = self.role.is_own() && !(policy.is_being_deleted() && policy.owner().is_some());
        if self.refusal.is_some()
            || self.failure.is_some()
            || self.role == Role::Unlabelled
            || self.is_left_alone()
            || (self.object.is_none() && !may_create)
        {
            return None;
        }
        let mut object = self.object.clone().unwrap_or_else(|| Object::new(&self.id));
        let old = Managed::of(&object).unwrap_or_default();
        let owner = self.owner(policy, &old);
        let entries = self.replace_entries(&mut object, &old, state, was_written);

        let meta = &mut object.metadata;
        let (labels, annotations) = if metadata.keeps_items() {
            (old.labels.clone(), old.annotations.clone())
        } else {
            let has_items = self.role == Role::Secret && metadata != Metadata::WithoutItems;
            let secret = policy.spec.secret.as_ref().filter(|_| has_items);
            let labels = secret.iter().flat_map(|it| &it.labels).filter(|(key, value)| bad_label(key, value).is_none());
            let annotations = secret
                .iter()
                .flat_map(|it| &it.annotations)
                .filter(|(key, value)| bad_annotation(key, value).is_none());
            (
                replace_items(&mut meta.labels, &old.labels, labels),
                replace_items(&mut meta.annotations, &old.annotations, annotations),
            )
        };
        if self.role.is_own() {
            meta.labels.insert(label::POLICY.into(), policy.meta.name.clone());
        }
        if meta.label(label::FROM).is_none() && metadata.sets_owner() {
            set_owner(policy, meta, owner.as_ref().is_some_and(|owner| owner.created));
        }

        let managed = Managed { owner, entries, labels, annotations };
        // The escrow has no revision, because most revisions do not change it.
        let has_revision = !managed.entries.is_empty() && self.role != Role::Escrow;
        meta.set_annotation(annotation::REVISION, has_revision.then(|| state.ring.revision().to_string()));
        let sealed = self.prepared.as_ref().filter(|_| self.role == Role::Escrow).and_then(|it| it.get(entry::ESCROW));
        meta.set_annotation(annotation::ESCROW, sealed.map(|sealed| escrow_annotation(policy, &state.ring, sealed)));
        meta.set_annotation(annotation::SIGNING_TIMES, self.signing_times(policy, &state.ring));
        meta.set_annotation(annotation::KEYS, (self.role == Role::Secret).then(|| state.rendered.summary.clone()));
        if managed == Managed::default() {
            meta.set_annotation(annotation::MANAGED, None);
        } else if managed != old {
            meta.set_annotation(annotation::MANAGED, Some(managed.to_json()));
        }
        // An output of the first release gets its stamp when it is written for another reason, so an upgrade writes nothing.
        if self.object.as_ref() != Some(&object) || self.stamp().is_some() {
            let stamp = OutputStamp::new(&state.ring, &self.id).filter(|_| !self.role.is_emptied());
            object.metadata.set_annotation(annotation::STAMP, stamp.map(|stamp| stamp.to_string()));
        }
        (self.object.as_ref() != Some(&object)).then_some(object)
    }

    /// The object with the operator's entries replaced by those of `state`, and with nothing else changed.
    pub(crate) fn with_entries_of(&self, state: &State) -> Option<Object> {
        let mut object = self.object.clone()?;
        let old = Managed::of(&object).unwrap_or_default();
        entry::STANDARD.iter().filter(|_| old.entries.is_empty()).for_each(|name| object.remove_entry(name));
        let entries = self.replace_entries(&mut object, &old, state, true);
        object.metadata.set_annotation(annotation::MANAGED, Some(Managed { entries, ..old }.to_json()));
        Some(object)
    }

    /// What `serve` needs to tell a suspect token. It goes into the same write as the keys, so that the two always agree.
    fn signing_times(&self, policy: &Policy, ring: &Ring) -> Option<String> {
        policy.spec.publish.as_ref().filter(|_| self.role == Role::Published)?.verify.as_ref()?;
        Some(SigningTimes::of(&Summary::of(ring), Some(ring.settings().propagation_delay)).to_json())
    }

    fn owner(&self, policy: &Policy, old: &Managed) -> Option<Owner> {
        // The annotation may have been stripped. An ownerReference to the policy then still shows who created the object.
        let created_for_policy = self.object.as_ref().is_none_or(|object| {
            object.metadata.owner_references.iter().any(|reference| reference.uid == policy.meta.uid)
        });
        let creator = old.owner.clone().filter(|owner| owner.created);
        if self.role.is_own() || created_for_policy {
            return Some(Owner { policy: policy.meta.name.clone(), created: created_for_policy || creator.is_some() });
        }
        creator
    }

    /// Replaces the operator's entries in `object`, and returns the names of those that are now its own.
    fn replace_entries(
        &self,
        object: &mut Object,
        old: &Managed,
        state: &State,
        was_written: bool,
    ) -> BTreeSet<String> {
        old.entries.iter().for_each(|name| object.remove_entry(name));
        // If the list of entries was stripped, the standard entries are the ones that are known to have keys in them.
        if self.role.is_emptied() && old.entries.is_empty() && was_filled(object) {
            entry::STANDARD.iter().chain([&entry::SNAPSHOT]).for_each(|name| object.remove_entry(name));
        }
        let conflicts = self.conflicts(state, was_written);
        let mut names = BTreeSet::new();
        for (name, bytes) in self.wanted_entries(&state.rendered) {
            if !conflicts.contains(&name.as_str()) {
                object.set_entry(name, bytes);
                names.insert(name.clone());
            }
        }
        names
    }
}

/// A placeholder as it was before the operator filled it.
pub fn without_keys(mut placeholder: Object) -> Object {
    let listed = Managed::of(&placeholder).unwrap_or_default().entries;
    // If the list of entries was stripped, the standard entries are the ones that are known to have keys in them.
    let standard = entry::STANDARD.into_iter().chain([entry::SNAPSHOT]).map(String::from);
    let names = if listed.is_empty() { standard.collect() } else { listed };
    names.iter().for_each(|name| placeholder.remove_entry(name));
    for name in [annotation::MANAGED, annotation::REVISION, annotation::STAMP] {
        placeholder.metadata.set_annotation(name, None);
    }
    placeholder
}

/// Replaces the items of `map` that were the operator's by `new`, and returns the keys of those that are now its own.
fn replace_items<'a>(
    map: &mut BTreeMap<String, String>,
    old: &BTreeSet<String>,
    new: impl Iterator<Item = (&'a String, &'a String)> + Clone,
) -> BTreeSet<String> {
    map.retain(|key, _| !old.contains(key));
    map.extend(new.clone().map(|(key, value)| (key.clone(), value.clone())));
    new.map(|(key, _)| key.clone()).collect()
}
