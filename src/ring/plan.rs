//! The planner: the order in which the rules of a key's life apply.

use jiff::Timestamp;

use super::{
    Deliveries, Imported, Key, Origin, Record, Ring, Settings, UnixTime, Upcoming, ValidatedSpec,
    delivery::CLOCK_TOLERANCE, format::VERSION, history::Requester, requests::PendingRotation,
};
use crate::{
    api::{
        reason::{Finding, Reason, stalled},
        validate::messages,
    },
    jose::{GeneratedKey, KeyKind},
};

/// Everything that a plan depends on, besides the ring.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub spec: &'a ValidatedSpec,
    pub deliveries: &'a Deliveries,
    /// The keys that `spec.import` points to. Needed for a new ring, and for as long as they are followed.
    pub imported: Option<&'a Imported>,
    /// New keys for the plan to use if it needs any. None may have been in a plan that was sent to be stored.
    pub generated_keys: &'a [GeneratedKey],
    /// There is no ring, but signs that there was one.
    pub lost: bool,
    pub now: Timestamp,
}

#[derive(Clone, Debug)]
pub struct Plan {
    /// Absent if there was no ring and none can be made yet.
    pub ring: Option<Ring>,
    /// What happened, in order. The ring's history keeps only the last of them.
    pub records: Vec<Record>,
    pub findings: Vec<Finding>,
    /// The plan is sound as it stands, but would do more with more spares.
    pub keys_needed: Option<KeysNeeded>,
    pub upcoming: Upcoming,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeysNeeded {
    pub kind: KeyKind,
    /// How many spares in all.
    pub count: usize,
    /// A revocation or a forced rotation is waiting for it.
    pub urgent: bool,
}

pub fn plan(ring: Option<Ring>, inputs: Inputs) -> Plan {
    let Some(ring) = ring else { return create(inputs) };
    let mut planner = Planner::new(ring, inputs);
    planner.confirm_deliveries();
    planner.apply_settings();
    planner.note_requests();
    planner.note_revocations();
    planner.destroy_revoked();
    planner.expire();
    planner.drop_unfit_next();
    planner.follow();
    planner.choose_signer();
    planner.stage();
    planner.sweep();
    planner.finish()
}

fn create(inputs: Inputs) -> Plan {
    let nothing = |findings, keys_needed| Plan {
        ring: None,
        records: Vec::new(),
        findings,
        keys_needed,
        upcoming: Upcoming::default(),
    };
    let Inputs { spec, imported, lost, .. } = inputs;
    let Some(settings) = spec.settings.filter(|_| spec.imports == imported.is_some()) else {
        return nothing(spec.findings.clone(), None);
    };
    let origin = match (lost, imported) {
        (true, _) => Origin::Replacement,
        (false, Some(_)) => Origin::Imported,
        (false, None) => Origin::Generated,
    };
    let mut planner = Planner::new(Ring::empty(settings, origin, inputs.now.into()), inputs);
    planner.ring.handled.accept_all(spec);
    if let Some(imported) = imported {
        planner.import(imported);
    }
    if planner.ring.current.is_none() && !spec.follows {
        planner.generate_first_keys();
    }
    let Some(kid) = planner.ring.current.as_ref().map(|key| key.kid.clone()) else {
        return nothing(planner.findings, planner.keys_needed);
    };
    if lost {
        planner.record(Reason::KeysLost, Some(&kid), Requester::cause("the key ring and its Secret were both deleted"));
    }
    planner.note_revocations();
    planner.stage();
    planner.finish()
}

impl Ring {
    pub(super) fn empty(settings: Settings, origin: Origin, now: UnixTime) -> Self {
        Self {
            version: VERSION,
            revision: 0,
            created_at: now,
            rotated_at: now,
            changed_at: None,
            origin,
            settings,
            current: None,
            next: None,
            retired: Vec::new(),
            expired: Vec::new(),
            serial: 0,
            revocations: Vec::new(),
            handled: Default::default(),
            pending: None,
            templates: Default::default(),
            adopted: Default::default(),
            workloads: Default::default(),
            history: Vec::new(),
        }
    }
}

/// A plan in the making. Each rule is a method, in the module of its subject.
pub(super) struct Planner<'a> {
    pub ring: Ring,
    pub inputs: Inputs<'a>,
    pub spec: &'a ValidatedSpec,
    pub now: UnixTime,
    pub findings: Vec<Finding>,
    /// Who is behind the requests that this plan sees for the first time.
    pub requester: Requester,
    /// A rotation that this plan sees asked for, and has not carried out.
    pub requested: Option<Requester>,
    /// Who revoked the Current key, if this plan has destroyed it.
    pub signer_revoked_by: Option<Requester>,
    records: Vec<Record>,
    generated_keys_used: usize,
    keys_needed: Option<KeysNeeded>,
}

impl<'a> Planner<'a> {
    fn new(ring: Ring, inputs: Inputs<'a>) -> Self {
        Self {
            ring,
            inputs,
            spec: inputs.spec,
            now: inputs.now.into(),
            findings: inputs.spec.findings.clone(),
            requester: Requester::default(),
            requested: None,
            signer_revoked_by: None,
            records: Vec::new(),
            generated_keys_used: 0,
            keys_needed: None,
        }
    }

