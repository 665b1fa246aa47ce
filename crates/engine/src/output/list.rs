//! Which objects are a policy's outputs.

use keywheel_api::names::{annotation, label};

use super::{
    Output, Role,
    managed::{was_emptied_for, was_filled, was_filled_for},
};
use crate::{
    identity::OutputStamp,
    metadata::has_right_owner,
    resource::{Id, Kind, Object, Policy},
};

/// The outputs that a caller should read, besides the policy's own Secret.
pub struct OutputList {
    /// Those that rotation waits for come first, so that they are written first.
    pub others: Vec<(Id, Role)>,
    /// Placeholders in namespaces that `spec.share` does not let in.
    pub refused_placeholders: Vec<Object>,
}

impl OutputList {
    /// `labelled` are the ids of the objects whose labels name the policy, and `get` gives each as it was last seen.
    pub fn of(policy: &Policy, labelled: Vec<Id>, get: impl Fn(&Id) -> Option<Object>) -> Self {
        let published =
            policy.spec.config_map_name(&policy.meta.name).map(|name| policy.id.beside(Kind::ConfigMap, &name));
        let escrow = policy.spec.escrow_name(&policy.meta.name).map(|name| policy.id.beside(Kind::ConfigMap, &name));
        let escrow = escrow.filter(|id| Some(id) != published.as_ref());
        let known = [
            Some(policy.secret_id()),
            Some(policy.keyring_id()),
            policy.import_source_id(),
            published.clone(),
            escrow.clone(),
        ];
        let mut others = Vec::from_iter(published.map(|id| (id, Role::Published)));
        others.extend(escrow.map(|id| (id, Role::Escrow)));
        let mut refused_placeholders = Vec::new();
        for id in labelled.into_iter().filter(|id| !known.iter().flatten().any(|known| known == id)) {
            let Some(object) = get(&id).filter(|object| !object.is_keyring()) else { continue };
            if object.metadata.annotation(annotation::ESCROW).is_some() && object.metadata.label(label::FROM).is_none()
            {
                // An escrow that the spec no longer names is not emptied, since it may be the last copy of some keys.
                continue;
            }
            let stamp = OutputStamp::of(&object);
            if stamp.as_ref().is_some_and(|stamp| stamp.is_for_another_name(&id)) {
                // It is somebody's copy of an output, such as a backup, and is left alone.
                continue;
            }
            if object.metadata.label(label::FROM).is_none() {
                // The name of a policy's Secret cannot change, so another Secret with no stamp is most likely a copy too.
                let is_abandoned = was_filled_for(policy, &object) && (stamp.is_some() || id.kind == Kind::ConfigMap);
                // Once it has been emptied, only a change of `deletionPolicy` still concerns it.
                let needs_owner = was_emptied_for(policy, &object) && !has_right_owner(policy, &object.metadata);
                others.extend((is_abandoned || needs_owner).then_some((id, Role::Abandoned)));
            } else if let Some(role) = Role::of_placeholder(policy, &id) {
                let is_for_replica = role == Role::Replica
                    || (role == Role::SharedSecret && object.metadata.label(label::REPLICA) == Some("true"));
                if is_for_replica && policy.validated.is_replica() {
                    // A replica has no replicas. It may have placeholders ready for the day that it becomes the owner.
                    others.extend(was_filled(&object).then_some((id, Role::Withdrawn)));
                } else {
                    others.push((id, role));
                }
            } else if was_filled(&object) && !object.is_immutable() {
                others.push((id, Role::Withdrawn));
            } else {
                refused_placeholders.push(object);
            }
        }
        others.sort_by_key(|(_, role)| !role.blocks_rotation());
        Self { others, refused_placeholders }
    }
}

/// A policy's outputs, as they were read.
#[derive(Clone)]
pub struct Outputs {
    /// The policy's own Secret.
    pub secret: Output,
    pub others: Vec<Output>,
}

impl Outputs {
    /// Every output, starting with the policy's own Secret.
    pub fn iter(&self) -> impl Iterator<Item = &Output> {
        std::iter::once(&self.secret).chain(&self.others)
    }

    /// The outputs that a rotation waits for.
    pub fn awaited(&self) -> impl Iterator<Item = &Output> {
        self.iter().filter(|output| output.role.blocks_rotation())
    }

    /// Whether a pod in this namespace can read a signing key.
    pub(crate) fn can_sign_in(&self, namespace: &str) -> bool {
        self.iter().any(|output| output.role.can_hold_a_key() && output.id.namespace() == namespace)
    }

    pub fn find_mut(&mut self, id: &Id) -> Option<&mut Output> {
        std::iter::once(&mut self.secret).chain(&mut self.others).find(|output| output.id == *id)
    }
}
