//! An output is a place that keys are delivered to: the policy's Secret, its ConfigMap, or a subscriber's placeholder.
//!
//! This module says what an output has, what it should have, and what keeps it from having that.

mod claim;
mod consent;
mod fallback;
mod list;
mod managed;
mod role;
mod size;
mod update;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

pub(crate) use consent::consents;
pub use consent::grant_command;
pub use list::{OutputList, Outputs};
pub use managed::was_filled;
pub use role::Role;
pub(crate) use update::without_keys;

use keywheel_api::{
    names::{annotation, entry, label},
    reason::{Finding, Reason},
};
use keywheel_keys::{Jwk, Jwks, Material, SecretBytes};
use keywheel_ring::{Delivery, Summary, UnixTime};

use self::managed::{Managed, Owner};
use super::{RequestError, State, metadata::Metadata};
use crate::{
    render::{Entries, Rendered},
    resource::{Id, Kind, Object, Policy},
};

static NO_ENTRIES: Entries = Entries::new();

#[derive(Clone)]
pub struct Output {
    pub id: Id,
    pub role: Role,
    /// The object as it was last read or written. It is absent if it does not exist, or is not the policy's to touch.
    pub object: Option<Object>,
    /// Why the policy may not write it at all.
    pub refusal: Option<Finding>,
    /// Why it could not be read or written in this reconcile.
    pub failure: Option<RequestError>,
    /// A write to it was given up or conflicted, and is not tried again in this reconcile.
    pub(crate) is_postponed: bool,
    /// Another writer keeps undoing the operator's writes to it.
    pub(crate) is_contested: bool,
    /// How much metadata its writes have in this reconcile, and why, if that is less than all.
    metadata: Metadata,
    metadata_error: Option<String>,
    /// The entries that it should have, if those are not just what the stored ring renders to.
    pub(crate) prepared: Option<Entries>,
    /// What to call it in messages, if it is not really a Kubernetes object.
    pub(crate) display_name: Option<String>,
}

impl Output {
    pub fn new(policy: &Policy, id: Id, role: Role, object: Option<Object>) -> Self {
        let refusal = object.as_ref().filter(|_| role.is_own()).and_then(|it| consent::refusal(policy, &id, it));
        Self {
            object: object.filter(|_| refusal.is_none()),
            id,
            role,
            refusal,
            failure: None,
            is_postponed: false,
            is_contested: false,
            metadata: Metadata::All,
            metadata_error: None,
            prepared: None,
            display_name: None,
        }
    }

    /// The policy's Secret, where a folder stands in for it. `object` is what [`Self::secret_with`] made of its files.
    pub fn in_folder(policy: &Policy, path: String, object: Option<Object>) -> Self {
        Self { object, display_name: Some(path), ..Self::new(policy, policy.secret_id(), Role::Secret, None) }
    }

    /// Records that another writer keeps undoing the writes to it, and whether they pause for that.
    pub fn contest(&mut self, is_paused: bool) {
        (self.is_contested, self.is_postponed) = (true, is_paused);
    }

    /// The output that a read gave.
    pub fn read(policy: &Policy, id: Id, role: Role, result: Result<Option<Object>, RequestError>) -> Self {
        match result {
            Ok(object) => Self::new(policy, id, role, object),
            Err(error) => Self { failure: Some(error), ..Self::new(policy, id, role, None) },
        }
    }

    /// Whether it is still an output of `policy`. A placeholder stops being one when it is deleted or relabelled.
    pub fn belongs_to(&self, policy: &Policy) -> bool {
        let is_labelled =
            self.object.as_ref().is_some_and(|object| object.metadata.policy().as_ref() == Some(&policy.id));
        self.role.is_own() || self.failure.is_some() || is_labelled
    }

