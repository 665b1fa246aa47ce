//! Revocations that the command line has recorded outside `spec.revoke`.
//!
//! A deploy may overwrite `spec.revoke` before the operator has seen it. So `keywheel revoke` also lists the kids in an
//! annotation of the policy, which survives a deploy that merges. If the operator does not answer, it leaves a copy on the
//! key ring's Secret too, which survives a deploy that replaces the whole policy. The next write of the ring removes that
//! copy, together with acting on it.

use std::collections::{BTreeMap, HashSet};

use keywheel_api::{
    Revoke,
    names::annotation::{REASON, REQUEST_ID, REQUESTED_BY, REVOCATION_PREFIX, REVOKE_ALL},
    reason::Reason,
};
use keywheel_ring::ValidatedSpec;

use super::Observed;
use crate::resource::{Meta, Object, Policy};

impl Observed {
    /// Adds those revocations to the policy's own, and works out whether the requester's name has been checked.
    pub(crate) fn read_requests(&mut self) {
        self.add_annotated_revocations();
        // The admission policy does not look at the copy on a Secret.
        let Policy { meta, validated, .. } = &mut self.policy;
        let given = [validated.request_id(), validated.requested_by()];
        let is_on_policy = [REQUEST_ID, REQUESTED_BY].map(|name| meta.annotation(name)) == given;
        validated.set_names_are_checked(self.names_are_checked && is_on_policy);
    }

    fn add_annotated_revocations(&mut self) {
        let policy = &mut self.policy;
        add_revocations(&mut policy.validated, &policy.meta.annotations);
        let keyring = self.keyring.iter().flatten().find(|it| it.is_keyring() && has_request(&it.metadata));
        let Some(Object { metadata: Meta { annotations, .. }, .. }) = keyring else { return };
        add_revocations(&mut policy.validated, annotations);

        let (own, copy) = (
            &mut policy.validated,
            ValidatedSpec::of(&policy.meta.namespace, &policy.meta.name, annotations, &policy.spec),
        );
        let is_own_new =
            own.revoke_all().is_some_and(|(value, _)| policy.status.observed_revoke_all.as_ref() != Some(value));
        if !is_own_new {
            own.take_revoke_all_from(&copy);
        }
        own.take_requester_from(copy);
    }
}

pub(crate) fn has_request(keyring: &Meta) -> bool {
    keyring.annotations.keys().any(|name| name.starts_with(REVOCATION_PREFIX))
}

/// Removes the copy of a request from the key ring's Secret.
pub(crate) fn remove_request(keyring: &mut Meta) {
    if has_request(keyring) {
        let others = [REVOKE_ALL, REQUEST_ID, REQUESTED_BY, REASON];
        keyring.annotations.retain(|name, _| !name.starts_with(REVOCATION_PREFIX) && !others.contains(&name.as_str()));
    }
}

fn add_revocations(spec: &mut ValidatedSpec, annotations: &BTreeMap<String, String>) {
    for (name, value) in annotations.iter().filter(|(name, _)| name.starts_with(REVOCATION_PREFIX)) {
        let Ok(entries) = serde_json::from_str::<Vec<Revoke>>(value) else {
            let finding = Reason::UnknownKid.because(format!(
                "the annotation {name} is not a list like spec.revoke, so nothing was revoked for it; remove it, and \
                 run `keywheel revoke` again"
            ));
            if !spec.findings().contains(&finding) {
                spec.report(finding);
            }
            continue;
        };
        let listed: HashSet<String> = spec.revoke().iter().map(|(kid, _)| kid.clone()).collect();
        for entry in entries.iter().filter(|entry| !listed.contains(&entry.kid)) {
            spec.vouch_for(entry.kid.clone());
        }
        spec.add_revocations(entries.into_iter().map(|entry| (entry.kid, entry.at.map(|at| at.0.into()))));
    }
}
