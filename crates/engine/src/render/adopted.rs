//! Renders the entries that an app was already reading before its keys were imported.

use keywheel_api::KeyState;
use keywheel_keys::{Extras, Jwks, KeyError, SecretBytes, ShownKey};
use keywheel_ring::{AdoptedEntry, AdoptedFormat, EntrySlot, Key, Ring};

use super::{json, signing_jwk, verifying_jwk};

/// Returns `None` if there is no signing key, and the entry has nothing else that the app needs.
pub(super) fn render(ring: &Ring, name: &str, entry: &AdoptedEntry) -> Result<Option<SecretBytes>, KeyError> {
    if let Some(bytes) = ring.as_found(name) {
        return Ok(Some(bytes.clone()));
    }
    let (keys, no_extras) = (ring.keys_for(entry), Extras::default());
    let extras = ring.kept().get(name).map_or(&no_extras, |kept| &kept.extras);
    let Some(current) = ring.current() else {
        return entry.shape().filter(|_| extras.has_other_keys()).map(|shape| shape.write(extras, &[])).transpose();
    };
    match entry.shape() {
        Some(shape) if keys.iter().all(|(_, key)| shape.can_hold(key.material())) => {
            shape.write(extras, &keys.into_iter().map(shown).collect::<Vec<_>>())
        }
        // The algorithm has changed to HMAC, and a secret must not go where public keys were.
        Some(shape) if !shape.has_private_keys() => Ok(SecretBytes::default()),
        _ => plain(entry, current, ring.secondary().map_or(current, |(_, key)| key)),
    }
    .map(Some)
}

fn shown((state, key): (KeyState, &Key)) -> ShownKey<'_> {
    ShownKey {
        material: key.material(),
        kid: key.kid(),
        algorithm: key.algorithm(),
        encoding: key.encoding(),
        certificate: key.certificate(),
        is_signer: state == KeyState::Current,
    }
}

/// Writes an entry that has no shape, or whose shape has no place for keys of the present algorithm.
fn plain(entry: &AdoptedEntry, current: &Key, secondary: &Key) -> Result<SecretBytes, KeyError> {
    // If the entry was HMAC text and the secondary key is now asymmetric, the entry gets the Current signing key
    // instead. The app would take a public key for its HMAC secret, and then anyone could forge its tokens.
    let secret_only = entry.hmac && !secondary.algorithm().is_hmac();
    Ok(match (entry.slot, &entry.format) {
        (EntrySlot::Current, AdoptedFormat::Jwk) => json(&signing_jwk(current)),
        (EntrySlot::Current, AdoptedFormat::Jwks) => {
            let other = (secondary.kid() != current.kid()).then(|| verifying_jwk(secondary));
            json(&Jwks { keys: [signing_jwk(current)].into_iter().chain(other).collect() })
        }
        (EntrySlot::Current, _) => current.signing_text()?,
        (EntrySlot::Secondary, AdoptedFormat::Jwk) => json(&verifying_jwk(secondary)),
        (EntrySlot::Secondary, AdoptedFormat::Jwks) => json(&Jwks { keys: vec![verifying_jwk(secondary)] }),
        (EntrySlot::Secondary, _) if secret_only => current.signing_text()?,
        (EntrySlot::Secondary, _) => secondary.verifying_text()?,
    })
}
