//! What the engine adds to a spec, or holds back from it, because of what it has found around the policy.

use keywheel_api::reason::Finding;
use keywheel_keys::KeyKind;

use crate::{Ring, UnixTime, ValidatedSpec};

impl ValidatedSpec {
    pub fn report(&mut self, finding: Finding) {
        self.findings.push(finding);
    }

    pub fn report_all(&mut self, findings: impl IntoIterator<Item = Finding>) {
        self.findings.extend(findings);
    }

    /// Puts `finding` before all others, so that it is the one that a condition shows.
    pub fn report_first(&mut self, finding: Finding) {
        self.findings.insert(0, finding);
    }

    /// Revokes these kids as if `spec.revoke` listed them.
    pub fn add_revocations(&mut self, revocations: impl IntoIterator<Item = (String, Option<UnixTime>)>) {
        self.revoke.extend(revocations);
    }

    /// Marks a revoked kid as one that no person typed, so that it is not reported if the ring has never had it.
    pub fn vouch_for(&mut self, kid: String) {
        self.annotated_kids.insert(kid);
    }

    /// Takes the revocation of every key from `copy`, if that has one.
    pub fn take_revoke_all_from(&mut self, copy: &Self) {
        if copy.revoke_all.is_some() {
            self.revoke_all.clone_from(&copy.revoke_all);
        }
    }

    /// Takes who asked, and why, from `copy`, unless the policy has a request of its own.
    pub fn take_requester_from(&mut self, copy: Self) {
        if self.request_id.is_none() {
            (self.request_id, self.requested_by, self.reason) = (copy.request_id, copy.requested_by, copy.reason);
        }
    }

    /// Refuses the spec's settings, so that the ring keeps those that it has.
    pub fn refuse_settings(&mut self) {
        self.settings = None;
    }

    /// Refuses the spec's kind of key, in favour of `kind`.
    pub fn keep_kind(&mut self, kind: KeyKind) {
        if let Some(settings) = &mut self.settings {
            settings.kind = kind;
        }
    }

    /// Puts the text that `ring` has of the template `name` in the place of the spec's. If it has none, the template waits.
    pub fn hold_back_template(&mut self, name: &str, ring: &Ring) {
        match ring.templates.get(name) {
            Some(last_good) => self.templates.insert(name.to_owned(), last_good.clone()),
            None => self.templates.remove(name),
        };
    }

    /// Holds back every template that is new or edited.
    pub fn hold_back_templates(&mut self, ring: &Ring) {
        let kept = ring.templates.iter().filter(|(name, _)| self.templates.contains_key(*name));
        self.templates = kept.map(|(name, text)| (name.clone(), text.clone())).collect();
    }

    /// Prepares the spec for a forecast, in which generated keys stand in for imported ones or an owner's. A pinned key is
    /// known only from a status. Where the forecast cannot follow or pin, suspending it has the same result.
    pub fn adapt_to_forecast(&mut self, has_status: bool) {
        self.suspend |= self.follows || (self.pin.is_some() && !has_status);
        self.pin.take_if(|_| !has_status);
        (self.imports, self.follows, self.is_replica) = (false, false, false);
    }

    /// Asks for a rotation, as the annotation with this value would.
    pub fn ask_for_rotation(&mut self, value: &str) {
        self.rotate = Some(value.to_owned());
    }
}
