//! A plan in the making. Each rule is a method of [`Planner`], in the module of its subject.

use keywheel_api::{
    HmacEncoding, KidFormat,
    reason::{Finding, Reason, stalled},
};
use keywheel_keys::{GeneratedKey, HMAC_KEY_BYTES, MIN_NEW_SECRET_BYTES, Material, SecretCodec};

use super::{delivery::CLOCK_TOLERANCE, flush::dated_kid, windows::Deferred};
use crate::{
    Inputs, Key, KeysNeeded, Origin, Plan, Record, Ring, UnixTime, ValidatedSpec, storage::history::Requester,
};

pub(crate) struct Planner<'a> {
    pub ring: Ring,
    pub inputs: Inputs<'a>,
    pub spec: &'a ValidatedSpec,
    pub now: UnixTime,
    /// The time that this machine's clock and the API server's have both reached. See [`UnixTime::agreed_with`].
    pub agreed_now: UnixTime,
    /// The first time, from `agreed_now` on, at which a window is open. It is absent if the windows are invalid.
    pub open_from: Option<UnixTime>,
    pub deferred: Deferred,
    pub findings: Vec<Finding>,
    /// Who made the requests that this plan sees for the first time.
    pub requester: Requester,
    /// Who asked for a rotation that this plan has seen and not carried out.
    pub unanswered_request: Option<Requester>,
    /// Who revoked the Current key, if this plan has destroyed it.
    pub signer_revoked_by: Option<Requester>,
    pub keys_needed: Option<KeysNeeded>,
    /// The key that signed when this plan began, or that it has imported. A new encoded secret gets its length.
    pub first_signer: Option<Key>,
    records: Vec<Record>,
    generated_keys_used: usize,
}

impl<'a> Planner<'a> {
    pub fn new(ring: Ring, inputs: Inputs<'a>) -> Self {
        let agreed_now = UnixTime::from(inputs.now).agreed_with(inputs.delivery.server_now);
        Self {
            first_signer: ring.current.clone(),
            ring,
            inputs,
            spec: inputs.spec,
            now: inputs.now.into(),
            agreed_now,
            open_from: inputs.spec.open_from(agreed_now),
            deferred: Deferred::default(),
            findings: inputs.spec.findings.clone(),
            requester: Requester::default(),
            unanswered_request: None,
            signer_revoked_by: None,
            keys_needed: None,
            records: Vec::new(),
            generated_keys_used: 0,
        }
    }

    pub fn is_clock_ahead(&self) -> bool {
        self.agreed_now + CLOCK_TOLERANCE < self.now
    }

    /// Adds a line to the audit trail.
    pub fn record(&mut self, action: Reason, kid: Option<&str>, requester: Requester) {
        self.records.push(requester.record(self.now, action, kid));
    }

    /// The kids that `action` has happened to in this plan.
    pub fn recorded(&self, action: Reason) -> impl Iterator<Item = &String> {
        self.records.iter().filter(move |record| record.action == action).filter_map(|record| record.kid.as_ref())
    }

    pub fn is_stalled(&self) -> bool {
        stalled(&self.findings)
    }

    /// Whether ordinary staging and promotion are stopped, because the policy is suspended or Stalled.
    pub fn is_paused(&self) -> bool {
        self.spec.suspend || self.is_stalled()
    }

    pub fn next_serial(&mut self) -> u64 {
        self.ring.serial += 1;
        self.ring.serial
    }

