//! One place that keys are delivered to: what it should hold, and whether the operator may write it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    cluster::ApiError,
    id::{Id, Kind},
    object::Object,
    policy::Policy,
};
use crate::{
    api::{
        names::{annotation, entry, label},
        reason::{Finding, Reason},
        validate::{bad_annotation, bad_label},
    },
    engine::State,
    jose::Jwks,
    render::{Entries, Rendered},
    ring::{Deliveries, UnixTime},
};

static NOTHING: Entries = Entries::new();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// The consumer Secret.
    Secret,
    /// The ConfigMap of `spec.publish`.
    Published,
    /// A placeholder Secret in a namespace that `share.secret` names.
    SharedSecret,
    /// A placeholder in a namespace that `share` names.
    SharedPublic,
    /// A placeholder in a namespace that only `"*"` lets in.
    WildcardSubscriber,
    /// An output of the policy's own that the spec no longer names. Revocations would not reach it, so it is emptied.
    Abandoned,
    /// A filled placeholder that is not let in, and is emptied too. Anyone can make one, so it says nothing of the policy.
    Withdrawn,
}

impl Role {
    /// Whether rotation waits for it.
    pub fn holds(self) -> bool {
        self < Self::WildcardSubscriber
    }

    pub fn is_public(self) -> bool {
        matches!(self, Self::Published | Self::SharedPublic | Self::WildcardSubscriber)
    }

    pub fn is_emptied(self) -> bool {
        matches!(self, Self::Abandoned | Self::Withdrawn)
    }

    /// Whether the policy's owner chose it, so that what it holds can be believed.
    pub fn is_chosen(self) -> bool {
        !matches!(self, Self::WildcardSubscriber | Self::Withdrawn)
    }

    fn is_own(self) -> bool {
        matches!(self, Self::Secret | Self::Published)
    }

    /// What a placeholder is to `policy`, if its namespace is let in.
    pub fn of_placeholder(policy: &Policy, id: &Id) -> Option<Self> {
        let share = policy.spec.share.as_ref()?;
        let lists = |namespaces: &[String], name: &str| namespaces.iter().any(|listed| listed == name);
        match (lists(&share.secret, id.namespace()), id.kind) {
            (true, Kind::Secret) => Some(Self::SharedSecret),
            (true, _) => Some(Self::SharedPublic),
            _ if lists(&share.public_keys, id.namespace()) => Some(Self::SharedPublic),
            _ => lists(&share.public_keys, "*").then_some(Self::WildcardSubscriber),
        }
    }
}

/// The annotation `keywheel.dev/managed`: the parts of an object that are the operator's to change and remove.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Managed {
    /// The policy for which the operator created the object.
    #[serde(skip_serializing_if = "Option::is_none")]
    creator: Option<String>,
    /// The policy whose own output it is, if it was not created for that one.
    #[serde(skip_serializing_if = "Option::is_none")]
    adopter: Option<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    entries: BTreeSet<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    labels: BTreeSet<String>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    annotations: BTreeSet<String>,
}

impl Managed {
    fn of(object: &Object) -> Option<Self> {
        serde_json::from_str(object.metadata.annotation(annotation::MANAGED)?).ok()
    }
}

pub struct Output {
    pub id: Id,
    pub role: Role,
    /// As last read or written. Absent if it does not exist, or is not the policy's to touch.
    pub object: Option<Object>,
    /// Why it may not be written at all.
    pub refusal: Option<Finding>,
    /// Why it could not be read or written in this pass.
    pub failure: Option<ApiError>,
}

impl Output {
    pub fn new(policy: &Policy, id: Id, role: Role, object: Option<Object>) -> Self {
        let refusal = object.as_ref().filter(|_| role.is_own()).and_then(|object| refusal(policy, &id, object));
        Self { object: object.filter(|_| refusal.is_none()), id, role, refusal, failure: None }
    }

    /// Whether the operator has left entries in `object`.
    pub fn was_filled(object: &Object) -> bool {
        object.metadata.annotation(annotation::REVISION).is_some()
            || Managed::of(object).is_some_and(|managed| !managed.entries.is_empty())
    }

    /// Whether it was last filled for `policy`, and not for another before it was labelled as a source to import from.
    pub fn was_filled_for(policy: &Policy, object: &Object) -> bool {
        let last = Managed::of(object).and_then(|managed| managed.adopter.or(managed.creator));
        Self::was_filled(object) && last.is_none_or(|name| name == policy.meta.name)
    }

