//! A ring that follows the ring of a policy in another cluster, which is its owner.
//!
//! A replica makes no keys. It takes them from the owner's [snapshot](crate::storage::snapshot), and keeps its own record of when
//! each reached its own outputs and pods. So it can go on when it is cut off, and can become the owner at any time.
//!
//! It never drops a key only because a snapshot lacks it: the owner may be a new one, or restored from a backup. Such a key
//! stays until its own deadline. Nor does any snapshot bring back a key that this ring knows to be revoked.

use std::collections::BTreeSet;

use keywheel_api::{Duration, KeyState, reason::Reason};
use serde::{Deserialize, Serialize};

use super::planner::Planner;
use crate::{Inputs, Key, Origin, Plan, Retirement, Ring, Settings, ValidatedSpec, storage::history::Requester};

const CAUSE: &str = "as in the owner's key ring";

/// What a replica last learnt from its owner.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Replica {
    /// The id of the owner's ring. It is empty until that has been seen.
    pub owner: String,
    /// The kid that the owner signs with.
    pub signer: Option<String>,
    /// The kids that the owner accepts.
    pub kids: BTreeSet<String>,
    /// Those of them whose retention has not started, since some region may still sign with them.
    pub held: BTreeSet<String>,
    /// The last version of its own published ConfigMap that had a stranger's key. Only the owner can flush for that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tainted: Option<String>,
}

impl Replica {
    fn of(owner: &Ring) -> Self {
        let kids = |keep: fn(&Key) -> bool| owner.accepted().filter(move |it| keep(it.1)).map(|it| it.1.kid.clone());
        Self {
            owner: owner.identity.as_ref().map(|identity| identity.id.clone()).unwrap_or_default(),
            signer: owner.current_kid(),
            kids: kids(|_| true).collect(),
            held: kids(|key| !key.retirement.is_some_and(Retirement::is_confirmed)).collect(),
            tainted: None,
        }
    }
}

impl Ring {
    /// Whether it is a replica that signs with the same kid as its owner.
    pub fn is_in_step(&self) -> bool {
        self.replica.as_ref().is_some_and(|it| it.signer.as_ref() == self.current.as_ref().map(|key| &key.kid))
    }
}

/// The plan for a policy with `spec.replicaOf`.
pub(crate) fn replicate(ring: Option<Ring>, inputs: Inputs) -> Plan {
    let is_new = ring.is_none();
    let first = || Some(Ring::empty(inputs.owner?.settings, Origin::Imported, inputs.now.into()));
    let Some(mut ring) = ring.or_else(first) else {
        return Plan { findings: inputs.spec.findings.clone(), ..Plan::default() };
    };
    let spec = without_requests(inputs, &ring);
    ring.handled.mark_all_handled(inputs.spec);
    // An owner that has just become a replica holds what it held, until its own owner says otherwise.
    let before = ring.replica.take().unwrap_or_else(|| Replica { owner: String::new(), ..Replica::of(&ring) });
    let tainted = inputs.delivery.tainted_version.clone().or(before.tainted.clone());
    let replica = Replica { tainted, ..inputs.owner.map_or_else(|| before.clone(), Replica::of) };
    (ring.pending, ring.flush, ring.next_is_owed) = (None, None, false);

    let mut delivery = inputs.delivery.clone();
    delivery.signing_kids.extend(replica.held.iter().cloned());
    let mut planner = Planner::new(ring, Inputs { spec: &spec, delivery: &delivery, ..inputs });
    let is_same_owner = before.owner == replica.owner;
    let was_in_step = is_same_owner && before.signer == planner.ring.current_kid();
    if let Some(owner) = inputs.owner {
        let private_keys = inputs.spec.settings.unwrap_or(planner.ring.settings).private_keys;
        planner.ring.settings = Settings { private_keys, ..owner.settings };
        planner.take_clocks(owner, |kid| before.held.contains(kid) && !inputs.delivery.signing_kids.contains(kid));
        planner.take_revocations_of(owner);
    }
    planner.record_delivery();
    planner.record_revocations();
    planner.destroy_revoked();
    if let Some(owner) = inputs.owner {
        planner.drop_removed_keys(owner, is_same_owner);
        planner.add_keys(owner, is_new);
    }
    let waits_until = planner.follow_signer(&replica, was_in_step);
    planner.ring.replica = Some(replica);
    if let Some(owner) = inputs.owner {
        planner.arrange_like(owner, is_new);
    }
    planner.expire();
    planner.sweep();
    planner.prune_former_kids();
    planner.report_ignored_revocations(inputs.spec);
    let mut plan = planner.finish();
    plan.upcoming.wake_by(waits_until);
    plan.ring.take_if(|ring| is_new && ring.current.is_none());
    plan
}