    /// Returns `count` new keys. If there are too few generated keys, it returns none, and notes how many are needed.
    pub fn new_keys(&mut self, count: usize, urgent: bool) -> Vec<Key> {
        let (kind, length) = (self.ring.settings.kind, self.length_of_new_secret());
        let parts_per_key = length.map_or(1, |length| length.div_ceil(HMAC_KEY_BYTES));
        let total = self.generated_keys_used + count * parts_per_key;
        let available: Vec<_> = self.inputs.generated_keys.iter().filter(|key| key.kind == kind).collect();
        let Some(unused) = available.get(self.generated_keys_used..total) else {
            self.keys_needed.get_or_insert(KeysNeeded { kind, count: total, urgent });
            return Vec::new();
        };
        self.generated_keys_used = total;
        let (format, encoding) = (self.ring.settings.kid_format, self.ring.settings.hmac_encoding);
        let to_key = |parts: &[&GeneratedKey]| {
            let GeneratedKey { material, suffix, is_sample, transit, .. } = parts[0];
            let kid = match format != KidFormat::Dated && *is_sample {
                true => format!("{format:?}-{suffix}"),
                false => material.derived_kid(format).unwrap_or_else(|| dated_kid(self.now, suffix)),
            };
            let material = match length {
                Some(length) => Material::secret_from(parts.iter().map(|part| &part.material), length),
                None => material.generated_for(encoding),
            };
            let key = Key::new(kid, kind.algorithm, material, self.next_serial(), self.now);
            Key { transit: transit.clone(), ..key.encoded(encoding) }
        };
        unused.chunks(parts_per_key).map(to_key).collect()
    }

    /// An app that decodes its secret may take no other length than the one that it has, so that length is handed on
    /// from key to key. A new algorithm has its own.
    fn length_of_new_secret(&self) -> Option<usize> {
        let (signer, settings) = (self.first_signer.as_ref()?, &self.ring.settings);
        if settings.hmac_encoding == HmacEncoding::Text || signer.algorithm != settings.kind.algorithm {
            return None;
        }
        let Material::Hmac(secret) = &*signer.material else { return None };
        let length = match signer.encoding {
            // The app was decoding this text before `hmacEncoding` said so.
            HmacEncoding::Text if signer.imported => {
                settings.hmac_encoding.decode_entry(secret.expose()).ok()?.expose().len()
            }
            HmacEncoding::Text => return None,
            _ => secret.expose().len(),
        };
        Some(length.max(MIN_NEW_SECRET_BYTES))
    }

    pub fn new_key(&mut self, urgent: bool) -> Option<Key> {
        self.new_keys(1, urgent).pop()
    }

    pub fn finish(mut self) -> Plan {
        self.record_unanswered_request();
        self.report_problems();
        let upcoming = self.upcoming();
        let could_rename = self.inputs.delivery.complete
            && self.may_rename()
            && self.ring.new_names.iter().any(|name| self.name_is_ready(name));
        let needs_pods = !self.inputs.delivery.pods_known
            && (self.promotion_needs_pods() || could_rename || self.retention_needs_pods());
        self.ring.forget_replaced_entries();
        self.ring.append_history(&self.records);
        let Self { ring, records, findings, keys_needed, .. } = self;
        Plan { ring: Some(ring), records, findings, keys_needed, needs_pods, upcoming }
    }

    /// Reports what is wrong with the planned ring that no rule can mend.
    fn report_problems(&mut self) {
        if self.ring.current.is_none() {
            let message = match self.ring.settings.kind.store.is_secret() {
                _ if self.spec.is_replica => {
                    "the signing key has gone, and the owner has sent no other; see its status"
                }
                true => "the signing key was revoked and has no successor; put a new key in spec.import.current",
                false => "the signing key has gone, and Vault has yet to make its successor; see that Vault answers",
            };
            self.findings.insert(0, Reason::NoSigningKey.because(message));
        }
        if self.spec.imports && !self.spec.follows && self.ring.origin == Origin::Generated {
            self.findings.push(Reason::ImportIgnored.because(
                "spec.import is read only when the key ring is created, and this one has keys of its own; remove \
                 spec.import, or delete the key ring and the policy's entries in its Secret to start again",
            ));
        }
        if self.is_clock_ahead() {
            self.findings.push(Reason::ClockAhead.because(
                "this machine's clock is over 5 minutes ahead of the API server's, and keys expire and finish propagating \
                 only when both clocks agree; correct the one that is wrong",
            ));
        }
        self.report_too_few_slots();
        self.report_long_hold();
        self.report_blocked_flush();
        // The ring's times are left as they are. Moving them back would cut retention short if it is this machine's
        // clock that is wrong.
        if self.ring.rotated_at > self.now + CLOCK_TOLERANCE {
            self.findings.push(Reason::ClockBehind.because(format!(
                "the last rotation, at {}, is in this machine's future; correct its clock, or if the ring's time is \
                 the wrong one, force a rotation",
                self.ring.rotated_at
            )));
        }
    }
}
