//! Tells a write that puts back what somebody else changed from one that delivers something new.

use keywheel_ring::Ring;

use super::Reconciler;
use crate::{Output, Rewrite, Role, requests::has_request, resource::Object, storage::keyring::OpenedRing};

impl Reconciler {
    /// Describes the coming write of `output`, if it only puts back what somebody else changed.
    pub(super) fn output_rewrite(&self, output: &Output) -> Option<Rewrite> {
        let opened = self.opened_revision.filter(|_| self.round == 0)?;
        let status = &self.observed.policy.status;
        let manager = last_other_writer(output.object.as_ref());
        let is_rewrite = match output.revision() {
            _ if output.role == Role::Escrow => self.damaged_outputs.contains(&output.id),
            Some(revision) if revision == opened => {
                self.damaged_outputs.contains(&output.id)
                    || (self.observed.policy.is_observed()
                        && self.state().is_some_and(|state| state.ring.revision() == opened))
            }
            // It may be behind only because the last write to it failed.
            Some(_) if output.role.blocks_rotation() => manager.is_some(),
            _ => manager.is_some() || status.keyring.as_ref().is_some_and(|it| it.revision.unsigned_abs() == opened),
        };
        is_rewrite.then(|| Rewrite { id: output.id.clone(), manager, is_trusted: output.role.is_trusted() })
    }

    /// Describes the coming write of the ring `new`, if it only puts back what somebody else changed.
    pub(super) fn keyring_rewrite(&self, new: &Ring) -> Option<Rewrite> {
        let keyring = self.observed.keyring();
        let is_rewrite = match &self.ring {
            OpenedRing::Absent => false,
            OpenedRing::Unsaved { .. } => true,
            OpenedRing::Stored(old) => {
                old.ring == *new
                    && self.observed.policy.is_observed()
                    && !keyring.is_some_and(|it| has_request(&it.metadata))
            }
        };
        let id = || self.observed.policy.keyring_id();
        is_rewrite.then(|| Rewrite { id: id(), manager: last_other_writer(keyring), is_trusted: true })
    }
}

fn last_other_writer(object: Option<&Object>) -> Option<String> {
    object?.metadata.last_other_writer().map(Into::into)
}
