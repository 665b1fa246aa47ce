//! Refuses a change between HMAC and asymmetric keys while a template would put a public key where a secret goes. Anyone
//! could sign tokens for an app that took the one for the other.

use crate::{
    api::{
        reason::{Reason, clip},
        validate::{MAX_NAME_LENGTH, messages},
    },
    render::shows_bare_keys,
    ring::{Ring, ValidatedSpec},
};

/// If `spec` asks for such a change, this adds a finding to it, and has it keep the kind of key that `ring` signs with.
pub(in crate::engine) fn check_family(ring: &Ring, spec: &mut ValidatedSpec) {
    let (Some(current), Some(settings)) = (&ring.current, &mut spec.settings) else { return };
    // A replica's algorithm is its owner's, and the planner refuses the change for every policy of two keys.
    if current.algorithm.is_hmac() == settings.kind.algorithm.is_hmac()
        || ring.replica.is_some()
        || settings.is_two_key()
    {
        return;
    }
    // The ring goes on rendering its own text of a template if the spec's fails.
    let kept = ring.templates.iter().filter(|(name, _)| spec.templates.contains_key(*name));
    if let Some((name, _)) =
        spec.templates.iter().chain(kept).find(|(_, text)| shows_bare_keys(text, settings.max_keys))
    {
        settings.kind = current.kind();
        spec.findings.push(Reason::InvalidSpec.because(format!(
            "spec.algorithm: {} (see spec.secret.templates[{:?}])",
            messages::TEMPLATE_CHANGES_FAMILY,
            clip(name, MAX_NAME_LENGTH)
        )));
    }
}
