//! Whether a policy may use an object that it did not create.
//!
//! The operator can read and write every Secret, and a policy's author may not. So a policy gets an existing object only
//! once somebody who may edit that object has labelled it with the policy's name.

use keywheel_api::{
    names::label,
    reason::{Finding, Reason},
};

use super::managed::was_created_for;
use crate::{
    label_command,
    resource::{Id, Object, Policy},
};

/// Whether the labels of `object`, which is in the policy's namespace, give it to `policy`.
pub fn consents(policy: &Policy, object: &Object) -> bool {
    let meta = &object.metadata;
    meta.label(label::POLICY) == Some(&policy.meta.name) && meta.label(label::FROM).is_none() && !object.is_keyring()
}

/// The command by which the owner of `id` consents to `policy`.
pub fn grant_command(policy: &Policy, id: &Id) -> String {
    label_command(&id.kind.to_string(), id.namespace(), id.name(), &[(label::POLICY, &policy.meta.name)])
}

/// Why `policy` may not use `object` as its own output. The message says nothing of what the object holds or whose it is,
/// because the policy's author may have no right to know.
pub(super) fn refusal(policy: &Policy, id: &Id, object: &Object) -> Option<Finding> {
    let lost_its_label = || was_created_for(policy, object) && object.metadata.label(label::POLICY).is_none();
    (!consents(policy, object) && !lost_its_label()).then(|| {
        let command = grant_command(policy, id);
        Reason::ConsentMissing
            .because(format!("{id} is not this policy's to write; use another name, or have its owner run: {command}"))
    })
}