/// The spec without all that a replica leaves to its owner, and with the owner's revocations as if they were listed in it.
fn without_requests(inputs: Inputs, ring: &Ring) -> ValidatedSpec {
    // A revocation that came in the same edit as `replicaOf` was still made of an owner.
    let own = inputs.spec.revoke.iter().filter(|_| ring.replica.is_none() && ring.revision > 0).cloned();
    let theirs = inputs.owner.iter().flat_map(|owner| owner.revocations()).map(|it| (it.kid.clone(), Some(it.at)));
    let revoke: Vec<_> = own.chain(theirs).collect();
    ValidatedSpec {
        annotated_kids: revoke.iter().map(|(kid, _)| kid.clone()).collect(),
        revoke,
        schedule: None,
        windows: None,
        suspend: false,
        pin: None,
        flush_caches: Some(false),
        ..inputs.spec.clone()
    }
}

impl Planner<'_> {
    /// Gives each key the deadline that it has in the owner's ring, unless it has signed here for longer.
    /// `was_held_for_owner` says that nothing but the owner has kept its retention from starting.
    fn take_clocks(&mut self, owner: &Ring, was_held_for_owner: impl Fn(&String) -> bool) {
        for key in self.ring.keys_mut().filter(|key| key.expired_at.is_none()) {
            let Some((_, theirs)) = owner.find(&key.kid).filter(|(_, theirs)| is_same(key, theirs)) else { continue };
            key.complete_from(theirs);
            key.longest_ttl = key.longest_ttl.max(theirs.longest_ttl);
            key.longest_delay = key.longest_delay.max(theirs.longest_delay);
            key.waits_until = theirs.waits_until.filter(|_| key.retirement.is_some());
            key.retirement = match (key.retirement, theirs.retirement) {
                (Some(Retirement::Confirmed { at }), Some(Retirement::Confirmed { at: there })) => {
                    Some(Retirement::Confirmed { at: at.max(there) })
                }
                (Some(_), confirmed @ Some(Retirement::Confirmed { .. })) if was_held_for_owner(&key.kid) => confirmed,
                (Some(_), awaiting @ Some(Retirement::AwaitingResume { .. })) => awaiting,
                (Some(Retirement::AwaitingResume { .. }), _) => Some(Retirement::Held { since: self.now }),
                (own, _) => own,
            };
        }
    }

    /// Drops each key that the owner is known to have let go, and each that has yet to sign and that it does not have.
    fn drop_removed_keys(&mut self, owner: &Ring, is_same_owner: bool) {
        let is_removed = |key: &mut Key| match owner.find(&key.kid) {
            // One kid cannot stand for two keys, and the other regions have the owner's.
            Some((_, theirs)) => !is_same(key, theirs),
            None => key.activated_at.is_none() && key.retirement.is_none() || is_same_owner && owner.has_seen(&key.kid),
        };
        let ring = &mut self.ring;
        let mut removed: Vec<Key> = ring.current.take_if(is_removed).into_iter().collect();
        removed.extend(ring.next.take_if(is_removed));
        removed.extend(ring.new_names.extract_if(.., is_removed).chain(ring.retired.extract_if(.., is_removed)));
        for key in removed {
            if self.ring.keys().any(|(_, other)| other.serial == key.serial) {
                self.drop_kid(key, CAUSE);
            } else {
                let has_signed = key.activated_at.is_some() || key.retirement.is_some();
                let action = if has_signed { Reason::KeyExpired } else { Reason::KeyPruned };
                self.record(action, Some(&key.kid), Requester::cause(CAUSE));
            }
        }
    }

    /// Adds the owner's keys that this ring lacks, all as Retired ones. A ring that `is_new` has no pods from before.
    fn add_keys(&mut self, owner: &Ring, is_new: bool) {
        for (state, theirs) in owner.accepted() {
            let has_expired = theirs.has_expired_by(self.agreed_now, &owner.settings);
            if has_expired || self.ring.accepts(&theirs.kid) || self.is_revoked_in(owner, theirs) {
                continue;
            }
            let known = self.ring.find_by_material(&theirs.material).map(|(_, own)| own.serial);
            let action = match (state, known) {
                (KeyState::Next, Some(_)) => Reason::KidStaged,
                (KeyState::Next, None) => Reason::KeyStaged,
                _ => Reason::KeyImported,
            };
            let serial = known.unwrap_or_else(|| self.next_serial());
            self.ring.expired.retain(|own| own.serial != serial && own.kid != theirs.kid);
            self.ring.former_kids.retain(|(kid, _)| *kid != theirs.kid);
            let mut key = Key { serial, held_since: None, ..theirs.clone() };
            if !is_new {
                // What a pod holds is worked out from these times, so they must be this cluster's.
                (key.created_at, key.activated_at) = (self.now, None);
                key.imported |= state != KeyState::Next;
            }
            if !theirs.retirement.is_some_and(Retirement::is_confirmed) {
                key.retirement = Some(Retirement::Held { since: self.now });
            }
            self.record(action, Some(&key.kid), Requester::cause(CAUSE));
            self.ring.retired.push(key);
        }
    }

    /// Signs with the owner's key. A ring that `was_in_step` does so at once, since the owner has waited for it or has been
    /// told not to. Any other first gives its own consumers time to see the key, and this returns when that ends.
    fn follow_signer(&mut self, replica: &Replica, was_in_step: bool) -> Option<crate::UnixTime> {
        let owners = replica.signer.as_ref().and_then(|kid| self.ring.find(kid));
        let owners = owners.filter(|(state, key)| *state != KeyState::Expired && key.can_sign()).map(|(_, key)| key);
        let is_urgent = self.must_replace_signer();
        // If the signing key has been revoked and the owner has yet to say what follows it, that is the Next key.
        let spare = || self.ring.next.as_ref().or_else(|| self.ring.retired.iter().find(|key| key.can_sign()));
        let key = owners.or_else(|| spare().filter(|_| self.ring.current.is_none()))?;
        if Some(&key.kid) == self.ring.current_kid().as_ref() {
            return None;
        }
        if !was_in_step && !is_urgent && !self.has_propagated(key) {
            return key.propagated_at(&self.ring.settings).map(|at| at.max(self.now + 1));
        }
        let action = if self.ring.is_current_key(key) { Reason::KeyRenamed } else { Reason::KeyRotated };
        let (kid, ring) = (key.kid.clone(), &mut self.ring);
        let is_it = |key: &mut Key| key.kid == kid;
        let key = ring.next.take_if(is_it).or_else(|| ring.new_names.extract_if(.., is_it).next());
        let key = key.or_else(|| ring.retired.extract_if(.., is_it).next())?;
        if self.ring.revision > 0 {
            self.record(action, Some(&kid), Requester::cause(CAUSE));
        }
        self.sign_with(key);
        self.ring.rotated_at = self.now;
        let serial = self.ring.current.as_ref()?.serial;
        let strays: Vec<Key> = self.ring.new_names.extract_if(.., |name| name.serial != serial).collect();
        let retirement = Some(Retirement::Held { since: self.now });
        self.ring.retired.extend(strays.into_iter().map(|name| Key { retirement, ..name }));
        None
    }

    /// Puts the keys that have yet to sign where the owner has them, and the Retired ones in its order.
    fn arrange_like(&mut self, owner: &Ring, is_new: bool) {
        let (ring, held) = (&mut self.ring, Some(Retirement::Held { since: self.now }));
        let is_next = |key: &Key| owner.next.as_ref().is_some_and(|next| next.kid == key.kid);
        ring.retired.extend(ring.next.take_if(|key| !is_next(key)).map(|key| Key { retirement: held, ..key }));
        let signer = ring.current.as_ref().map(|key| key.serial);
        let is_name = |key: &Key| Some(key.serial) == signer && owner.new_names.iter().any(|it| it.kid == key.kid);
        let waits = |key: &mut Key| key.activated_at.is_none() && key.can_sign() && (is_next(key) || is_name(key));
        for key in ring.retired.extract_if(.., waits).collect::<Vec<_>>() {
            let key = Key { retirement: None, held_since: None, waits_until: None, ..key };
            if is_next(&key) { ring.next = Some(key) } else { ring.new_names.push(key) }
        }
        ring.retired.sort_by_cached_key(|key| owner.accepted().position(|(_, theirs)| theirs.kid == key.kid));
        if ring.is_in_step() {
            // The schedule counts from here after a fail-over.
            ring.rotated_at = owner.rotated_at;
        }
        if let Some((own, theirs)) = ring.current.as_mut().zip(owner.current.as_ref()).filter(|_| is_new) {
            own.activated_at = theirs.activated_at;
        }
    }

    fn report_ignored_revocations(&mut self, spec: &ValidatedSpec) {
        let is_ignored = |kid: &&String| self.ring.accepts_key_named(kid) && self.ring.revoked_at(kid).is_none();
        if let Some(kid) = spec.revoke.iter().map(|(kid, _)| kid).find(is_ignored) {
            self.findings.push(Reason::RequestIgnored.because(format!(
                "spec.revoke: a replica takes no requests, so {kid} is still accepted; revoke it in the owner's cluster, \
                 or if that is lost, remove spec.replicaOf"
            )));
        }
    }

    /// Ends a fail-over, unless the spec would change the terms that the other regions and the live tokens rely on.
    /// Returns whether the spec's settings may be applied.
    pub fn take_over(&mut self) -> bool {
        let (Some(_), inherited) = (&self.ring.replica, self.ring.settings) else { return true };
        let Some(stated) = self.spec.settings else { return false };
        if (stated.kind, stated.ttl) == (inherited.kind, inherited.ttl) {
            self.ring.replica = None;
            return true;
        }
        let (kind, ttl) = (inherited.kind, Duration::from_seconds(inherited.ttl));
        let size = kind.bits.map(|bits| format!(", keySize: {bits}")).unwrap_or_default();
        let store = if kind.store.is_secret() { "" } else { ", keyStore: Transit" };
        self.findings.push(Reason::TermsDiffer.because(format!(
            "the policy has taken over its former owner's keys, and its spec states other terms or has the defaults; set \
             algorithm: {}{size}{store}, ttl: {ttl}. They can be changed afterwards",
            kind.algorithm
        )));
        false
    }
}

fn is_same(one: &Key, other: &Key) -> bool {
    one.algorithm == other.algorithm && one.material.public() == other.material.public()
}
