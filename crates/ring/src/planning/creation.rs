//! Makes a policy's first ring, from generated or imported keys.

use keywheel_api::reason::Reason;

use super::planner::Planner;
use crate::{
    Inputs, Origin, Plan, Ring, Settings, UnixTime,
    storage::{format::LATEST_VERSION, history::Requester},
};

pub(crate) fn create(inputs: Inputs) -> Plan {
    let Inputs { spec, imported, had_keys, .. } = inputs;
    // A policy that imports must not get generated keys just because its source cannot be read yet.
    let Some(settings) = spec.settings.filter(|_| spec.imports == imported.is_some()) else {
        return Plan { findings: spec.findings.clone(), ..Plan::default() };
    };
    let takes_keys = inputs.resolution.is_some_and(|resolution| !resolution.keys.is_empty());
    let origin = match (had_keys && !takes_keys, imported) {
        (true, _) => Origin::Replacement,
        (false, Some(_)) => Origin::Imported,
        (false, None) => Origin::Generated,
    };
    let mut planner = Planner::new(Ring::empty(settings, origin, inputs.now.into()), inputs);
    planner.ring.handled.mark_all_handled(spec);
    if let Some(imported) = imported {
        planner.import(imported);
    }
    planner.hold_imports_until_resumed();
    planner.resolve_conflicts();
    if planner.ring.current.is_none() && !spec.follows {
        planner.generate_first_keys();
    }
    let Some(kid) = planner.ring.current_kid() else {
        return Plan { findings: planner.findings, keys_needed: planner.keys_needed, ..Plan::default() };
    };
    if origin == Origin::Replacement {
        planner.record(Reason::KeysLost, Some(&kid), Requester::cause("the key ring and its Secret were both deleted"));
    }
    if let Some(imported) = imported {
        planner.adopt_entries(imported);
    }
    planner.record_revocations();
    planner.stage();
    planner.defer_expiries(&Default::default());
    planner.finish()
}

impl Planner<'_> {
    /// Makes a Current key, and a Next key too if there is room.
    fn generate_first_keys(&mut self) {
        let count = if self.ring.accepted_count() + 2 <= self.ring.settings.max_keys { 2 } else { 1 };
        let mut keys = self.new_keys(count, false);
        for key in &mut keys {
            // These keys are in the first Secret that any consumer sees, so they need no time to propagate. That is not
            // so after an import, when consumers already run with the imported keys alone.
            key.delivered_at = (self.inputs.imported.is_none() && self.ring.retired.is_empty()).then_some(UnixTime(0));
            self.record(Reason::KeysCreated, Some(&key.kid), Requester::default());
        }
        let mut keys = keys.into_iter();
        self.ring.current = keys.next().map(|key| self.activated(key));
        self.ring.next = keys.next();
    }
}

impl Ring {
    pub(crate) fn empty(settings: Settings, origin: Origin, now: UnixTime) -> Self {
        Self {
            version: LATEST_VERSION,
            identity: None,
            revision: 0,
            created_at: now,
            rotated_at: now,
            changed_at: None,
            estimate_revision: None,
            origin,
            settings,
            current: None,
            next: None,
            new_names: Vec::new(),
            retired: Vec::new(),
            expired: Vec::new(),
            former_kids: Vec::new(),
            flush: None,
            serial: 0,
            revocations: Vec::new(),
            handled: Default::default(),
            pending: None,
            next_is_owed: false,
            replica: None,
            templates: Default::default(),
            adopted: Default::default(),
            kept: Default::default(),
            workloads: Default::default(),
            copies: Default::default(),
            replica_placeholders: Default::default(),
            conflicts: Default::default(),
            gaps: Vec::new(),
            former_entries: Default::default(),
            put_back: None,
            claims: None,
            history: Vec::new(),
        }
    }
}
