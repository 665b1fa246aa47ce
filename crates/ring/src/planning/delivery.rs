//! Starts a key's clocks when a change is delivered, rather than when it is decided.
//!
//! A key has two clocks. Its propagation starts once every consumer can see the key, and its retention starts once no
//! consumer signs with it any more.

use std::collections::BTreeSet;

use jiff::SignedDuration;

use super::planner::Planner;
use crate::{Key, Retirement, Ring, Shortage, Slots, UnixTime};

/// Two clocks that differ by more seconds than this are not just skewed: one of them is wrong.
pub(crate) const CLOCK_TOLERANCE: u32 = 300;

/// How far the stored ring has reached its consumers.
#[derive(Clone, Debug, Default)]
pub struct Delivery {
    /// Every output has what the ring renders to, and every restarted workload runs with it.
    pub complete: bool,
    /// The same, leaving out all that gets only the public keys. Such a consumer signs nothing, so it can hold no key.
    pub reached_signers: bool,
    /// When the delivery became complete, if that is known to be earlier than now.
    pub completed_at: Option<UnixTime>,
    /// When the API server says that the policy's Secret was last written.
    pub secret_written_at: Option<UnixTime>,
    /// This reconcile has just tried to deliver this very ring.
    pub attempted: bool,
    /// A change would restart workloads or wait for replicas, so its delivery will not be complete at once.
    pub takes_time: bool,
    /// The kids of the accepted keys that some output was found without.
    pub missing_kids: BTreeSet<String>,
    /// The kids that an output or a pod has as its signing key, where that would not change by itself.
    pub signing_kids: BTreeSet<String>,
    /// The pods have been looked at, or cannot be seen at all. Until then nothing is promoted.
    pub pods_known: bool,
    /// The same, for the namespaces in which a pod can sign. Until then nothing expires.
    pub signers_known: bool,
    /// A look at the pods was tried, and failed.
    pub pods_unavailable: bool,
    /// The kids that have yet to sign, and that some pod lacks in a set of keys that it read once.
    pub pods_lack: BTreeSet<String>,
    /// Some entry gives an app a fixed number of keys, which it may look up by their kids.
    pub has_fixed_slots: bool,
    /// A replica has verifiers that fetch its keys by URL.
    pub replica_flushes: bool,
    /// The version of the published ConfigMap, if a stranger's key is in that.
    pub tainted_version: Option<String>,
    /// Names each replica's last such version. A replica goes on reporting it after the repair.
    pub tainted_at_replicas: Vec<String>,
    /// The kids that the status has yet to vouch for, and since when that is known. `serve` leaves those out.
    pub unreported: Option<(BTreeSet<String>, UnixTime)>,
    /// Rotation waits for a consumer that gets only the public keys.
    pub has_public_outputs: bool,
    /// The keys that the policy's templates show, taken together.
    pub template_slots: Slots,
    /// The apps that have too few slots, as a look at the pods and the replicas' answers show.
    pub shortages: Vec<Shortage>,
    /// The kids in outputs that are in conflict with the ring. A revocation may name them too.
    pub foreign_kids: BTreeSet<String>,
    /// The policy has an escrow, and that lacks some change of the keys.
    pub escrow_is_behind: bool,
    /// The API server's clock, if there is one to ask.
    pub server_now: Option<UnixTime>,
    pub outages: Vec<Outage>,
}

/// A time during which the operator could not reach the API server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outage {
    pub from: UnixTime,
    pub until: UnixTime,
}

impl Delivery {
    /// Records that consumers may have seen an output with none of the ring's keys.
    pub fn mark_all_missing(&mut self, ring: &Ring) {
        self.complete = false;
        self.missing_kids.extend(ring.accepted_kids().map(str::to_owned));
    }
}

impl Ring {
    /// Whether it has a rotation that was stored, and that no plan has yet seen an attempt to deliver.
    pub fn has_undelivered_rotation(&self) -> bool {
        self.retired.iter().any(|key| key.retirement.is_some_and(Retirement::is_estimated))
    }
}

