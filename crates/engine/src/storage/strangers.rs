//! What a person must agree to before a ring is restored.
//!
//! Anyone can encrypt to an escrow's recipients, so whoever can write its ConfigMap or a backup can put a ring of their own
//! there. Kids prove nothing, since they can be copied. So a key is known only if the policy has that very material.

use std::collections::BTreeSet;

use keywheel_api::{JwtSecretPolicyStatus, KeyState, KidFormat};
use keywheel_ring::{Key, Ring, UnixTime};

use crate::resource::{Object, Policy};
use crate::{Output, Role};

/// What a restore would change on the file's word alone.
pub struct Strangers<'a> {
    /// The keys that the policy has never had, as far as it can tell.
    pub keys: Vec<&'a Key>,
    /// The kids of the accepted keys that the file revokes.
    pub revoked: Vec<String>,
}

/// All that is left of a policy's keys. Any of it may be missing.
#[derive(Default)]
pub struct Remains {
    pub ring: Option<Ring>,
    pub status: JwtSecretPolicyStatus,
    /// The fingerprints of the keys in its Secret.
    in_secret: BTreeSet<String>,
}

impl Remains {
    pub fn add_secret(&mut self, policy: &Policy, secret: Object) {
        let output = Output::new(policy, policy.secret_id(), Role::Secret, Some(secret));
        self.in_secret.extend(output.fingerprints().into_values());
    }

    fn accepts(&self, key: &Key) -> bool {
        let thumbprint = key.material().derived_kid(KidFormat::Thumbprint);
        let in_status =
            self.status.keys.iter().any(|known| {
                thumbprint.is_some() && known.thumbprint == thumbprint && known.state != KeyState::Expired
            });
        let in_ring = self.ring.as_ref().and_then(|ring| ring.find_by_material(key.material()));
        in_status
            || in_ring.is_some_and(|(state, _)| state != KeyState::Expired)
            || self.in_secret.contains(&key.material().fingerprint())
    }

    pub fn strangers_in<'a>(&'a self, file: &'a Ring, now: UnixTime) -> Strangers<'a> {
        let own = self.ring.as_ref();
        let stays_out = |key: &Key| {
            own.is_some_and(|own| own.revoked_fingerprints(now).any(|revoked| *revoked == key.material().fingerprint()))
        };
        let keys = file.offered_to(own, now).map(|(_, key)| key).filter(|key| !self.accepts(key) && !stays_out(key));
        let is_revoked_there = |key: &&Key| {
            let fingerprint = Some(key.material().fingerprint());
            let is_named =
                |kid: &str| own.and_then(|own| own.key_named(kid)).is_some_and(|(_, it)| it.serial() == key.serial());
            file.revocations()
                .iter()
                .any(|revocation| is_named(&revocation.kid) || revocation.fingerprint == fingerprint)
        };
        let unrevoked =
            own.into_iter().flat_map(Ring::accepted).map(|(_, key)| key).filter(|key| key.revoked_at().is_none());
        Strangers {
            keys: keys.collect(),
            revoked: unrevoked.filter(is_revoked_there).map(|key| key.kid().to_owned()).collect(),
        }
    }
}
