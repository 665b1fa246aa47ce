//! Keeps the ring within the size of a Secret. Nothing is delivered before the ring is stored, so a ring that had filled
//! its Secret would block revocations. It therefore stops growing a little earlier.

use keywheel_api::{names::entry, reason::Reason};
use keywheel_ring::{Ring, ValidatedSpec};

use crate::Observed;
use crate::{render::uses_certificates, resource::Object};

/// The room that is kept for revocations. Each takes a few hundred bytes, and frees those of its key.
const RESERVE: usize = 32 * 1024;
/// No key's certificate is larger.
const CERTIFICATE_SIZE: usize = 2048;

impl Observed {
    /// Stalls the policy if the ring has reached the reserve, and holds back new templates that would take it there.
    pub(crate) fn limit_growth(&self, ring: &Ring, spec: &mut ValidatedSpec) {
        let Some(keyring) = self.keyring().filter(|_| self.outputs.secret.has_size_limit()) else { return };
        let growth = template_growth(ring, spec);
        if keyring.data_size() + growth <= Object::MAX_DATA_SIZE - RESERVE {
            return;
        }
        if growth > 0 {
            spec.hold_back_templates(ring);
        }
        spec.report(Reason::KeyringFull.because(format!(
            "{} has no room for more keys or templates, since the end of its 1 MiB is kept for revocations: {}",
            self.policy.keyring_id(),
            causes(keyring, growth)
        )));
    }

    /// Drops the oldest history of a planned ring, if even the reserve is not enough for it.
    pub(crate) fn trim_to_fit(&self, ring: &mut Ring) {
        let is_full = |it: &&Object| it.data_size() > Object::MAX_DATA_SIZE - RESERVE;
        let Some(keyring) = self.keyring().filter(|_| self.outputs.secret.has_size_limit()).filter(is_full) else {
            return;
        };
        let others = keyring.data_size() - size_of(keyring, entry::KEYRING) - size_of(keyring, entry::DAMAGED_KEYRING);
        ring.shorten_history_to_fit(Object::MAX_DATA_SIZE.saturating_sub(others));
    }

    /// Why `keyring` cannot be stored, if it is too large.
    pub(crate) fn check_keyring_size(&self, keyring: &Object) -> Result<(), String> {
        if !self.outputs.secret.has_size_limit() || keyring.data_size() <= Object::MAX_DATA_SIZE {
            return Ok(());
        }
        Err(format!("{} would exceed the limit of 1 MiB: {}", self.policy.keyring_id(), causes(keyring, 0)))
    }
}

/// How many bytes the spec's templates would add to `ring`.
fn template_growth(ring: &Ring, spec: &ValidatedSpec) -> usize {
    if spec.templates() == ring.templates() {
        return 0;
    }
    let [old, new] = [ring.templates(), spec.templates()].map(|templates| {
        let has_certificates = templates.values().any(|text| uses_certificates(text));
        let certificates = if has_certificates { ring.keys().count() * CERTIFICATE_SIZE } else { 0 };
        serde_json::json!(templates).to_string().len() + certificates
    });
    new.saturating_sub(old)
}

fn size_of(keyring: &Object, name: &str) -> usize {
    keyring.entry(name).map_or(0, |bytes| bytes.expose().len())
}

fn causes(keyring: &Object, growth: usize) -> String {
    let ring = size_of(keyring, entry::KEYRING);
    let [ring, others] = [ring + growth, keyring.data_size() - ring].map(|bytes| bytes.div_ceil(1024));
    format!(
        "{} needs {ring} KiB, and other entries take {others} KiB; remove those, shorten spec.secret.templates or \
         spec.revoke, or keep fewer keys with a lower cleanupInterval or maxKeys",
        entry::KEYRING
    )
}
