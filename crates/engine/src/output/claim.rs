//! Which labelled objects a policy has a use for, and what is kept of the others.
//!
//! Anybody may give an object a policy's labels. So the labels alone must not make a caller keep that object in memory.

use keywheel_api::{
    names::{annotation, label},
    reason::clip,
    validate::MAX_NAME_LENGTH,
};

use super::{
    Output, OutputList, Role,
    managed::{Managed, Owner},
};
use crate::{
    Credentials,
    resource::{Id, Kind, Meta, Object, Policy},
};

/// No stamp of the operator's is longer.
const MAX_STAMP_LENGTH: usize = 600;
/// A placeholder for the public keys has at most this many bytes of metadata, and this many for each kid.
const PLACEHOLDER_BYTES: usize = 16 * 1024;
const BYTES_PER_KID: usize = 1024;

impl OutputList {
    /// The objects in its own namespace that the policy writes or reads.
    pub fn named_by(policy: &Policy) -> impl Iterator<Item = Id> {
        let (spec, name) = (&policy.spec, &policy.meta.name);
        let config_maps = spec.config_map_name(name).into_iter().chain(spec.escrow_name(name));
        let secrets = [policy.secret_id(), policy.keyring_id()].into_iter();
        let sources = policy.import_source_id().into_iter().chain(Credentials::id(policy));
        secrets.chain(sources).chain(config_maps.map(|name| policy.id.beside(Kind::ConfigMap, &name)))
    }

    /// Whether `policy` needs the whole of the object `id` at hand. It has `size` bytes, and this is its
    /// [outline](Output::outline).
    pub fn claims(policy: &Policy, id: &Id, outline: &Object, size: usize) -> bool {
        if Self::named_by(policy).any(|named| named == *id) {
            return true;
        }
        let list = Self::of(policy, vec![id.clone()], |_| Some(outline.clone()));
        match list.others.iter().find(|(other, _)| other == id) {
            // Any namespace can make one of these, so it may cost little more than the keys that it is given.
            Some((_, Role::WildcardSubscriber)) => {
                let kids = policy.status.keys.iter().flat_map(|key| key.kids()).count();
                size <= PLACEHOLDER_BYTES + kids * BYTES_PER_KID
            }
            Some((_, role)) => !role.is_emptied(),
            None => false,
        }
    }
}

impl Output {
    /// As much of `object` as [`OutputList::of`] looks at, which is a few hundred bytes. It must never be written back.
    pub fn outline(object: &Object) -> Object {
        let whole = &object.metadata;
        let mut meta = Meta {
            name: whole.name.clone(),
            namespace: whole.namespace.clone(),
            uid: whole.uid.clone(),
            resource_version: whole.resource_version.clone(),
            ..Meta::default()
        };
        for key in [label::POLICY, label::FROM, label::REPLICA] {
            meta.labels.extend(whole.label(key).map(|value| (key.into(), value.into())));
        }
        meta.set_annotation(
            annotation::STAMP,
            whole.annotation(annotation::STAMP).map(|stamp| clip(stamp, MAX_STAMP_LENGTH)),
        );
        for key in [annotation::REVISION, annotation::ESCROW] {
            meta.set_annotation(key, whole.annotation(key).map(short));
        }
        let managed = Managed::of(object).map(|Managed { owner, entries, .. }| Managed {
            owner: owner.map(|owner| Owner { policy: short(&owner.policy), ..owner }),
            entries: entries.first().map(|entry| short(entry)).into_iter().collect(),
            ..Managed::default()
        });
        meta.set_annotation(annotation::MANAGED, managed.map(|managed| managed.to_json()));
        // A second owner is enough to show that the owners are wrong.
        let (api_version, kind, _) = Kind::Policy.names();
        let owners =
            whole.owner_references.iter().filter(|owner| owner.api_version == api_version && owner.kind == kind);
        meta.owner_references = owners.take(2).cloned().collect();
        for owner in &mut meta.owner_references {
            (owner.name, owner.uid) = (short(&owner.name), short(&owner.uid));
        }
        object.emptied(meta)
    }
}

fn short(text: &str) -> String {
    clip(text, MAX_NAME_LENGTH)
}
