//! The Secret that holds the ring: opening it, rebuilding it from the consumer Secret, and what to store in it.

use jiff::Timestamp;

use super::{Observed, Output, RequestError, State, was_filled};
use crate::{
    api::{
        names::{self, entry, label},
        reason::{Finding, Reason},
    },
    jose::SecretBytes,
    resource::{Object, Policy},
    ring::{Ring, recover},
};

/// The ring that a reconcile works from.
#[derive(Clone)]
pub(super) enum OpenedRing {
    /// The policy has no keys.
    Absent,
    Stored(State),
    /// It was rebuilt from the consumer Secret, and has yet to be stored.
    Rebuilt(State),
}

impl OpenedRing {
    pub fn state(&self) -> Option<&State> {
        match self {
            Self::Absent => None,
            Self::Stored(state) | Self::Rebuilt(state) => Some(state),
        }
    }
}

impl Observed {
    /// Opens the stored ring, or rebuilds it if it is missing or the consumer Secret is ahead of it.
    pub(super) fn open_ring(&self, now: Timestamp) -> Result<OpenedRing, Finding> {
        let unavailable = |error: &RequestError| Reason::KeyringUnavailable.because(error.to_string());
        if let Some(finding) = &self.policy.unusable {
            return Err(finding.clone());
        }
        // Without the consumer Secret there is no telling whether the ring is an old backup.
        let secret = &self.outputs.secret;
        if let Some(error) = &secret.failure {
            return Err(unavailable(error));
        }
        let keyring = self.keyring.as_ref().map_err(unavailable)?;
        let stored = keyring.as_ref().map(|keyring| self.parse_ring(keyring)).transpose()?;
        if secret.object.as_ref().is_some_and(was_filled) && stored.as_ref().is_none_or(|ring| is_behind(ring, secret))
        {
            return self.rebuild_ring(stored.as_ref(), now).map(OpenedRing::Rebuilt);
        }
        stored.map_or(Ok(OpenedRing::Absent), |ring| State::of(ring).map(OpenedRing::Stored))
    }

    /// A Secret is known to be a ring by its type, which cannot be edited. Its label may have been lost.
    fn parse_ring(&self, keyring: &Object) -> Result<Ring, Finding> {
        if !keyring.is_keyring() {
            let id = self.policy.keyring_id();
            let message = format!("{id} is in the way of the key ring; give the policy another name");
            return Err(Reason::ConsentMissing.because(message));
        }
        Ring::from_json(keyring.entry(entry::KEYRING).unwrap_or_default().expose())
    }

    fn rebuild_ring(&self, stale: Option<&Ring>, now: Timestamp) -> Result<State, Finding> {
        let (spec, secret) = (&self.policy.validated, &self.outputs.secret);
        let Some(settings) = spec.settings.or(stale.map(|ring| ring.settings)) else {
            let invalid = Reason::InvalidSpec.because("the spec must be valid before the key ring can be rebuilt");
            return Err(spec.findings.first().cloned().unwrap_or(invalid));
        };
        let rebuild = || {
            let (jwks, current) = (secret.entry(entry::JWKS)?, secret.entry(entry::CURRENT_JWK));
            let current = current.as_ref().map(SecretBytes::expose);
            recover(secret.summary()?, jwks.expose(), current, stale, settings, now.into())
        };
        let mut ring = rebuild().ok_or_else(|| {
            Reason::KeyringUnreadable.because(format!(
                "the key ring is missing or older than {secret}, which is too damaged to rebuild it from; restore \
                 either from a backup, or delete {secret} to go on without its keys"
            ))
        })?;
        if let Some(written) = secret.written_at() {
            ring.correct_for_late_write(secret.revision(), written);
        }
        ring.revision = self.outputs.awaited().filter_map(Output::revision).max().unwrap_or(0) + 1;
        State::rebuilt(ring, spec)
    }

    /// The ring's Secret as it should be, if that differs from how it is. `new` is the ring to put in it, unless the
    /// one that it has can stay.
    pub(super) fn keyring_update(&self, new: Option<&Ring>) -> Option<Object> {
        let old = self.keyring();
        let object = with_ring(&self.policy, old.cloned(), new.map(Ring::to_json).as_ref());
        (old != Some(&object)).then_some(object)
    }
}

/// Of two rings, the one that was created later is ahead, because it replaced the other. Otherwise the revision decides.
fn is_behind(ring: &Ring, secret: &Output) -> bool {
    let created_at = secret.summary().map_or(ring.created_at, |summary| summary.created);
    (ring.created_at, ring.revision) < (created_at, secret.revision().unwrap_or(0))
}

/// The Secret that would hold `ring` for `policy`, for callers that keep a ring somewhere else.
pub fn keyring_secret(policy: &Policy, ring: &SecretBytes) -> Object {
    with_ring(policy, None, Some(ring))
}

fn with_ring(policy: &Policy, old: Option<Object>, ring: Option<&SecretBytes>) -> Object {
    let mut object = old.unwrap_or_else(|| Object::new(&policy.keyring_id()));
    object.secret_type = Some(names::KEYRING_TYPE.into());
    object.metadata.labels.insert(label::POLICY.into(), policy.meta.name.clone());
    object.metadata.labels.remove(label::FROM);
    object.metadata.set_owner(policy.owner());
    if let Some(ring) = ring {
        object.set_entry(entry::KEYRING, ring);
    }
    object
}
