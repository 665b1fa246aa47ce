//! Rebuilding a ring from the consumer Secret, when the ring is gone or an old backup of it has been restored.

use std::collections::{BTreeMap, HashMap};

use keywheel_api::{Algorithm, KeyState, names::entry, reason::Reason};
use keywheel_keys::{Jwk, Jwks, Material, Salvage, SecretBytes};

use super::summary::{DELAY, ENCODINGS, HELD, HELD_SINCE, IMPORTED, KeySummary, WAITS, number_after};
use crate::{FoundKey, Gap, GapKind, Key, Retirement, Ring, Settings, Summary, UnixTime};

/// Builds the ring that a Secret's `summary` and `entries` describe. Returns `None` if they do not agree.
///
/// `stale` is an older ring. It supplies private halves, templates and history. A key that only the older ring has is
/// left out, because it has since expired or been revoked.
pub fn recover(
    summary: Summary,
    entries: &BTreeMap<String, SecretBytes>,
    stale: Option<&Ring>,
    settings: Settings,
    now: UnixTime,
) -> Option<Ring> {
    let salvage = salvage(entries);
    let mut materials = materials(entries, &salvage, stale)?;
    let (replica, inherited) = summary.replica.unzip();
    let settings = inherited.unwrap_or(settings);
    let mut ring = Ring {
        replica,
        rotated_at: summary.rotated,
        changed_at: summary.changed,
        estimate_revision: summary.estimated,
        serial: summary.serial,
        revocations: summary.revoked,
        handled: summary.handled,
        pending: summary.pending,
        adopted: summary.adopted,
        conflicts: summary.conflicts,
        former_kids: summary.former,
        flush: summary.flush,
        ..Ring::empty(
            Settings { kind: summary.kind, before_lowering: summary.lowered, ..settings },
            summary.origin,
            summary.created,
        )
    };
    let mut unusable = None;
    for KeySummary(kid, state, serial, longest_ttl, flags, created, times) in summary.keys {
        let (algorithm, material) = materials.remove(&kid)?;
        let [activated_at, retired_at, expires_at, revoked_at] =
            times.map(|at| at.map(|at| UnixTime(at).timestamp().into()));
        let older = stale.and_then(|stale| stale.key_named(&kid)).and_then(|(_, key)| key.certificate.clone());
        let key = Key {
            encoding: ENCODINGS.iter().find(|(flag, _)| flags.contains(*flag)).map(|it| it.1).unwrap_or_default(),
            certificate: salvage.certificate_of(&material).map(Into::into).or(older),
            transit: summary.transit.get(&serial).cloned(),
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
            waits_until: expires_at.filter(|_| flags.contains(WAITS)),
            revoked_at,
            ..Key::new(kid, algorithm, material, serial, UnixTime(created).timestamp().into())
        };
        match state {
            KeyState::Current => ring.current = Some(key),
            KeyState::Next if ring.is_current_key(&key) => ring.new_names.push(key),
            KeyState::Next if key.can_sign() => ring.next = Some(key),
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
        ring.replica_placeholders = stale.replica_placeholders.clone();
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
    ring.recover_entries(entries, stale);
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

/// The keys in an output's `jwks.json`, in its order, with the private halves that its other entries have.
pub fn read_keys(entries: &BTreeMap<String, SecretBytes>) -> Option<Vec<FoundKey>> {
    let mut materials = materials(entries, &salvage(entries), None)?;
    let transit = entries.get(entry::CURRENT_TRANSIT).and_then(|name| String::from_utf8(name.expose().to_vec()).ok());
    let signer = match entries.get(entry::CURRENT_JWK) {
        Some(jwk) => serde_json::from_slice::<Jwk>(jwk.expose()).ok().and_then(|jwk| jwk.kid),
        None => entries.get(entry::CURRENT_KID).and_then(|kid| String::from_utf8(kid.expose().to_vec()).ok()),
    };
    let kids = key_set(entries)?.keys.into_iter().filter_map(|jwk| jwk.kid);
    let found = kids.filter_map(|kid| {
        let (algorithm, material) =
            materials.remove(&kid).filter(|(algorithm, key)| key.family() == algorithm.family())?;
        let is_signer = signer.as_ref() == Some(&kid);
        let transit = transit.clone().filter(|_| is_signer && !material.can_sign());
        Some(FoundKey { is_signer, kid, algorithm, material, transit })
    });
    Some(found.filter(|key| !key.kid.is_empty()).collect())
}

fn key_set(entries: &BTreeMap<String, SecretBytes>) -> Option<Jwks> {
    serde_json::from_slice(entries.get(entry::JWKS)?.expose()).ok()
}

/// What `current.jwk` and the templates' entries have, beyond the public keys.
fn salvage(entries: &BTreeMap<String, SecretBytes>) -> Salvage {
    let is_searched = |name: &str| name == entry::CURRENT_JWK || !entry::STANDARD.contains(&name);
    Salvage::of(entries.iter().filter(|(name, _)| is_searched(name)).map(|(_, bytes)| bytes))
}

/// Each key of `jwks.json` by its kid, with its private half where the Secret or the stale ring has it.
fn materials(
    entries: &BTreeMap<String, SecretBytes>,
    salvage: &Salvage,
    stale: Option<&Ring>,
) -> Option<HashMap<String, (Algorithm, Material)>> {
    let older = stale.into_iter().flat_map(Ring::keys).map(|(_, key)| &*key.material);
    let whole = salvage.private_keys.iter().chain(older).filter(|material| material.can_sign());
    let whole: HashMap<String, &Material> = whole.map(|material| (material.fingerprint(), material)).collect();

    let read = |jwk: Jwk| {
        let (kid, algorithm) = (jwk.kid.clone()?, jwk.algorithm()?);
        let listed = Material::try_from(jwk).ok()?;
        let material = whole.get(&listed.fingerprint()).map_or(listed, |&whole| whole.clone());
        Some((kid, (algorithm, material)))
    };
    key_set(entries)?.keys.into_iter().map(read).collect()
}
