//! Rebuilding a ring from the consumer Secret, when the ring is gone or an old backup of it has been restored.

use std::collections::HashMap;

use super::{
    FoundKey, Gap, GapKind, Key, Retirement, Ring, Settings, Summary, UnixTime,
    summary::{DELAY, HELD, HELD_SINCE, IMPORTED, KeySummary, number_after},
};
use crate::{
    api::{Algorithm, KeyState, reason::Reason},
    jose::{Jwk, Jwks, Material},
};

/// Builds the ring that `summary`, `jwks.json` and `current.jwk` describe. Returns `None` if they do not agree.
///
/// `stale` is an older ring. It supplies private halves, templates and history. A key that only the older ring has is
/// left out, because it has since expired or been revoked.
pub fn recover(
    summary: Summary,
    jwks: &[u8],
    current: Option<&[u8]>,
    stale: Option<&Ring>,
    settings: Settings,
    now: UnixTime,
) -> Option<Ring> {
    let mut materials = materials(jwks, current, stale)?;
    let mut ring = Ring {
        rotated_at: summary.rotated,
        changed_at: summary.changed,
        estimate_revision: summary.estimated,
        serial: summary.serial,
        revocations: summary.revoked,
        handled: summary.handled,
        pending: summary.pending,
        adopted: summary.adopted,
        conflicts: summary.conflicts,
        ..Ring::empty(
            Settings { kind: summary.kind, before_lowering: summary.lowered, ..settings },
            summary.origin,
            summary.created,
        )
    };
    let mut unusable = None;
    for KeySummary(kid, state, serial, longest_ttl, flags, created, times) in summary.keys {
        let (algorithm, material) = materials.remove(&kid)?;
        let [activated_at, retired_at, _, revoked_at] = times.map(|at| at.map(|at| UnixTime(at).timestamp().into()));
        let key = Key {
            imported: flags.contains(IMPORTED),
            delivered_at: (state == KeyState::Current).then_some(now),
            activated_at,
            longest_ttl,
            longest_delay: number_after(&flags, DELAY).unwrap_or(0),
            held_since: number_after(&flags, HELD_SINCE).map(|at| UnixTime(at).timestamp().into()),
            retirement: retired_at.map(|at| match flags.contains(HELD) {
                true => Retirement::Held { since: at },
                false => Retirement::Confirmed { at },
            }),
            revoked_at,
            ..Key::new(kid, algorithm, material, serial, UnixTime(created).timestamp().into())
        };
        match state {
            KeyState::Current => ring.current = Some(key),
            KeyState::Next if key.material.can_sign() => ring.next = Some(key),
            // The Secret has only the public half of this key, so it can never sign. It is kept as a Retired key,
            // because a subscriber's copy may be ahead of this Secret and have signed with it.
            KeyState::Next => {
                if key.imported {
                    ring.handled.followed = None;
                }
                let retirement = Some(Retirement::Estimated { at: now, will_be_held: false });
                unusable = Some(Key { retirement, longest_ttl: settings.ttl, ..key });
            }
            _ => ring.retired.push(key),
        }
    }
    // It goes last. The first Retired key is the one that two-key apps accept, and that one has live tokens.
    ring.retired.extend(unusable);
    if let Some(stale) = stale {
        ring.templates = stale.templates.clone();
        ring.history = stale.history.clone();
        (ring.identity, ring.copies) = (stale.identity.clone(), stale.copies.clone());
        (ring.gaps, ring.former_entries) = (stale.gaps.clone(), stale.former_entries.clone());
        let known = |kid: &String| ring.revocations.iter().any(|revocation| revocation.kid == *kid);
        let older: Vec<_> = stale.revocations.iter().filter(|revocation| !known(&revocation.kid)).cloned().collect();
        ring.revocations.splice(0..0, older);
    }
    let cause = if stale.is_some() { "the key ring was older than its Secret" } else { "the key ring was deleted" };
    if let Some(changed_at) = ring.changed_at {
        let (from, until) = (stale.and_then(|stale| stale.changed_at), Some(changed_at));
        ring.gaps.push(Gap { kind: GapKind::Forgotten, output: None, from, until, noticed: changed_at.timestamp() });
    }
    ring.note(Reason::KeyringRecovered, cause, now);
    ring.check().is_ok().then_some(ring)
}

impl Ring {
    /// Corrects the retirement times of a ring that was just rebuilt from a Secret of this `revision`, last
    /// written at `written`.
    ///
    /// The Secret has the estimate that was made before it was written. The write may have landed later than that, and
    /// the ring that would have recorded the real time is gone. A write is not taken to be the rotation's if it was of
    /// a later revision, if it came over a minute after the estimate, or if the entries have changed since the estimate.
    pub fn correct_for_late_write(&mut self, revision: Option<u64>, written: UnixTime) {
        if self.estimate_revision.is_some_and(|estimated| revision > Some(estimated)) {
            return;
        }
        for retirement in self.retired.iter_mut().filter_map(|key| key.retirement.as_mut()) {
            let at = retirement.time();
            if self.changed_at < Some(at) && (at..at + 60).contains(&written) {
                *retirement = retirement.moved_to(written + 1);
            }
        }
    }
}

/// The keys in an output's `jwks.json`, in its order, with the private half that its `current.jwk` has.
pub fn read_keys(jwks: &[u8], current: Option<&[u8]>) -> Option<Vec<FoundKey>> {
    let mut materials = materials(jwks, current, None)?;
    let signer = current.and_then(|bytes| serde_json::from_slice::<Jwk>(bytes).ok()?.kid);
    let kids = serde_json::from_slice::<Jwks>(jwks).ok()?.keys.into_iter().filter_map(|jwk| jwk.kid);
    let found = kids.filter_map(|kid| {
        let (algorithm, material) =
            materials.remove(&kid).filter(|(algorithm, key)| key.family() == algorithm.family())?;
        Some(FoundKey { is_signer: signer.as_ref() == Some(&kid), kid, algorithm, material })
    });
    Some(found.filter(|key| !key.kid.is_empty()).collect())
}

/// Each key of `jwks` by its kid, with its private half where the Secret or the stale ring has it.
fn materials(
    jwks: &[u8],
    current: Option<&[u8]>,
    stale: Option<&Ring>,
) -> Option<HashMap<String, (Algorithm, Material)>> {
    let current = current.and_then(|bytes| Material::try_from(serde_json::from_slice::<Jwk>(bytes).ok()?).ok());
    let older = stale.into_iter().flat_map(Ring::keys).map(|(_, key)| &*key.material);
    let whole = current.iter().chain(older).filter(|material| material.can_sign());
    let whole: HashMap<String, &Material> = whole.map(|material| (material.fingerprint(), material)).collect();

    let jwks: Jwks = serde_json::from_slice(jwks).ok()?;
    let read = |jwk: Jwk| {
        let (kid, algorithm) = (jwk.kid.clone()?, jwk.algorithm()?);
        let listed = Material::try_from(jwk).ok()?;
        let material = whole.get(&listed.fingerprint()).map_or(listed, |&whole| whole.clone());
        Some((kid, (algorithm, material)))
    };
    jwks.keys.into_iter().map(read).collect()
}