    pub fn written_at(&self) -> Option<UnixTime> {
        self.object.as_ref()?.metadata.written_at()
    }

    pub fn revision(&self) -> Option<u64> {
        // Anything larger is not a count of ours, and would leave no room to count on from.
        self.object.as_ref()?.metadata.annotation(annotation::REVISION)?.parse().ok().filter(|count| *count < 1 << 53)
    }

    /// The entries that it should hold. A ConfigMap cannot be given any but the public ones.
    pub fn entries<'a>(&self, rendered: &'a Rendered) -> &'a Entries {
        match (self.role, self.id.kind) {
            (role, _) if role.is_emptied() => &NOTHING,
            (Role::Secret | Role::SharedSecret, Kind::Secret) => &rendered.entries,
            _ => rendered.public.entries(),
        }
    }

    /// Whether its consumers see what `rendered` gives.
    pub fn holds_entries(&self, rendered: &Rendered) -> bool {
        let (Some(object), wanted) = (&self.object, self.entries(rendered)) else { return false };
        let left_over = |name: &String| !wanted.contains_key(name) && object.entry(name).is_some();
        wanted.iter().all(|(name, bytes)| object.entry(name).as_ref() == Some(bytes))
            && !Managed::of(object).is_some_and(|managed| managed.entries.iter().any(left_over))
    }

    /// The kids in its `jwks.json`.
    pub fn kids(&self) -> BTreeSet<String> {
        let jwks = self.object.as_ref().and_then(|object| object.entry(entry::JWKS));
        let jwks = jwks.and_then(|bytes| serde_json::from_slice::<Jwks>(bytes.expose()).ok());
        jwks.into_iter().flat_map(|jwks| jwks.keys).filter_map(|jwk| jwk.kid).collect()
    }

    /// Adds what it lacks of `state` to `deliveries`.
    pub fn assess(&self, state: &State, deliveries: &mut Deliveries) {
        if !self.role.holds() || self.holds_entries(&state.rendered) {
            return;
        }
        if self.revision().is_none_or(|revision| revision == state.ring.revision) {
            // It is new, was deleted or was edited, so there is no telling what its consumers have seen.
            return deliveries.lack_all(&state.ring);
        }
        let kids = self.kids();
        let owed =
            state.ring.accepted().map(|(_, key)| key).filter(|key| !self.role.is_public() || !key.algorithm.is_hmac());
        deliveries.lacking.extend(owed.map(|key| key.kid.clone()).filter(|kid| !kids.contains(kid)));
        deliveries.settled = false;
    }

    /// The entries that it should hold, but in which another writer has something else.
    ///
    /// `trusting` takes an object whose annotations were stripped to be as the operator last left it.
    pub fn conflicts<'a>(&self, state: &'a State, trusting: bool) -> Vec<&'a str> {
        let Some(object) = &self.object else { return Vec::new() };
        let managed = Managed::of(object);
        if managed.is_none() && (self.revision().is_some() || (trusting && self.role.is_own())) {
            return Vec::new();
        }
        let is_ours = |name: &String| {
            managed.as_ref().is_some_and(|managed| managed.entries.contains(name))
                || (self.role == Role::Secret && state.ring.adopted.contains_key(name))
        };
        let wanted = self.entries(&state.rendered).iter().filter(|(name, _)| !is_ours(name));
        let taken = wanted
            .filter(|(name, bytes)| object.entry(name).is_some_and(|old| old != **bytes && !old.expose().is_empty()));
        taken.map(|(name, _)| name.as_str()).collect()
    }

    /// What keeps it from holding all of its entries.
    pub fn finding(&self, state: Option<&State>, trusting: bool) -> Option<Finding> {
        let conflict = || {
            let names = Some(self.conflicts(state?, trusting)).filter(|names| !names.is_empty())?.join(", ");
            // Another namespace's mistake must not stall the policy.
            let reason = if self.role.is_own() { Reason::EntryConflict } else { Reason::OutputFailed };
            let advice =
                if self.role == Role::Secret { "import it with spec.import, or remove it" } else { "remove it" };
            Some(reason.because(format!("{} already has {names} from another writer; {advice}", self.id)))
        };
        let failure = || self.failure.as_ref().map(|error| Reason::OutputFailed.because(error.to_string()));
        self.refusal.clone().or_else(failure).or_else(conflict).filter(|_| self.role != Role::Withdrawn)
    }

    /// The object as it should be, if it differs and may be written. What other writers put there stays.
    pub fn update(&self, policy: &Policy, state: &State, trusting: bool) -> Option<Object> {
        if self.refusal.is_some() || self.failure.is_some() || (self.object.is_none() && !self.role.is_own()) {
            return None;
        }
        let mut object = self.object.clone().unwrap_or_else(|| Object::new(&self.id));
        let old = Managed::of(&object).unwrap_or_default();
        // The annotation may have been stripped, but only what the operator created gets its ownerReference.
        let owned = object.metadata.owner_references.iter().any(|owner| owner.uid == policy.meta.uid);
        let creator = if self.object.is_none() || owned { Some(policy.meta.name.clone()) } else { old.creator.clone() };

        let conflicts = self.conflicts(state, trusting);
        let entries = self.entries(&state.rendered).iter().filter(|(name, _)| !conflicts.contains(&name.as_str()));
        old.entries.iter().for_each(|name| object.remove_entry(name));
        if self.role.is_emptied() && old.entries.is_empty() {
            entry::STANDARD.iter().for_each(|name| object.remove_entry(name));
        }
        let entries =
            entries.inspect(|(name, bytes)| object.set_entry(name, bytes)).map(|(name, _)| name.clone()).collect();

        let meta = &mut object.metadata;
        let secret = policy.spec.secret.as_ref().filter(|_| self.role == Role::Secret);
        let labels = secret.iter().flat_map(|it| &it.labels).filter(|(key, value)| bad_label(key, value).is_none());
        let notes =
            secret.iter().flat_map(|it| &it.annotations).filter(|(key, value)| bad_annotation(key, value).is_none());
        let labels = replace(&mut meta.labels, &old.labels, labels);
        let annotations = replace(&mut meta.annotations, &old.annotations, notes);
        if self.role.is_own() {
            meta.labels.insert(label::POLICY.into(), policy.meta.name.clone());
        }
        if meta.label(label::FROM).is_none() {
            meta.set_owner(policy.owner().filter(|_| creator.is_some()));
        }

        let adopter =
            Some(policy.meta.name.clone()).filter(|name| self.role.is_own() && creator.as_ref() != Some(name));
        let managed = Managed { creator, adopter, entries, labels, annotations };
        for (key, value) in [
            (annotation::REVISION, (!managed.entries.is_empty()).then(|| state.ring.revision.to_string())),
            (annotation::KEYS, (self.role == Role::Secret).then(|| state.rendered.summary.clone())),
            (annotation::MANAGED, serde_json::to_string(&managed).ok().filter(|_| managed != Managed::default())),
        ] {
            match value {
                Some(value) => meta.annotations.insert(key.into(), value),
                None => meta.annotations.remove(key),
            };
        }
        (self.object.as_ref() != Some(&object)).then_some(object)
    }
}

