//! The escrow: the ring, encrypted to the recipients of `spec.escrow`, in a ConfigMap.
//!
//! The operator cannot decrypt it, and each encryption gives other bytes. So an annotation has a digest of what went in and
//! what came out, and the escrow is written again only if that no longer fits. The annotation also has digests of the kids
//! that sign now and next. An escrow with a kid that the ring has never had may be the last copy of lost keys, and is not
//! overwritten.

use keywheel_api::{
    names::{annotation, entry},
    reason::{Finding, Reason},
    recipients::Recipients,
};
use keywheel_keys::{SecretBytes, digest};
use keywheel_ring::{Retirement, Ring};

use crate::{Observed, Output, Role, State};
use crate::{render::Entries, resource::Policy};

fn kid_digest(kid: &str) -> String {
    digest([kid.as_bytes()])
}

/// The annotation for an escrow that has `ring` in it, as the bytes `sealed`.
pub(crate) fn escrow_annotation(policy: &Policy, ring: &Ring, sealed: &SecretBytes) -> String {
    let keys = ring.accepted().map(|(state, key)| {
        // Deadlines are left out, because a restore can work them out. It cannot know when a hold ended, so the escrow is
        // written again when one begins or ends.
        format!("{state} {} {} {}", key.kid(), key.can_sign(), key.retirement().is_some_and(Retirement::is_held))
    });
    let revocations = ring.revocations().iter().map(|revocation| format!("{} {}", revocation.kid, revocation.at));
    let mut recipients: Vec<String> = policy.spec.escrow.iter().flat_map(|it| it.recipients.clone()).collect();
    recipients.sort_unstable();
    let identity = ring.identity().into_iter().map(|identity| identity.id.clone());
    let contents: Vec<String> = keys.chain(revocations).chain(recipients).chain(identity).collect();
    let contents = digest(contents.iter().map(String::as_bytes).chain([sealed.expose()]));
    let signers = ring.current().into_iter().chain(ring.next()).map(|key| kid_digest(key.kid()));
    [contents].into_iter().chain(signers).collect::<Vec<_>>().join(" ")
}

impl Output {
    /// The entries that an escrow of `ring` should have. They are absent if it must be left as it is.
    pub(crate) fn escrow_entries(&self, policy: &Policy, ring: &Ring) -> Option<Entries> {
        let escrow = policy.spec.escrow.as_ref()?;
        let is_present =
            |sealed: &SecretBytes| self.escrow_annotation() == Some(&escrow_annotation(policy, ring, sealed));
        let sealed = match self.entry(entry::ESCROW).filter(is_present) {
            Some(sealed) => sealed,
            None if self.has_unknown_escrow(ring) => return None,
            None => Recipients::of(escrow).ok()?.encrypt(ring.to_json().expose())?.into(),
        };
        Some(Entries::from([(entry::ESCROW.into(), sealed)]))
    }

    fn escrow_annotation(&self) -> Option<&str> {
        self.object.as_ref()?.metadata.annotation(annotation::ESCROW)
    }

    fn has_unknown_escrow(&self, ring: &Ring) -> bool {
        if self.entry(entry::ESCROW).is_none_or(|sealed| sealed.expose().is_empty()) {
            return false;
        }
        let Some(annotation) = self.escrow_annotation() else { return !self.is_stamped_by(ring) };
        let known = || {
            let past = ring.history().iter().flat_map(|record| &record.kid);
            ring.all_kids().map(|(kid, _)| kid).chain(ring.revocations().iter().map(|it| &it.kid)).chain(past)
        };
        !annotation.split(' ').skip(1).all(|signer| known().any(|kid| kid_digest(kid) == signer))
    }
}

impl Observed {
    fn escrow(&self) -> Option<&Output> {
        self.outputs.others.iter().find(|output| output.role == Role::Escrow)
    }

    pub(crate) fn escrow_is_behind(&self, state: &State) -> bool {
        self.escrow().is_some_and(|escrow| !escrow.is_up_to_date(&state.rendered))
    }

    pub(crate) fn escrow_finding(&self, ring: &Ring) -> Option<Finding> {
        let escrow = self.escrow().filter(|escrow| escrow.prepared.is_none() && escrow.has_unknown_escrow(ring))?;
        let (name, policy, namespace) = (escrow.id.name(), self.policy.id.name(), self.policy.id.namespace());
        Some(Reason::EscrowConflict.because(format!(
            "{escrow} has keys that the key ring lacks, so it is not overwritten, and rotation waits. To give them up, \
            delete it. Whoever can write it may have put keys of their own there, so the next command lists those that the \
            policy has never had, and asks before it takes them. To bring them back, run: kubectl get configmap {name} -n {namespace} -o \
            jsonpath='{{.data.keyring\\.age}}' | age -d -i KEY | keywheel restore {policy} -n {namespace} -f -"
        )))
    }

    /// The ring that `keywheel restore` has left beside the policy's own. The command has checked it, so one that cannot be
    /// read was put there in some other way, and is ignored.
    pub(crate) fn restored_ring(&self) -> Option<Ring> {
        let mut ring = Ring::from_json(self.keyring()?.entry(entry::RESTORE)?.expose()).ok()?;
        ring.confirm_estimates();
        Some(ring)
    }
}