    /// The Secret that the operator would have left with these entries, for callers that keep them somewhere else.
    pub fn secret_with(policy: &Policy, entries: &Entries, stamp: Option<(u64, &Summary)>) -> Object {
        let mut object = Object::new(&policy.secret_id());
        entries.iter().for_each(|(name, bytes)| object.set_entry(name, bytes));
        let owner = Some(Owner { policy: policy.meta.name.clone(), created: true });
        let managed = Managed { owner, entries: entries.keys().cloned().collect(), ..Managed::default() };
        let meta = &mut object.metadata;
        meta.labels.insert(label::POLICY.into(), policy.meta.name.clone());
        meta.set_annotation(annotation::MANAGED, Some(managed.to_json()));
        meta.set_annotation(annotation::REVISION, stamp.map(|(revision, _)| revision.to_string()));
        meta.set_annotation(annotation::KEYS, stamp.map(|(_, summary)| summary.to_json()));
        object
    }

    pub fn entry(&self, name: &str) -> Option<SecretBytes> {
        self.object.as_ref()?.entry(name)
    }

    pub fn entries(&self) -> Entries {
        self.object.as_ref().map(Object::entries).unwrap_or_default()
    }

    pub fn written_at(&self) -> Option<UnixTime> {
        self.object.as_ref()?.metadata.written_at()
    }

    /// The revision of the ring that it was last written from.
    pub fn revision(&self) -> Option<u64> {
        // A larger number was not written by the operator, and a ring rebuilt with it would have no room to count on.
        // A subscriber's limit is lower, so that no number of its choosing can take the ring near the Secret's.
        let limit: u64 = if self.role.is_own() { 1 << 53 } else { 1 << 40 };
        self.object.as_ref()?.metadata.annotation(annotation::REVISION)?.parse().ok().filter(|count| *count < limit)
    }

    /// Only the policy's Secret is given a summary, so one on any other output is not believed.
    pub fn summary(&self) -> Option<Summary> {
        Summary::from_json(
            self.object.as_ref().filter(|_| self.role == Role::Secret)?.metadata.annotation(annotation::KEYS)?,
        )
    }

    pub(crate) fn signing_kid(&self) -> Option<String> {
        self.entry(entry::CURRENT_KID).map(|kid| String::from_utf8_lossy(kid.expose()).into_owned())
    }

    fn jwks(&self) -> Vec<Jwk> {
        let jwks = self.entry(entry::JWKS).and_then(|bytes| serde_json::from_slice::<Jwks>(bytes.expose()).ok());
        jwks.map(|jwks| jwks.keys).unwrap_or_default()
    }

    /// The kids in its `jwks.json`.
    pub fn kids(&self) -> BTreeSet<String> {
        self.jwks().into_iter().filter_map(|jwk| jwk.kid).collect()
    }

    /// The fingerprint of the key behind each kid in its `jwks.json`. A key that was renamed is behind several.
    pub(crate) fn fingerprints(&self) -> BTreeMap<String, String> {
        let fingerprint = |jwk: Jwk| Some((jwk.kid.clone()?, Material::try_from(jwk).ok()?.fingerprint()));
        self.jwks().into_iter().filter_map(fingerprint).collect()
    }

    /// The entries that it should have. Whatever its role, a ConfigMap only ever gets the public ones, or an escrow.
    pub(crate) fn wanted_entries<'a>(&'a self, rendered: &'a Rendered) -> &'a Entries {
        if let Some(entries) = &self.prepared {
            return entries;
        }
        match (self.role, self.id.kind) {
            (Role::Escrow, _) => &NO_ENTRIES,
            (role, _) if role.is_emptied() => &NO_ENTRIES,
            (Role::Secret | Role::SharedSecret | Role::Replica, Kind::Secret) => &rendered.entries,
            _ => rendered.public.entries(),
        }
    }

    /// Whether its consumers see what `rendered` gives, and no entry that is left over from before.
    pub fn is_up_to_date(&self, rendered: &Rendered) -> bool {
        let (Some(object), wanted) = (&self.object, self.wanted_entries(rendered)) else { return false };
        let is_left_over = |name: &String| !wanted.contains_key(name) && object.entry(name).is_some();
        let has_left_overs = || Managed::of(object).is_some_and(|managed| managed.entries.iter().any(is_left_over));
        !self.is_left_alone()
            && wanted.iter().all(|(name, bytes)| object.entry(name).as_ref() == Some(bytes))
            && (object.entry_count() == wanted.len() || !has_left_overs())
    }

    /// Whether it is an escrow that must not be written.
    fn is_left_alone(&self) -> bool {
        self.role == Role::Escrow && self.prepared.is_none()
    }

