//! What `deletionPolicy: Delete` does to subscribers' copies. The garbage collector cannot reach those, since they are in
//! other namespaces and are not the operator's to delete. So they are emptied once the policy has gone.

use keywheel_api::names::label;

use crate::resource::{Id, Object};
use crate::{Outcome, Output, Role, was_filled};

/// The copies of one policy's keys, as a reconcile has left them.
#[derive(Clone)]
pub struct Copies {
    policy: Id,
    /// The UID of the policy, which tells it from a later one of the same name.
    pub uid: String,
    ring_id: Option<String>,
    pub keyring: Id,
    pub placeholders: Vec<Id>,
}

impl Outcome {
    /// The copies to empty if the policy were deleted now. There are none under `Retain`.
    pub fn copies_to_empty(&self) -> Option<Copies> {
        let (policy, outputs) = (&self.observed.policy, &self.observed.outputs);
        policy.owner()?;
        let is_copy =
            |output: &&Output| !output.role.is_own() && !matches!(output.role, Role::Abandoned | Role::Unlabelled);
        let placeholders: Vec<Id> = outputs.iter().filter(is_copy).map(|output| output.id.clone()).collect();
        (!placeholders.is_empty()).then(|| Copies {
            policy: policy.id.clone(),
            uid: policy.meta.uid.clone(),
            ring_id: outputs.secret.stamp().map(|stamp| stamp.ring.id),
            keyring: policy.keyring_id(),
            placeholders,
        })
    }
}

impl Copies {
    /// Whether the keys have outlived the policy after all, as with `--cascade=orphan`. `keyring` is its ring's Secret.
    pub fn are_retained(&self, keyring: Option<&Object>) -> bool {
        keyring.is_some_and(|keyring| {
            let meta = &keyring.metadata;
            meta.owner_references.is_empty() && meta.deletion_timestamp.is_none()
        })
    }

    /// `placeholder` without the deleted policy's keys, if it still has them.
    pub fn emptied(&self, placeholder: Object) -> Option<Object> {
        let meta = &placeholder.metadata;
        let subscribes = meta.label(label::FROM).is_some() && meta.policy().as_ref() == Some(&self.policy);
        let written_from = crate::identity::OutputStamp::of(&placeholder).map(|stamp| stamp.ring.id);
        let is_refilled = written_from.zip(self.ring_id.as_ref()).is_some_and(|(theirs, own)| theirs != *own);
        let can_be_emptied = subscribes && !is_refilled && was_filled(&placeholder) && !placeholder.is_immutable();
        can_be_emptied.then(|| crate::output::without_keys(placeholder))
    }
}
