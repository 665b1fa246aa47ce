//! The Secret that `spec.import` names: when it is needed, and whether the policy may read it.

use keywheel_api::reason::{Finding, Reason};
use keywheel_ring::{ImportSource, Imported, Ring};

use super::output::{consents, grant_command};
use crate::resource::{Id, Object, Policy};

/// The Secret to import from, if it is needed. It is read once for a new ring, or always if its keys are followed.
pub(crate) fn needed_source(policy: &Policy, has_ring: bool) -> Option<Id> {
    let spec = &policy.validated;
    policy.import_source_id().filter(|_| spec.follows() || (spec.imports() && !has_ring))
}

/// The keys in `source`, which is the Secret that [`needed_source`] named.
pub(crate) fn read_source(
    policy: &Policy,
    ring: Option<&Ring>,
    source: Result<Option<Object>, Finding>,
) -> Option<Result<Imported, Finding>> {
    let (import, id) = (policy.spec.import.as_ref()?, policy.import_source_id()?);
    Some(match source {
        Ok(Some(source)) if consents(policy, &source) => Imported::read(&ImportSource {
            import,
            entries: &source.entries(),
            algorithm: policy.spec.algorithm,
            encoding: policy.spec.hmac_encoding.unwrap_or_default(),
            is_output: id == policy.secret_id(),
            is_immutable: source.is_immutable(),
            templates: policy.validated.templates(),
            ring,
        }),
        Ok(_) => Err(Reason::ConsentMissing.because(format!(
            "spec.import: {id} does not exist, or is not this policy's to read; once it exists, have its owner run: {}",
            grant_command(policy, &id)
        ))),
        Err(finding) => Err(finding),
    })
}
