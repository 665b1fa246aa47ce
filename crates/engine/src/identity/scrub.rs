//! Removes revoked and expired keys from an output that is in conflict with the ring, and leaves its live keys there.

use keywheel_api::names::annotation;
use keywheel_ring::{Ring, Settings, UnixTime, recover};

use super::Conflict;
use crate::{Observed, Output, Role, State, resource::Object};

impl Observed {
    /// The object without its dead keys, if it has any. Its revision and its stamp stay, so the conflict does too.
    pub(crate) fn scrub(
        &self,
        output: &Output,
        conflict: &Conflict,
        own: Option<&Ring>,
        now: UnixTime,
    ) -> Option<Object> {
        if conflict.dead.is_empty() || output.failure.is_some() {
            return None;
        }
        let mut ring = ring_in(output, own.map(|ring| *ring.settings()).or(self.policy.validated.settings())?, now)?;
        conflict.dead.iter().for_each(|kid| ring.strike_out(kid, now));

        let state = State::rebuilt(ring, &self.policy.validated).ok()?;
        let mut object = output.with_entries_of(&state)?;
        if output.role == Role::Secret {
            object.metadata.set_annotation(annotation::KEYS, Some(state.rendered.summary));
        }
        Some(object)
    }
}

/// A ring that renders to the keys in `output`.
fn ring_in(output: &Output, settings: Settings, now: UnixTime) -> Option<Ring> {
    let entries = output.entries();
    let rebuilt = output.summary().and_then(|summary| recover(summary, &entries, None, settings, now));
    rebuilt.or_else(|| Ring::of_copy(&entries, settings, now))
}
