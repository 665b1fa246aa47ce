//! What a plan takes and gives, and the order in which the rules of a key's life apply.

use jiff::Timestamp;
use keywheel_api::reason::Finding;
use keywheel_keys::{GeneratedKey, KeyKind};

use super::{creation::create, planner::Planner, replica::replicate};
use crate::{Delivery, Imported, Record, Resolution, Ring, Upcoming, ValidatedSpec};

/// Everything that a plan depends on, besides the ring.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub spec: &'a ValidatedSpec,
    pub delivery: &'a Delivery,
    /// The keys that `spec.import` points to. They are needed for a new ring, and for as long as they are followed.
    pub imported: Option<&'a Imported>,
    /// New keys for the plan to use if it needs any. A key must not be offered again once a plan that used it has been
    /// sent to be stored, because even a write that reports a failure may have landed.
    pub generated_keys: &'a [GeneratedKey],
    /// A person's answer to a conflict, if there is a new one.
    pub resolution: Option<&'a Resolution>,
    /// A ring that `keywheel restore` has handed over, whose keys are to join this one's.
    pub restored: Option<&'a Ring>,
    /// For a replica, the snapshot of its owner's ring, if that can be read at present.
    pub owner: Option<&'a Ring>,
    /// Whether the policy has had keys before. If it has, a new ring replaces keys that were lost.
    pub had_keys: bool,
    pub now: Timestamp,
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// The ring to store. It is absent if there was no ring and none can be made yet.
    pub ring: Option<Ring>,
    /// What happened to the keys, in order. The ring's own history keeps only the most recent records.
    pub records: Vec<Record>,
    pub findings: Vec<Finding>,
    /// Set if the plan would do more with more generated keys. The plan is safe to store without them.
    pub keys_needed: Option<KeysNeeded>,
    /// The plan has left something undone because the pods have not been looked at.
    pub needs_pods: bool,
    pub upcoming: Upcoming,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeysNeeded {
    pub kind: KeyKind,
    /// How many keys of this kind the plan needs in all, including those that it was already given.
    pub count: usize,
    /// A revocation or a forced rotation is waiting for them.
    pub urgent: bool,
}

/// Applies every rule once, and returns the ring that should replace `ring`.
///
/// Keys are removed before any is promoted, so that a dead key never signs and its place is free for a new one.
pub fn plan(ring: Option<Ring>, inputs: Inputs) -> Plan {
    if inputs.spec.is_replica {
        return replicate(ring, inputs);
    }
    let Some(ring) = ring else { return create(inputs) };
    let mut planner = Planner::new(ring, inputs);
    let had_retired_keys = planner.ring.retired_keys().next().is_some();
    let published = planner.published_deadlines();
    planner.hold_imports_until_resumed();
    planner.record_delivery();
    if planner.take_over() {
        planner.apply_settings();
    }
    planner.merge();
    planner.disown_foreign_keys();
    planner.record_requests();
    planner.record_revocations();
    planner.resolve_conflicts();
    planner.destroy_revoked();
    planner.flush_strangers();
    planner.defer_expiries(&published);
    planner.expire();
    planner.restart_wait_for_second_slot(had_retired_keys);
    planner.drop_outdated_next();
    planner.follow();
    planner.choose_signer();
    planner.rename();
    planner.stage();
    planner.stage_name();
    // The keys that have retired or come back in this plan need their deadlines too.
    planner.defer_expiries(&published);
    planner.sweep();
    planner.prune_former_kids();
    planner.finish()
}