    pub fn record(&mut self, action: Reason, kid: Option<&str>, requester: Requester) {
        self.records.push(requester.record(self.now, action, kid));
    }

    pub fn is_stalled(&self) -> bool {
        stalled(&self.findings)
    }

    /// Whether ordinary staging and promotion are stopped.
    pub fn is_halted(&self) -> bool {
        self.spec.suspend || self.is_stalled()
    }

    pub fn next_serial(&mut self) -> u64 {
        self.ring.serial += 1;
        self.ring.serial
    }

    fn spare(&mut self, ahead: usize, urgent: bool) -> Option<&'a GeneratedKey> {
        let (kind, index) = (self.ring.settings.kind, self.generated_keys_used + ahead);
        let spare = self.inputs.generated_keys.iter().filter(|spare| spare.kind == kind).nth(index);
        if spare.is_none() {
            self.keys_needed.get_or_insert(KeysNeeded { kind, count: index + 1, urgent });
        }
        spare
    }

    /// A new key, or else a note that one is wanted.
    pub fn new_key(&mut self, urgent: bool) -> Option<Key> {
        let GeneratedKey { kind, material, suffix } = self.spare(0, urgent)?.clone();
        self.generated_keys_used += 1;
        let kid = format!("{}-{suffix}", self.inputs.now.strftime("%Y%m%d-%H%M%S"));
        Some(Key::new(kid, kind.algorithm, material, self.next_serial(), self.now))
    }

    fn generate_first_keys(&mut self) {
        let count = if self.ring.accepted_count() + 2 <= self.ring.settings.max_keys { 2 } else { 1 };
        if self.spare(count - 1, false).is_none() {
            return;
        }
        let mut keys = Vec::new();
        while keys.len() < count
            && let Some(mut key) = self.new_key(false)
        {
            // Unless something was imported, nobody holds a view without these keys, so they need no wait.
            key.delivered_at = self.inputs.imported.is_none().then_some(UnixTime(0));
            self.record(Reason::KeysCreated, Some(&key.kid), Requester::default());
            keys.push(key);
        }
        let mut keys = keys.into_iter();
        self.ring.current = keys.next().map(|key| self.activated(key));
        self.ring.next = keys.next();
    }

    fn apply_settings(&mut self) {
        let old = self.ring.settings;
        let mut new = self.spec.settings.unwrap_or(old);
        let crosses = |key: &Key| key.algorithm.is_hmac() != new.kind.algorithm.is_hmac();
        if new.is_two_key() && self.ring.current.as_ref().is_some_and(crosses) {
            self.findings
                .push(Reason::InvalidSpec.because(format!("spec.algorithm: {}", messages::TWO_KEYS_CHANGE_FAMILY)));
            new.kind = self.ring.current.as_ref().map_or(old.kind, Key::kind);
        }
        self.ring.settings = new;

        if new.kind != old.kind && !self.spec.follows {
            let migrate = self.ring.current.as_ref().is_some_and(|current| current.kind() != new.kind);
            self.ring.pending = PendingRotation::with_migration(self.ring.pending.take(), migrate, self.now);
        }
        // Two-key apps are only now starting to read the second slot.
        if let Some(next) = self.ring.next.as_mut().filter(|_| new.is_two_key() && !old.is_two_key()) {
            next.delivered_at = None;
        }
        // A lagging pod still signs with a key that was just retired.
        let now = self.now;
        let may_sign = |key: &&mut Key| key.retired_at(&new).is_none_or(|at| now <= at + new.propagation_delay);
        for key in self.ring.current.iter_mut().chain(&mut self.ring.retired).filter(may_sign) {
            key.longest_ttl = key.longest_ttl.max(new.ttl);
        }
    }

    fn finish(mut self) -> Plan {
        self.record_request();
        self.notice_oddities();
        let upcoming = self.upcoming();
        self.ring.remember(&self.records);
        Plan {
            ring: Some(self.ring),
            records: self.records,
            findings: self.findings,
            keys_needed: self.keys_needed,
            upcoming,
        }
    }

    fn notice_oddities(&mut self) {
        if self.ring.current.is_none() {
            let message = "the signing key was revoked and has no successor; put a new key in spec.import.current";
            self.findings.insert(0, Reason::NoSigningKey.because(message));
        }
        if self.spec.imports && !self.spec.follows && self.ring.origin == Origin::Generated {
            self.findings.push(Reason::ImportIgnored.because(
                "spec.import is read only when the key ring is created, and this one has keys of its own; remove \
                 spec.import, or delete the key ring and the policy's entries in its Secret to start again",
            ));
        }
        // Pulling the ring's times back instead would cut retention short if this clock is the wrong one.
        if self.ring.rotated_at > self.now + CLOCK_TOLERANCE {
            self.findings.push(Reason::ClockBehind.because(format!(
                "the last rotation, at {}, is in this machine's future; correct its clock, or if the ring's time is \
                 the wrong one, force a rotation",
                self.ring.rotated_at
            )));
        }
    }
}
