//! The Secret that `spec.import` names: when it is needed, and whether the policy may read it.

use super::output::{consents, grant_command};
use crate::{
    api::reason::{Finding, Reason},
    resource::{Id, Object, Policy},
    ring::Imported,
};

/// The Secret to import from, if it is needed. It is read once for a new ring, or always if its keys are followed.
pub(super) fn needed_source(policy: &Policy, has_ring: bool) -> Option<Id> {
    let spec = &policy.validated;
    policy.import_source_id().filter(|_| spec.follows || (spec.imports && !has_ring))
}

/// The keys in `source`, which is the Secret that [`needed_source`] named.
pub(super) fn read_source(
    policy: &Policy,
    source: Result<Option<Object>, Finding>,
) -> Option<Result<Imported, Finding>> {
    let (import, id) = (policy.spec.import.as_ref()?, policy.import_source_id()?);
    let in_place = id == policy.secret_id();
    Some(match source {
        Ok(Some(source)) if consents(policy, &source) => {
            let form = (policy.spec.algorithm, policy.spec.hmac_encoding.unwrap_or_default());
            Imported::check_source(import, in_place, &policy.validated.templates)
                .and_then(|()| Imported::read(import, form, in_place, |name| source.entry(name)))
        }
        Ok(_) => Err(Reason::ConsentMissing.because(format!(
            "spec.import: {id} does not exist, or is not this policy's to read; once it exists, have its owner run: {}",
            grant_command(policy, &id)
        ))),
        Err(finding) => Err(finding),
    })
}
