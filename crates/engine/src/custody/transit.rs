//! Keys that are made and kept in Transit.
//!
//! The ring's Secret lists the name of every Transit key that the policy may have. A name is stored there before its key is
//! made, and is removed only once its key has been deleted. So a crash at any point leaks no key. The list is written
//! together with the ring, so no key that the ring has taken is ever offered a second time.

use std::collections::BTreeSet;

use keywheel_api::{
    names::{entry, is_transit_name},
    reason::{Reason, clip},
    shell::revoke_command,
};
use keywheel_keys::digest;
use keywheel_ring::{Ring, ValidatedSpec};
use serde::{Deserialize, Serialize};

use crate::{Observed, Outcome};
use crate::{render::shows_private_key, resource::Object};

/// What the caller knows of Vault, as far as this policy goes.
#[derive(Clone, Default, PartialEq)]
pub struct TransitHealth {
    /// The caller has not been told of any Vault.
    pub is_unconfigured: bool,
    /// Why the last request failed, in words that are safe to show.
    pub failure: Option<String>,
    /// The names that Vault has been found to have no key for.
    pub missing: BTreeSet<String>,
}

/// The entry `transit.json`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TransitNames {
    /// The names that no key of the ring has had yet. Vault may or may not have a key for each.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub reserved: BTreeSet<String>,
    /// The other names. Each is deleted once the ring no longer needs it.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub used: BTreeSet<String>,
}

impl TransitNames {
    pub fn is_empty(&self) -> bool {
        self.reserved.is_empty() && self.used.is_empty()
    }

    pub fn mark_used(&mut self, names: impl IntoIterator<Item = String>) {
        self.used.extend(names);
        self.reserved.retain(|name| !self.used.contains(name));
    }

    pub fn write_to(&self, keyring: &mut Object) {
        if self.is_empty() {
            return keyring.remove_entry(entry::TRANSIT_NAMES);
        }
        keyring.set_entry(entry::TRANSIT_NAMES, &serde_json::to_vec(self).expect("it has only strings in it").into());
    }
}

impl Observed {
    /// The stored names, without any that is not this policy's.
    pub(crate) fn transit_names(&self) -> TransitNames {
        let bytes = self.keyring().and_then(|keyring| keyring.entry(entry::TRANSIT_NAMES));
        let mut names: TransitNames = bytes.and_then(|it| serde_json::from_slice(it.expose()).ok()).unwrap_or_default();
        for list in [&mut names.reserved, &mut names.used] {
            list.retain(|name| is_transit_name(self.policy.validated.transit_prefix(), name));
        }
        // Another installation may yet make a key under a name that it has reserved.
        names.mark_used(names.reserved.clone().into_iter().filter(|name| !self.installation.has_marked(name)));
        names
    }

    /// The names to store beside `ring`. One that `was_rebuilt` may be from a backup, and so may the names that are stored
    /// as reserved, whose keys could since have been used and revoked.
    pub(crate) fn transit_names_with(&self, ring: &Ring, was_rebuilt: bool) -> TransitNames {
        let (mut names, prefix) = (self.transit_names(), self.policy.validated.transit_prefix());
        names.mark_used(ring.transit_names().into_iter().filter(|name| is_transit_name(prefix, name)).cloned());
        if was_rebuilt || ring.settings().kind.store.is_secret() {
            names.mark_used(names.reserved.clone());
        }
        names
    }

    /// A name that no key has had.
    pub(crate) fn new_transit_name(&self, names: &TransitNames) -> String {
        let version = self.keyring().map_or("", |keyring| &keyring.metadata.resource_version);
        let parts = [self.new_ring_id.as_str(), version].into_iter().chain(names.reserved.iter().map(String::as_str));
        let (prefix, mark) = (self.policy.validated.transit_prefix(), self.installation.mark());
        format!("{prefix}{}{mark}", digest(parts.map(str::as_bytes)))
    }

