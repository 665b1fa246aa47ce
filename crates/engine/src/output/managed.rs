//! The annotation `keywheel.dev/managed`, which lists the parts of an object that are the operator's to change.
//!
//! Server-side apply keeps such a list in `managedFields`, but it cannot serve here. Backup tools and `kubectl get -o
//! yaml` leave `managedFields` out, so a restored Secret's entries would seem to be another writer's, and a revoked key
//! could not be removed from it. An annotation survives both.

use std::collections::BTreeSet;

use keywheel_api::names::annotation;
use serde::{Deserialize, Serialize};

use crate::resource::{Object, Policy};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredManaged", into = "StoredManaged")]
pub(super) struct Managed {
    pub owner: Option<Owner>,
    pub entries: BTreeSet<String>,
    pub labels: BTreeSet<String>,
    pub annotations: BTreeSet<String>,
}

/// The policy whose own output an object is, or last was.
#[derive(Clone, PartialEq)]
pub(super) struct Owner {
    pub policy: String,
    /// The operator created the object. Otherwise somebody else did, and labelled it for the policy.
    pub created: bool,
}

impl Managed {
    pub fn of(object: &Object) -> Option<Self> {
        serde_json::from_str(object.metadata.annotation(annotation::MANAGED)?).ok()
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("it has only strings in it")
    }
}

/// Whether the operator has left entries in `object`.
pub fn was_filled(object: &Object) -> bool {
    object.metadata.annotation(annotation::REVISION).is_some()
        || Managed::of(object).is_some_and(|managed| !managed.entries.is_empty())
}

/// Whether `object` was last filled for `policy`. It may instead be another policy's old Secret, which has been labelled
/// for this one so that its keys can be imported.
pub(super) fn was_filled_for(policy: &Policy, object: &Object) -> bool {
    let owner = Managed::of(object).and_then(|managed| managed.owner);
    was_filled(object) && owner.is_none_or(|owner| owner.policy == policy.meta.name)
}

/// Whether the operator created `object` for `policy`.
pub(super) fn was_created_for(policy: &Policy, object: &Object) -> bool {
    let owner = Managed::of(object).and_then(|managed| managed.owner);
    owner.is_some_and(|owner| owner.created && owner.policy == policy.meta.name)
}

/// Whether the operator created `object` for `policy`, and has since taken its keys out.
pub(super) fn was_emptied_for(policy: &Policy, object: &Object) -> bool {
    was_created_for(policy, object) && !was_filled(object)
}

/// The annotation's JSON. It has both names if an object was created for one policy and later labelled for another.
#[serde_with::apply(
    Option => #[serde(skip_serializing_if = "Option::is_none")],
    BTreeSet => #[serde(skip_serializing_if = "BTreeSet::is_empty")],
)]
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct StoredManaged {
    creator: Option<String>,
    adopter: Option<String>,
    entries: BTreeSet<String>,
    labels: BTreeSet<String>,
    annotations: BTreeSet<String>,
}

impl From<StoredManaged> for Managed {
    fn from(StoredManaged { creator, adopter, entries, labels, annotations }: StoredManaged) -> Self {
        let created = creator.is_some();
        Self { owner: adopter.or(creator).map(|policy| Owner { policy, created }), entries, labels, annotations }
    }
}

impl From<Managed> for StoredManaged {
    fn from(Managed { owner, entries, labels, annotations }: Managed) -> Self {
        let name_if = |created| owner.as_ref().filter(|owner| owner.created == created).map(|it| it.policy.clone());
        Self { creator: name_if(true), adopter: name_if(false), entries, labels, annotations }
    }
}
