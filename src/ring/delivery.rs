//! Starts a key's clocks when a change is delivered, rather than when it is decided.
//!
//! A key has two clocks. Its propagation starts once every consumer can see the key, and its retention starts once no
//! consumer signs with it any more.

use std::collections::BTreeSet;

use jiff::SignedDuration;

use super::{Key, Retirement, Ring, UnixTime, planner::Planner};

/// Two clocks that differ by more seconds than this are not just skewed: one of them is wrong.
pub(super) const CLOCK_TOLERANCE: u32 = 300;

/// How far the stored ring has reached its consumers.
#[derive(Clone, Debug, Default)]
pub struct Delivery {
    /// Every output has what the ring renders to, and every restarted workload runs with it.
    pub complete: bool,
    /// When the delivery became complete, if that is known to be earlier than now.
    pub completed_at: Option<UnixTime>,
    /// A time that the API server's clock is known to have passed.
    pub server_time: Option<UnixTime>,
    /// This reconcile has just tried to deliver this very ring.
    pub attempted: bool,
    /// A change would restart workloads, so its delivery will not be complete at once.
    pub restarts_workloads: bool,
    /// The kids of the accepted keys that some output was found without.
    pub missing_kids: BTreeSet<String>,
}

impl Delivery {
    /// Records that consumers may have seen an output with none of the ring's keys.
    pub fn mark_all_missing(&mut self, ring: &Ring) {
        self.complete = false;
        self.missing_kids.extend(ring.accepted().map(|(_, key)| key.kid.clone()));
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
    fn estimated_delivery(&self) -> UnixTime {
        let now = self.inputs.now;
        UnixTime::after(now.saturating_add(SignedDuration::from_millis(500)).unwrap_or(now))
    }

    /// Returns `key` as a Retired key whose replacement is about to be delivered.
    pub fn retired(&self, key: Key) -> Key {
        let Delivery { complete, restarts_workloads, .. } = *self.inputs.delivery;
        let will_be_held = restarts_workloads || !complete;
        Key { retirement: Some(Retirement::Estimated { at: self.estimated_delivery(), will_be_held }), ..key }
    }

    /// Starts, restarts or holds each key's clocks, according to what has been delivered.
    pub fn record_delivery(&mut self) {
        let delivery = self.inputs.delivery;
        // If this machine's clock is behind, a wait that started by it would be cut short when the clock is corrected.
        // So waits start from the later of the two clocks, and from the next whole second so that none is short.
        let now = delivery.server_time.map_or(self.now, |server_time| server_time.max(self.now)) + 1;
        let delivered_at = delivery.completed_at.map_or(now, |at| at.min(now));
        self.start_schedule(now, delivered_at);
        self.start_propagation(now);
        self.start_retention(now, delivered_at);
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
        for key in ring.next.iter_mut().chain(&mut ring.retired) {
            if delivery.missing_kids.contains(&key.kid) {
                key.delivered_at = None;
            }
        }
        if delivery.complete {
            for key in ring.current.iter_mut().chain(&mut ring.next).chain(&mut ring.retired) {
                key.delivered_at.get_or_insert(now);
            }
        }
    }

    fn start_retention(&mut self, now: UnixTime, delivered_at: UnixTime) {
        use Retirement::{Confirmed, Estimated, Held};
        let Delivery { complete, attempted, .. } = *self.inputs.delivery;
        let (max_hold, estimate) = (self.ring.settings.max_retention, self.estimated_delivery().max(now));
        for retirement in self.ring.retired.iter_mut().filter_map(|key| key.retirement.as_mut()) {
            *retirement = match *retirement {
                Estimated { at, .. } if complete => Confirmed { at: at.max(delivered_at) },
                // The hold ends now, and not when the outputs were last written. It may have been caused by a workload
                // that went on signing until somebody deleted it a moment ago.
                Held { since } if complete => Confirmed { at: now.clamp(since, since + max_hold) },
                Estimated { at, .. } if attempted => Held { since: at.max(now) },
                // The operator stopped between storing the rotation and delivering it, so the key has gone on signing.
                Estimated { at, will_be_held } if at < now => Estimated { at: estimate, will_be_held },
                unchanged => unchanged,
            };
        }
    }
}
