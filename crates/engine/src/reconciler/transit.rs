//! The steps of a reconcile that make and delete Transit keys. None of them can keep the ring from being stored and delivered.

use std::mem::replace;

use keywheel_api::reason::Reason;
use keywheel_keys::GeneratedKey;
use keywheel_ring::KeysNeeded;

use super::{Phase, Reconciler};
use crate::{
    Action, RequestError, Step, custody::transit::TransitNames, resource::Object, storage::keyring::OpenedRing,
};

impl Reconciler {
    /// Asks for the keys that `step` lacks, once their names are stored.
    pub(super) fn create_transit_keys(&mut self, step: Step, needed: KeysNeeded) -> (Phase, Vec<Action>) {
        let mut names = self.observed.transit_names();
        // The names of a rebuilt ring are not trusted, so that ring is stored first. It then gets new ones.
        let is_rebuilt = matches!(self.ring, OpenedRing::Unsaved { .. });
        if self.changes.needs_retry || is_rebuilt || self.observed.transit.is_unconfigured {
            return (Phase::Store(step), Vec::new());
        }
        let is_unmade = |name: &&String| self.generated_keys.iter().all(|key| key.transit.as_ref() != Some(name));
        let unmade: Vec<String> = names.reserved.iter().filter(is_unmade).take(needed.count).cloned().collect();
        if unmade.len() == needed.count {
            return (Phase::AwaitKeys(step), vec![Action::CreateTransitKeys(unmade, needed)]);
        }
        for _ in unmade.len()..needed.count {
            names.reserved.insert(self.observed.new_transit_name(&names));
        }
        (Phase::StoreNames(names, Box::new(Phase::Plan)), Vec::new())
    }

    pub(super) fn transit_keys_created(&mut self, keys: Vec<GeneratedKey>, unfit: Vec<String>) {
        if unfit.is_empty() {
            return self.keys_generated(Ok(keys));
        }
        // The next reconcile tries other names. Doing so here could go on for ever, with a revocation waiting.
        let mut names = self.observed.transit_names();
        names.mark_used(unfit);
        (self.phase, self.changes.needs_retry) = (Phase::StoreNames(names, Box::new(Phase::Plan)), true);
    }

    /// The last thing that a reconcile does, so that Vault delays no output.
    pub(super) fn delete_transit_keys(&self, step: Step) -> (Phase, Vec<Action>) {
        let names = match &self.ring {
            // A replica's Transit keys are its owner's to delete.
            _ if self.observed.policy.validated.is_replica() => Vec::new(),
            OpenedRing::Stored(state) if !self.observed.transit.is_unconfigured => {
                let mut unneeded = self.observed.unneeded_transit_names(&state.ring);
                unneeded.retain(|name| self.observed.owns_transit_key(name, &state.ring));
                unneeded
            }
            _ => Vec::new(),
        };
        if names.is_empty() {
            return (Phase::Done(Ok(step)), Vec::new());
        }
        (Phase::AwaitDeletion(step), vec![Action::DeleteTransitKeys(names)])
    }

    pub(super) fn transit_keys_deleted(&mut self, deleted: &[String]) {
        let Phase::AwaitDeletion(step) = replace(&mut self.phase, Phase::Plan) else { panic!("no keys were to go") };
        let (mut names, done) = (self.observed.transit_names(), Phase::Done(Ok(step)));
        names.used.retain(|name| !deleted.contains(name));
        self.phase = if deleted.is_empty() { done } else { Phase::StoreNames(names, Box::new(done)) };
    }

    /// Writes the names, and nothing else, to the ring's Secret.
    pub(super) fn store_names(&self, names: &TransitNames, then: Box<Phase>) -> (Phase, Vec<Action>) {
        let mut keyring = self.observed.keyring().cloned().unwrap_or_else(|| self.observed.empty_keyring());
        names.write_to(&mut keyring);
        (Phase::AwaitNames(then), vec![Action::StoreRing(self.observed.policy.keyring_id(), keyring)])
    }

    pub(super) fn names_stored(&mut self, result: Result<Object, RequestError>, then: Phase) {
        self.phase = then;
        match result {
            Ok(keyring) => self.observed.keyring = Ok(Some(keyring)),
            Err(RequestError::Conflict) => self.interrupt(),
            Err(error) => {
                self.observed.findings.push(Reason::KeyringUnavailable.because(error.to_string()));
                self.changes.needs_retry = true;
            }
        }
    }
}