/// Replaces the items of `map` that were ours by `new`, and returns which are ours now.
fn replace<'a>(
    map: &mut BTreeMap<String, String>,
    old: &BTreeSet<String>,
    new: impl Iterator<Item = (&'a String, &'a String)>,
) -> BTreeSet<String> {
    map.retain(|key, _| !old.contains(key));
    new.inspect(|(key, value)| drop(map.insert((*key).clone(), (*value).clone()))).map(|(key, _)| key.clone()).collect()
}

/// Whether the labels of `object` consent to `policy` in its own namespace.
pub fn consents(policy: &Policy, object: &Object) -> bool {
    let meta = &object.metadata;
    meta.label(label::POLICY) == Some(&policy.meta.name) && meta.label(label::FROM).is_none() && !object.is_keyring()
}

/// The command by which the owner of `id` consents to `policy`.
pub fn grant_command(policy: &Policy, id: &Id) -> String {
    let (kind, name, namespace) = (id.kind.to_string().to_lowercase(), id.name(), id.namespace());
    format!("kubectl label {kind} {name} -n {namespace} {}={} --overwrite", label::POLICY, policy.meta.name)
}

/// Says nothing of what the object holds or whose it is: the policy's author may have no right to know.
fn refusal(policy: &Policy, id: &Id, object: &Object) -> Option<Finding> {
    let created = Managed::of(object).is_some_and(|managed| managed.creator.as_ref() == Some(&policy.meta.name));
    let lost_its_label = created && object.metadata.label(label::POLICY).is_none();
    (!consents(policy, object) && !lost_its_label).then(|| {
        let command = grant_command(policy, id);
        Reason::ConsentMissing
            .because(format!("{id} is not this policy's to write; use another name, or have its owner run: {command}"))
    })
}