    /// Whether the operator had left it up to date, and somebody else has since deleted or edited it.
    ///
    /// `was_delivered` says that the policy's status shows its outputs as written.
    pub(crate) fn was_damaged(&self, state: &State, was_delivered: bool) -> bool {
        let was_up_to_date = match self.revision() {
            Some(_) if self.is_misplaced() => true,
            Some(revision) => revision == state.ring.revision() && !self.role.is_emptied(),
            None => self.role.is_own() && was_delivered,
        };
        was_up_to_date && !self.is_up_to_date(&state.rendered)
    }

    /// Whether it may have keys that its `jwks.json` does not show: it could not be read, or has other entries with keys.
    pub(crate) fn may_have_keys(&self) -> bool {
        self.object.as_ref().is_none_or(|object| was_filled(object) && !self.role.is_public())
    }

    /// Adds what it lacks of `state` to `delivery`, given that it is not up to date.
    pub(crate) fn add_shortfall(&self, state: &State, delivery: &mut Delivery) {
        if self.revision().is_none_or(|revision| revision >= state.ring.revision()) || !self.is_from(&state.ring) {
            // It is new, was deleted or was edited, so there is no telling what its consumers have seen.
            return delivery.mark_all_missing(&state.ring);
        }
        let kids = self.kids();
        let owed = state.ring.accepted_keys().filter(|key| self.role.gets(key));
        delivery.missing_kids.extend(owed.map(|key| key.kid().to_owned()).filter(|kid| !kids.contains(kid)));
        delivery.complete = false;
    }

    /// The entries that it should have, but in which another writer has put something else. They are never overwritten.
    ///
    /// `was_written` says that the operator is known to have written the policy's own outputs. If the annotations of such
    /// an output have been stripped, its entries are still taken to be the operator's.
    pub fn conflicts<'a>(&'a self, state: &'a State, was_written: bool) -> Vec<&'a str> {
        let Some(object) = self.object.as_ref().filter(|_| !self.is_up_to_date(&state.rendered)) else {
            return Vec::new();
        };
        let managed = Managed::of(object);
        let was_ours = self.revision().is_some() || self.is_contested || (was_written && self.role.is_own());
        if managed.is_none() && was_ours {
            return Vec::new();
        }
        let is_ours = |name: &String| {
            managed.as_ref().is_some_and(|managed| managed.entries.contains(name))
                || (self.role == Role::Secret && state.ring.adopted().contains_key(name))
                // Whoever may edit the ConfigMap may edit that list too, and must not be able to prevent a repair.
                || (self.role == Role::Published && state.ring.copies().contains(&self.id.key()))
        };
        let wanted = self.wanted_entries(&state.rendered).iter().filter(|(name, _)| !is_ours(name));
        let taken = wanted
            .filter(|(name, bytes)| object.entry(name).is_some_and(|old| old != **bytes && !old.expose().is_empty()));
        taken.map(|(name, _)| name.as_str()).collect()
    }

    /// What keeps it from having all of its entries. Anyone can create a withdrawn placeholder, so one of those is never
    /// reported on the policy. An unlabelled copy is reported with the holders.
    pub fn finding(&self, state: Option<&State>, was_written: bool) -> Option<Finding> {
        let conflict = || {
            let names = Some(self.conflicts(state?, was_written)).filter(|names| !names.is_empty())?.join(", ");
            // Another namespace's mistake must not stall the policy.
            let reason = if self.role.is_own() { Reason::EntryConflict } else { Reason::OutputFailed };
            let advice =
                if self.role == Role::Secret { "import it with spec.import, or remove it" } else { "remove it" };
            Some(reason.because(format!("{self} already has {names} from another writer; {advice}")))
        };
        let failure = || self.failure.as_ref().map(|error| Reason::OutputFailed.because(error.to_string()));
        self.refusal
            .clone()
            .or_else(failure)
            .or_else(conflict)
            .or_else(|| self.size_finding(state?))
            .filter(|_| !matches!(self.role, Role::Withdrawn | Role::Unlabelled))
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.display_name {
            Some(name) => name.fmt(f),
            None => self.id.fmt(f),
        }
    }
}
