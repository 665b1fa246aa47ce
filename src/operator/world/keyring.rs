//! The Secret that holds the ring: opening it, rebuilding it, and what to store in it.

use jiff::Timestamp;

use super::World;
use crate::{
    api::{
        names::{self, annotation, entry, label},
        reason::{Finding, Reason},
    },
    engine::State,
    operator::{
        id::{Id, Kind},
        object::Object,
        output::Output,
    },
    ring::{Ring, Summary, recover},
};

impl World {
    pub fn keyring_id(&self) -> Id {
        self.policy.id.beside(Kind::Secret, &names::keyring(&self.policy.meta.name))
    }

    /// Sets `state` from the ring, or from the consumer Secret if that is ahead of it.
    pub(super) fn open_keyring(&mut self, now: Timestamp) -> Result<(), Finding> {
        let stored = self.keyring.as_ref().map(|keyring| self.parse(keyring)).transpose()?;
        let secret = &self.outputs[0];
        let Some(object) = secret.object.as_ref().filter(|object| Output::was_filled(object)) else {
            self.state = stored.map(State::of).transpose()?;
            return Ok(());
        };
        let summary = object.metadata.annotation(annotation::KEYS).and_then(Summary::from_json);
        let is_up_to_date = |ring: &Ring| {
            let created = summary.as_ref().map_or(ring.created_at, |summary| summary.created);
            (ring.created_at, ring.revision) >= (created, secret.revision().unwrap_or(0))
        };
        if stored.as_ref().is_some_and(is_up_to_date) {
            self.state = stored.map(State::of).transpose()?;
            return Ok(());
        }

        let intent = &self.policy.intent;
        let Some(settings) = intent.settings.or(stored.as_ref().map(|ring| ring.settings)) else {
            let invalid = Reason::InvalidSpec.because("the spec must be valid before the key ring can be rebuilt");
            return Err(intent.findings.first().cloned().unwrap_or(invalid));
        };
        let rebuild = || {
            let (jwks, current) = (object.entry(entry::JWKS)?, object.entry(entry::CURRENT_JWK));
            recover(
                summary?,
                jwks.expose(),
                current.as_ref().map(|jwk| jwk.expose()),
                stored.as_ref(),
                settings,
                now.into(),
            )
        };
        let mut ring = rebuild().ok_or_else(|| {
            Reason::KeyringUnreadable.because(format!(
                "the key ring is missing or older than {0}, which is too damaged to rebuild it from; restore either \
                 from a backup, or delete {0} to go on without its keys",
                secret.id
            ))
        })?;
        if let Some(written) = secret.written_at() {
            ring.allow_for_late_write(written);
        }
        let delivered = self.outputs.iter().filter(|output| output.role.holds()).filter_map(Output::revision);
        ring.revision = delivered.max().unwrap_or(0) + 1;
        (self.state, self.recovered) = (Some(State::recovered(ring, intent)?), true);
        Ok(())
    }

    /// The type, which cannot be edited, says that it is a ring. Its label may have been lost.
    fn parse(&self, keyring: &Object) -> Result<Ring, Finding> {
        if !keyring.is_keyring() {
            let message = format!("{} is in the way of the key ring; give the policy another name", self.keyring_id());
            return Err(Reason::ConsentMissing.because(message));
        }
        Ring::from_json(keyring.entry(entry::KEYRING).unwrap_or_default().expose())
    }

    /// The ring's Secret as it should be for `ring`, if it differs.
    pub fn keyring_update(&self, ring: &Ring) -> Option<Object> {
        let mut object = self.keyring.clone().unwrap_or_else(|| Object::new(&self.keyring_id()));
        object.secret_type = Some(names::KEYRING_TYPE.into());
        object.metadata.labels.insert(label::POLICY.into(), self.policy.meta.name.clone());
        object.metadata.labels.remove(label::FROM);
        object.metadata.set_owner(self.policy.owner());
        if self.recovered || self.state.as_ref().is_none_or(|state| state.ring != *ring) {
            object.set_entry(entry::KEYRING, &ring.to_json());
        }
        (self.keyring.as_ref() != Some(&object)).then_some(object)
    }

    pub fn stored(&mut self, keyring: Object, state: State) {
        (self.keyring, self.state, self.recovered) = (Some(keyring), Some(state), false);
    }
}
