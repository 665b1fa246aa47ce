//! Applies a person's answer to a conflict between the ring and keys that were found in an output.

use keywheel_api::{Algorithm, KeyState, names::is_transit_name, reason::Reason};
use keywheel_keys::Material;

use super::planner::Planner;
use crate::{Key, storage::history::Requester};

/// What to do about the conflicts that a person has answered.
#[derive(Clone, Debug, Default)]
pub struct Resolution {
    /// The names of the conflicts. They are remembered, so that the answer acts once.
    pub conflicts: Vec<String>,
    /// The ring's revision must get past this, or the outputs would still seem to be ahead of it.
    pub revision: u64,
    /// Keys to take in from the other side. One that can sign and is marked as its signer becomes Current.
    pub keys: Vec<FoundKey>,
    /// Where those keys come from, for the history.
    pub source: String,
}

/// A key that was read from an output.
#[derive(Clone, Debug)]
pub struct FoundKey {
    pub kid: String,
    pub algorithm: Algorithm,
    pub material: Material,
    /// The name of its Transit key. An output shows that only for its signer.
    pub transit: Option<String>,
    pub is_signer: bool,
}

impl Planner<'_> {
    pub fn resolve_conflicts(&mut self) {
        let Some(resolution) = self.inputs.resolution else { return };
        self.ring.handled.record_resolved(&resolution.conflicts);
        self.ring.revision = self.ring.revision.max(resolution.revision + 1);
        let cause = Requester::cause(&format!("taken from {}", resolution.source));
        for found in &resolution.keys {
            if self.ring.find(&found.kid).is_none() && !self.is_revoked(&found.kid, &found.material) {
                self.record(Reason::KeyImported, Some(&found.kid), cause.clone());
                if let Some(other) = self.accepted_kid_of(&found.material) {
                    self.ring.accept_kid(&other, &found.kid, self.now);
                    continue;
                }
                let key =
                    Key::new(found.kid.clone(), found.algorithm, found.material.clone(), self.next_serial(), self.now)
                        .encoded(self.ring.settings.hmac_encoding);
                let key = self.retired(Key { longest_ttl: self.ring.settings.ttl, imported: true, ..key });
                self.ring.retired.insert(0, key);
            }
        }
        // The consumers of the other side sign with this key today, and its verifiers have it. So it is the one key that
        // can sign before the merged set has reached everyone.
        let is_own = |name: &String| is_transit_name(&self.spec.transit_prefix, name);
        let can_sign = |key: &FoundKey| key.material.can_sign() || key.transit.as_ref().is_some_and(is_own);
        if let Some(signer) = resolution.keys.iter().find(|key| key.is_signer && can_sign(key))
            && self.ring.revoked_at(&signer.kid).is_none()
        {
            let is_same =
                |key: &&mut Key| key.kid == signer.kid && key.material.fingerprint() == signer.material.fingerprint();
            let Some(key) = self.ring.keys_mut().find(is_same) else { return };
            (key.material, key.transit) = (signer.material.clone().into(), signer.transit.clone());
            self.roll_back(&signer.kid, cause);
        }
    }

    /// A kid under which the ring already accepts this key. The other side may have renamed it.
    fn accepted_kid_of(&self, material: &Material) -> Option<String> {
        let (state, key) = self.ring.find_by_material(material)?;
        (state != KeyState::Expired).then(|| key.kid.clone())
    }
}
