//! An output that would be too large to store. It is left as it is, unless it has a key that must go.

use keywheel_api::reason::{Finding, Reason};
use keywheel_ring::Ring;

use super::Output;
use crate::{
    State,
    resource::{Object, Policy},
};

impl Output {
    /// [`Self::update`] if that fits, and otherwise a smaller write that removes the revoked and expired keys.
    pub(crate) fn update_within_limit(&self, policy: &Policy, state: &State, was_written: bool) -> Option<Object> {
        let fits = |object: &Object| !self.has_size_limit() || object.data_size() <= Object::MAX_DATA_SIZE;
        let object = self.update(policy, state, was_written)?;
        if fits(&object) {
            return Some(object);
        }
        let kids = self.kids();
        if kids.iter().all(|kid| state.ring.accepts_key_named(kid)) {
            return None;
        }

        // What its consumers have never had is left out first: new templates, and then keys that have yet to sign.
        let write = |ring: &Ring| self.update(policy, &State::of(ring.clone()).ok()?, was_written).filter(fits);
        let mut ring = state.ring.clone();
        ring.retain_templates(|name| self.entry(name).is_some());
        if let Some(object) = write(&ring) {
            return Some(object);
        }
        ring.withhold_staged_kids(&kids);
        // A template's entry then goes, the largest first. Leaving it as it was would leave the key in it.
        loop {
            if let Some(object) = write(&ring) {
                return Some(object);
            }
            let size = |name: &&String| self.entry(name).map(|bytes| bytes.expose().len());
            let largest = ring.templates().keys().max_by_key(size)?.clone();
            ring.retain_templates(|name| name != largest);
        }
    }

    /// A folder of `keywheel local` has none.
    pub(crate) fn has_size_limit(&self) -> bool {
        self.display_name.is_none()
    }

    pub(super) fn size_finding(&self, state: &State) -> Option<Finding> {
        let ours: usize = self.wanted_entries(&state.rendered).values().map(|bytes| bytes.expose().len()).sum();
        if !self.has_size_limit() || ours + self.object.as_ref().map_or(0, Object::data_size) <= Object::MAX_DATA_SIZE {
            return None;
        }
        let total = self.with_entries_of(state).map_or(ours, |object| object.data_size());
        let [ours_kib, theirs_kib] = [ours, total.saturating_sub(ours)].map(|bytes| bytes.div_ceil(1024));
        (total > Object::MAX_DATA_SIZE).then(|| {
            Reason::OutputFailed.because(format!(
                "{self} would exceed the limit of 1 MiB, with {ours_kib} KiB of this policy's entries and {theirs_kib} \
                 KiB of other writers'; move their entries elsewhere, shorten spec.secret.templates, or keep fewer \
                 keys with a lower maxKeys or retention"
            ))
        })
    }
}
