//! The metadata that keys never wait for: the ownerReference of `deletionPolicy`, and the labels and annotations of
//! `spec.secret`.
//!
//! It goes into the same write as the keys, since that nearly always works. But admission checks and missing rights can
//! refuse it, so a write that fails is sent again with less of it, and what was left out is reported.

use keywheel_api::reason::{Finding, Reason};

use super::Observed;
use crate::resource::{Id, Meta, Object, Policy};

/// The cause to give when a write succeeded, and the stored object does not have the metadata that was sent.
pub(crate) const UNDONE: &str = "an admission check undid the change";

/// Which metadata a write brings up to date. "Items" are the labels and annotations of `spec.secret`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Metadata {
    #[default]
    All,
    OwnerOnly,
    ItemsOnly,
    Unchanged,
    /// The items that are there already are taken off. A check that is newer than they are refuses every write with them.
    WithoutItems,
}

impl Metadata {
    /// The order in which they are tried.
    pub(crate) const ORDER: [Self; 5] =
        [Self::All, Self::OwnerOnly, Self::ItemsOnly, Self::Unchanged, Self::WithoutItems];

    pub(crate) fn sets_owner(self) -> bool {
        matches!(self, Self::All | Self::OwnerOnly)
    }

    pub(crate) fn keeps_items(self) -> bool {
        matches!(self, Self::OwnerOnly | Self::Unchanged)
    }
}

/// Gives an object the owner that `deletionPolicy` asks for. Only one that the operator `created` may be deleted with the
/// policy. A policy that is being deleted can still let go of an object, but takes no new one.
pub(crate) fn set_owner(policy: &Policy, meta: &mut Meta, created: bool) {
    let owner = policy.owner().filter(|_| created);
    if owner.is_none() || !policy.is_being_deleted() {
        meta.set_owner(owner);
    }
}

/// Whether an object that the operator created has the owner that it should.
pub(crate) fn has_right_owner(policy: &Policy, meta: &Meta) -> bool {
    let mut wanted = Meta { owner_references: meta.owner_references.clone(), ..Meta::default() };
    set_owner(policy, &mut wanted, true);
    wanted.owner_references == meta.owner_references
}

pub(crate) fn owner_finding(policy: &Policy, id: &Id, cause: &str) -> Finding {
    let fix = "give the operator the right to delete it, or have the admission check allow the change";
    Reason::MetadataRefused.because(match policy.owner() {
        Some(_) => {
            format!("{id} would outlive the policy, because it cannot be given an ownerReference ({cause}); {fix}")
        }
        None => format!(
            "{id} would be deleted with the policy in spite of Retain, because its ownerReference cannot be removed \
             ({cause}); {fix}, and until then delete the policy only with --cascade=orphan"
        ),
    })
}

pub(crate) fn items_finding(id: &Id, cause: &str) -> Finding {
    Reason::MetadataRefused.because(format!(
        "{id} has its keys, but not the labels and annotations that it should ({cause}); change spec.secret, or have \
         the admission check allow them"
    ))
}

impl Observed {
    /// The objects that are to be retained, and that the garbage collector would still delete with the policy.
    pub fn wrongly_owned(&self) -> Vec<(Id, Object)> {
        let policy = &self.policy;
        let is_owned = |object: &&Object| {
            policy.owner().is_none() && object.metadata.owner_references.iter().any(|it| it.uid == policy.meta.uid)
        };
        let keyring = self.keyring().filter(is_owned).map(|object| (policy.keyring_id(), object.clone()));
        let outputs = self.outputs.iter().filter(|output| output.id.namespace() == policy.id.namespace());
        let outputs = outputs.filter_map(|it| Some((it.id.clone(), it.object.as_ref().filter(is_owned)?.clone())));
        keyring.into_iter().chain(outputs).collect()
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::{Action, MemoryStore, Reconciler};
    use keywheel_api::{DeletionPolicy, JwtSecretPolicySpec};

    #[test]
    fn an_owner_that_is_silently_removed_from_each_write_is_reported_and_not_sent_again() {
        let spec = JwtSecretPolicySpec { deletion_policy: DeletionPolicy::Delete, ..Default::default() };
        let meta = Meta { name: "auth".into(), namespace: "home".into(), uid: "1".into(), ..Meta::default() };
        let (mut store, now, mut writes) = (MemoryStore::default(), Timestamp::from_second(1_800_000_000).unwrap(), 0);
        let mut reconciler = Reconciler::new(store.observe(Policy::new(meta, spec)), now);
        while let Some(actions) = reconciler.next_actions(now) {
            for mut action in actions {
                if let Action::StoreRing(_, object) | Action::WriteOutput(_, object) = &mut action {
                    object.metadata.owner_references.clear();
                    writes += 1;
                }
                reconciler.record(store.apply(action, now, &mut |kind| kind.generate()));
            }
        }
        let findings = reconciler.finish().result.unwrap().findings;
        assert!(writes <= 3 && findings.len() == 2, "{writes} writes, {findings:?}");
        assert!(findings.iter().all(|it| it.reason == Reason::MetadataRefused && it.message.contains(UNDONE)));
    }
}