    /// The stored names that the stored `ring` no longer needs. An output that is in conflict with the ring may sign with
    /// one, which then stays until it is revoked.
    pub(crate) fn unneeded_transit_names(&self, ring: &Ring) -> Vec<String> {
        let stored = self.transit_names().used;
        if stored.is_empty() {
            return Vec::new();
        }
        let needed = ring.transit_names();
        let still_signs = |name: &String| {
            let shows_it = |it: &&crate::Output| it.entry(entry::CURRENT_TRANSIT) == Some(name.as_str().into());
            let mut kids = self.outputs.awaited().filter(shows_it).filter_map(crate::Output::signing_kid);
            kids.any(|kid| !ring.knows(&kid))
        };
        stored.into_iter().filter(|name| !needed.contains(name) && !still_signs(name)).collect()
    }

    /// Adds what is wrong with Transit to `spec`, and takes out of it what Transit cannot give.
    pub(crate) fn check_transit(&self, ring: Option<&Ring>, spec: &mut ValidatedSpec) {
        let is_wanted = spec.settings().is_some_and(|settings| !settings.kind.store.is_secret());
        if !is_wanted && !ring.is_some_and(Ring::uses_transit) && self.transit_names().is_empty() {
            return;
        }
        let signs_there = ring.and_then(|ring| ring.current()).is_some_and(|key| key.transit().is_some());
        for (name, _) in
            spec.templates().clone().iter().filter(|(_, text)| (is_wanted || signs_there) && shows_private_key(text))
        {
            if is_wanted {
                spec.refuse_settings();
                spec.report(Reason::InvalidTemplate.because(format!(
                    "spec.secret.templates[{:?}]: it shows the private key, which never leaves Transit; use current.pub or \
                    current.transit, or keyStore: Secret",
                    clip(name, 253)
                )));
            }
            // On the way back from Transit, such a template waits for the first key that it can show.
            if signs_there && let Some(ring) = ring {
                spec.hold_back_template(name, ring);
            }
        }
        self.report_vault(ring, spec, is_wanted);
    }

    fn report_vault(&self, ring: Option<&Ring>, spec: &mut ValidatedSpec, is_wanted: bool) {
        let TransitHealth { is_unconfigured, failure, missing } = &self.transit;
        let fix = "have its administrator set --transit-addr, which is the chart's transit.address";
        if *is_unconfigured && is_wanted {
            spec.refuse_settings();
            spec.report(
                Reason::TransitNotConfigured.because(format!("spec.keyStore: the operator has no Vault; {fix}")),
            );
        } else if *is_unconfigured {
            let message = format!("the operator has no Vault, so it cannot delete the policy's Transit keys; {fix}");
            spec.report(Reason::TransitUnavailable.because(message));
        }
        spec.report_all(failure.iter().map(|why| {
            Reason::TransitUnavailable.because(format!("{why}. Until then no Transit key is made or deleted"))
        }));
        let signers = ring.into_iter().flat_map(|ring| ring.current().into_iter().chain(ring.next()));
        for (key, name) in signers.filter_map(|key| Some((key, key.transit().filter(|it| missing.contains(*it))?))) {
            let (policy, namespace) = (self.policy.id.name(), self.policy.id.namespace());
            let fix = match ring.is_some_and(|ring| ring.is_current_key(key)) {
                true => format!("keywheel rotate {policy} -n {namespace} --force"),
                false => revoke_command(namespace, policy, key.kid()),
            };
            spec.report(Reason::TransitKeyMissing.because(format!(
                "Vault has no key {name}, so nobody can sign with {}; restore it in Vault, or run: {fix}",
                key.kid()
            )));
        }
    }
}

impl Outcome {
    /// The names of the Transit keys that sign now or next, which the caller should check on from time to time. It is absent
    /// if the ring is not known.
    pub fn transit_signers(&self) -> Option<Vec<String>> {
        let ring = &self.result.as_ref().ok()?.state.as_ref()?.ring;
        let signers = ring.current().into_iter().chain(ring.next()).filter(|_| ring.replica().is_none());
        let names = signers.filter_map(|key| key.transit().map(str::to_owned));
        Some(names.filter(|name| is_transit_name(self.observed.policy.validated.transit_prefix(), name)).collect())
    }
}
