//! Rebuilding a ring from the consumer Secret, when the ring is gone or an old backup of it has been restored.

use std::collections::HashMap;

use super::{
    Key, Ring, Settings, Summary, UnixTime,
    history::Requester,
    key::Retirement,
    summary::{HELD, IMPORTED, KeySummary},
};
use crate::{
    api::{Algorithm, KeyState, reason::Reason},
    jose::{Jwk, Jwks, Material},
};

/// The ring that `summary`, `jwks.json` and `current.jwk` describe, or `None` if they do not agree.
///
/// `stale` is an older ring. It lends private halves, templates and history, but keys that only it holds stay dead.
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
        serial: summary.serial,
        revocations: summary.revoked,
        handled: summary.handled,
        pending: summary.pending,
        adopted: summary.adopted,
        ..Ring::empty(Settings { kind: summary.kind, ..settings }, summary.origin, summary.created)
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
            retirement: retired_at.map(|at| Retirement { at, held: flags.contains(HELD), forecast: false }),
            revoked_at,
            ..Key::new(kid, algorithm, material, serial, UnixTime(created).timestamp().into())
        };
        match state {
            KeyState::Current => ring.current = Some(key),
            KeyState::Next if key.material.can_sign() => ring.next = Some(key),
            // It can never sign again, but it may have: a subscriber can be ahead of this Secret.
            KeyState::Next => {
                if key.imported {
                    ring.handled.followed = None;
                }
                let retirement = Some(Retirement { at: now, held: false, forecast: true });
                unusable = Some(Key { retirement, longest_ttl: settings.ttl, ..key });
            }
            _ => ring.retired.push(key),
        }
    }
    // Last, or it would take the second slot from a key that has live tokens.
    ring.retired.extend(unusable);
    if let Some(stale) = stale {
        ring.templates = stale.templates.clone();
        ring.history = stale.history.clone();
        let known = |kid: &String| ring.revocations.iter().any(|revocation| revocation.kid == *kid);
        let older: Vec<_> = stale.revocations.iter().filter(|revocation| !known(&revocation.kid)).cloned().collect();
        ring.revocations.splice(0..0, older);
    }
    let cause = if stale.is_some() { "the key ring was older than its Secret" } else { "the key ring was deleted" };
    let kid = ring.current.as_ref().map(|key| key.kid.clone());
    ring.remember(&[Requester::cause(cause).record(now, Reason::KeyringRecovered, kid.as_deref())]);
    ring.check().is_ok().then_some(ring)
}

impl Ring {
    /// For a ring just rebuilt from a Secret that was written at `written`.
    ///
    /// That write can have landed after the retirement that it forecast, and the ring that would have corrected that is
    /// gone. One that comes over a minute later, or changed the entries later, was for something else.
    pub fn allow_for_late_write(&mut self, written: UnixTime) {
        for retirement in self.retired.iter_mut().filter_map(|key| key.retirement.as_mut()) {
            if self.changed_at < Some(retirement.at) && (retirement.at..retirement.at + 60).contains(&written) {
                retirement.at = written + 1;
            }
        }
    }
}

/// Each published key by kid, with its private half where the Secret or the stale ring has it.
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
        let published = Material::try_from(jwk).ok()?;
        let material = whole.get(&published.fingerprint()).map_or(published, |&whole| whole.clone());
        Some((kid, (algorithm, material)))
    };
    jwks.keys.into_iter().map(read).collect()
}
