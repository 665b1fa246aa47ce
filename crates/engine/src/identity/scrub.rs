//! Removes revoked and expired keys from an output that is in conflict with the ring, and leaves its live keys there.

use keywheel_api::names::annotation;
use keywheel_ring::{Key, Origin, Retirement, Ring, Settings, UnixTime, read_keys, recover};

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
        let mut ring = ring_in(output, own.map(|ring| ring.settings).or(self.policy.validated.settings)?, now)?;
        conflict.dead.iter().for_each(|kid| ring.revoke(kid, now, now));
        let is_dead = |key: &mut Key| conflict.dead.contains(&key.kid);
        ring.current.take_if(is_dead);
        ring.next.take_if(is_dead);
        ring.new_names.retain_mut(|key| !is_dead(key));
        ring.retired.retain_mut(|key| !is_dead(key));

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
    if let Some(ring) = output.summary().and_then(|summary| recover(summary, &entries, None, settings, now)) {
        return Some(ring);
    }
    // A subscriber's copy does not say which state each key is in. Only the order shows it: Current, Next, then Retired.
    let mut ring = Ring::empty(settings, Origin::Generated, now);
    for (place, found) in (0..).zip(read_keys(&entries)?) {
        let serial = ring.find_by_material(&found.material).map_or(place, |(_, key)| key.serial);
        let key = Key::new(found.kid, found.algorithm, found.material, serial, now).encoded(settings.hmac_encoding);
        let key = Key { transit: found.transit, ..key };
        if found.is_signer && key.can_sign() {
            ring.current = Some(Key { activated_at: Some(now), ..key });
        } else if ring.current.is_some() && ring.next.is_none() {
            ring.next = Some(key);
        } else {
            ring.retired.push(Key { retirement: Some(Retirement::Held { since: now }), ..key });
        }
    }
    Some(ring)
}
