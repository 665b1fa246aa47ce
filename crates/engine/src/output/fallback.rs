//! Chooses how much [`Metadata`] an output's next write has, after one that did not get it through.

use keywheel_api::reason::Finding;

use super::Output;
use crate::{
    RequestError, State,
    metadata::{Metadata, UNDONE, items_finding, owner_finding},
    resource::Policy,
};

impl Output {
    /// Moves on to a write that has not been tried, after one has failed with `error`. Returns false if there is none, in
    /// which case the metadata is not to blame.
    pub(crate) fn fall_back(
        &mut self,
        policy: &Policy,
        state: &State,
        was_written: bool,
        error: &RequestError,
    ) -> bool {
        let write = |metadata: &Metadata| self.update_with(*metadata, policy, state, was_written);
        let place = Metadata::ORDER.iter().position(|it| *it == self.metadata).unwrap_or_default();
        let (earlier, later) = Metadata::ORDER.split_at(place + 1);
        let tried: Vec<_> = earlier.iter().map(write).collect();
        // Each try may take as long as a time-out, so a failure that is not a plain refusal gets only one more.
        let is_refusal = matches!(error, RequestError::Refused(_));
        let mut candidates = later.iter().filter(|it| is_refusal || **it == Metadata::Unchanged);
        let Some(next) = candidates.find(|it| !tried.contains(&write(it))).copied() else { return false };
        self.metadata = next;
        self.metadata_error.get_or_insert_with(|| error.to_string());
        true
    }

    /// Stops sending metadata that the object still lacks after a successful write.
    pub(crate) fn give_up_undone_metadata(&mut self, policy: &Policy, state: &State, was_written: bool) {
        let has_items = policy.spec.secret.as_ref().is_some_and(|it| it.labels.len() + it.annotations.len() > 0);
        let has_owner = self.object.as_ref().is_some_and(|object| !object.metadata.owner_references.is_empty());
        if (has_items || has_owner || policy.owner().is_some())
            && self.update(policy, state, was_written).is_some()
            && self.update_with(Metadata::Unchanged, policy, state, was_written).is_none()
        {
            self.metadata = Metadata::Unchanged;
            self.metadata_error.get_or_insert_with(|| UNDONE.into());
        }
    }

    pub(crate) fn lacks_metadata(&self) -> bool {
        self.metadata_error.is_some()
    }

    /// What had to be left out of its writes.
    pub(crate) fn metadata_findings(&self, policy: &Policy, state: &State, was_written: bool) -> Vec<Finding> {
        let Some(cause) = &self.metadata_error else { return Vec::new() };
        let write = |metadata| self.update_with(metadata, policy, state, was_written);
        let lacks = |metadata| write(metadata) != write(Metadata::Unchanged);
        let owner = lacks(Metadata::OwnerOnly).then(|| owner_finding(policy, &self.id, cause));
        owner.into_iter().chain(lacks(Metadata::ItemsOnly).then(|| items_finding(&self.id, cause))).collect()
    }
}
