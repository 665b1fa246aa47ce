//! Keeps HMAC keys and asymmetric ones from where only the other kind will do.
//!
//! Anyone could sign tokens for an app that took a public key for its HMAC secret. And a subscriber to the public keys of an
//! HMAC policy has none.

use keywheel_api::{
    reason::{Reason, clip},
    validate::{MAX_NAME_LENGTH, messages},
};
use keywheel_ring::{Ring, ValidatedSpec};

use crate::{Observed, Role, render::shows_bare_keys};

impl Observed {
    /// Adds to `spec` a finding for each way in which its kind of key would not do.
    pub(crate) fn check_family(&self, ring: &Ring, spec: &mut ValidatedSpec) {
        refuse_change_under_bare_keys(ring, spec);
        // The planner sees to this for any other policy. A replica's algorithm is not in its spec.
        let is_named = self.policy.spec.share.as_ref().is_some_and(|share| !share.public_keys.is_empty());
        let is_shared = is_named || self.outputs.iter().any(|output| output.role == Role::SharedPublic);
        if spec.is_replica() && ring.settings().kind.algorithm.is_hmac() && is_shared {
            let message = format!("spec.share: the owner's {}", messages::HMAC_IS_NOT_PUBLIC);
            spec.report(Reason::InvalidSpec.because(message));
        }
    }
}

/// If `spec` would have a template put one kind of key where the other was, it keeps the kind that `ring` signs with.
fn refuse_change_under_bare_keys(ring: &Ring, spec: &mut ValidatedSpec) {
    let (Some(current), Some(settings)) = (ring.current(), spec.settings()) else { return };
    // A replica's algorithm is its owner's, and the planner refuses the change for every policy of two keys.
    if current.algorithm().is_hmac() == settings.kind.algorithm.is_hmac()
        || ring.replica().is_some()
        || settings.is_two_key()
    {
        return;
    }
    // The ring goes on rendering its own text of a template if the spec's fails.
    let kept = ring.templates().iter().filter(|(name, _)| spec.templates().contains_key(*name));
    if let Some((name, _)) =
        spec.templates().iter().chain(kept).find(|(_, text)| shows_bare_keys(text, settings.max_keys))
    {
        let finding = Reason::InvalidSpec.because(format!(
            "spec.algorithm: {} (see spec.secret.templates[{:?}])",
            messages::TEMPLATE_CHANGES_FAMILY,
            clip(name, MAX_NAME_LENGTH)
        ));
        spec.report(finding);
        spec.keep_kind(current.kind());
    }
}