impl Planner<'_> {
    /// The time by which a write that is decided now should have landed.
    pub(crate) fn estimated_delivery(&self) -> UnixTime {
        let now = self.inputs.now;
        UnixTime::after(now.saturating_add(SignedDuration::from_millis(500)).unwrap_or(now))
    }

    /// Returns `key` as a Retired key whose replacement is about to be delivered.
    pub fn retired(&self, key: Key) -> Key {
        let Delivery { complete, takes_time, .. } = *self.inputs.delivery;
        let will_be_held = takes_time || !complete || self.inputs.delivery.signing_kids.contains(&key.kid);
        let old = self.ring.settings.old_in_force(self.now);
        let longest_delay =
            old.map(|old| old.propagation_delay).filter(|delay| *delay > self.ring.settings.propagation_delay);
        Key {
            retirement: Some(Retirement::Estimated { at: self.estimated_delivery(), will_be_held }),
            longest_delay: longest_delay.unwrap_or(0),
            ..key
        }
    }

    /// Starts, restarts or holds each key's clocks, according to what has been delivered.
    pub fn record_delivery(&mut self) {
        let delivery = self.inputs.delivery;
        // If this machine's clock is behind, a wait that started by it would be cut short when the clock is corrected.
        // So waits start from the later of the two clocks, and from the next whole second so that none is short.
        let now = delivery.secret_written_at.map_or(self.now, |secret_written_at| secret_written_at.max(self.now)) + 1;
        let delivered_at = delivery.completed_at.map_or(now, |at| at.min(now));
        self.start_schedule(now, delivered_at);
        self.start_propagation(now);
        self.start_retention(now, delivered_at);
        self.allow_for_outages();
    }

    /// The schedule normally counts from the promotion. It counts from the delivery instead for a ring's first imported
    /// key, which was not promoted, and for a promotion that was dated by a clock that is far behind.
    fn start_schedule(&mut self, now: UnixTime, delivered_at: UnixTime) {
        let is_first_import = |key: &Key| key.imported && key.delivered_at.is_none() && key.serial == 1;
        let import_arrived = self.inputs.delivery.complete && self.ring.current.as_ref().is_some_and(is_first_import);
        if import_arrived || (self.ring.has_undelivered_rotation() && now > self.now + CLOCK_TOLERANCE) {
            self.ring.rotated_at = self.ring.rotated_at.max(UnixTime(delivered_at.0 - 1));
        }
    }

    fn start_propagation(&mut self, now: UnixTime) {
        let (ring, delivery) = (&mut self.ring, self.inputs.delivery);
        for key in ring.next.iter_mut().chain(&mut ring.new_names).chain(&mut ring.retired) {
            if delivery.missing_kids.contains(&key.kid) {
                key.delivered_at = None;
            }
            // The status is written at the end of this reconcile. If that fails, the next one starts the wait again.
            if let Some((_, noticed)) = delivery.unreported.as_ref().filter(|(kids, _)| kids.contains(&key.kid)) {
                key.delivered_at = key.delivered_at.map(|at| at.max(*noticed + 1));
            }
        }
        if delivery.complete {
            for key in ring.keys_mut().filter(|key| key.expired_at.is_none()) {
                key.delivered_at.get_or_insert(now);
            }
        }
    }

    /// While the API server was down, no kubelet could fetch a Secret. So a wait for consumers to catch up that was still
    /// running when an outage began starts again at its end.
    fn allow_for_outages(&mut self) {
        let settings = self.ring.settings;
        for &Outage { from, until } in &self.inputs.delivery.outages {
            for key in self.ring.next.iter_mut().chain(&mut self.ring.new_names).chain(&mut self.ring.retired) {
                if key.propagated_at(&settings) > Some(from) {
                    key.delivered_at = key.delivered_at.max(Some(until));
                }
                if let Some(Retirement::Confirmed { at }) = key.retirement
                    && key.last_signs_at(&settings) > Some(from)
                {
                    key.retirement = Some(Retirement::Confirmed { at: at.max(until) });
                }
            }
        }
    }
}
