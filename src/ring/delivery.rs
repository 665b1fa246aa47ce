//! Starting a key's clocks when it is delivered, rather than when it is decided.

use std::collections::BTreeSet;

use jiff::SignedDuration;

use super::{Key, Ring, UnixTime, key::Retirement, plan::Planner};

/// Clocks that differ by more seconds than this are not merely skewed.
pub(super) const CLOCK_TOLERANCE: u32 = 300;

/// How far the stored ring has reached its consumers.
#[derive(Clone, Debug, Default)]
pub struct Deliveries {
    /// Every output holds what the ring renders to, and every restarted workload runs with it.
    pub settled: bool,
    /// Since when, if that is known to be earlier than now.
    pub since: Option<UnixTime>,
    /// A time that another clock, such as the API server's, has already passed.
    pub witnessed: Option<UnixTime>,
    /// Delivery of this very ring has just been tried.
    pub tried: bool,
    /// There are workloads to restart, so a change will not settle at once.
    pub slow: bool,
    /// The keys that some output was found without.
    pub lacking: BTreeSet<String>,
}

impl Deliveries {
    /// Says that consumers may have seen an output with none of the ring's keys.
    pub fn lack_all(&mut self, ring: &Ring) {
        self.settled = false;
        self.lacking.extend(ring.accepted().map(|(_, key)| key.kid.clone()));
    }
}

impl Planner<'_> {
    /// When a write that is decided now should have landed.
    fn forecast(&self) -> UnixTime {
        UnixTime::after(self.inputs.now.saturating_add(SignedDuration::from_millis(500)).unwrap_or(self.inputs.now))
    }

    pub fn retired(&self, key: Key) -> Key {
        let Deliveries { settled, slow, .. } = *self.inputs.deliveries;
        Key { retirement: Some(Retirement { at: self.forecast(), held: slow || !settled, forecast: true }), ..key }
    }

    pub fn confirm_deliveries(&mut self) {
        let Deliveries { settled, since, witnessed, tried, lacking, .. } = self.inputs.deliveries;
        // A wait that starts by a clock that is behind would be cut short when the clock is corrected.
        let now = witnessed.map_or(self.now, |witnessed| witnessed.max(self.now)) + 1;
        let (settings, forecast) = (self.ring.settings, self.forecast().max(now));
        let delivered = since.map_or(now, |since| since.min(now));

        // An imported ring's schedule starts when the import is delivered.
        let first = |key: &Key| key.imported && key.delivered_at.is_none() && key.serial == 1;
        let just_rotated = self.ring.retired.iter().any(|key| key.retirement.is_some_and(|it| it.forecast));
        let behind = just_rotated && now > self.now + CLOCK_TOLERANCE;
        if behind || (*settled && self.ring.current.as_ref().is_some_and(first)) {
            self.ring.rotated_at = self.ring.rotated_at.max(UnixTime(delivered.0 - 1));
        }
        for key in self.ring.next.iter_mut().chain(&mut self.ring.retired).filter(|key| lacking.contains(&key.kid)) {
            key.delivered_at = None;
        }
        for key in self.ring.current.iter_mut().chain(&mut self.ring.next).chain(&mut self.ring.retired) {
            if *settled {
                key.delivered_at.get_or_insert(now);
            }
            let latest = key.retired_at(&settings);
            let Some(retirement) = &mut key.retirement else { continue };
            if *settled && retirement.forecast {
                *retirement = Retirement { at: retirement.at.max(delivered), held: false, forecast: false };
            } else if *settled && retirement.held {
                // Not `delivered`: what held it may have gone on signing until it was deleted just now.
                let at = retirement.at.max(now).min(latest.unwrap_or(now));
                *retirement = Retirement { at, held: false, forecast: false };
            } else if retirement.forecast && *tried {
                *retirement = Retirement { at: retirement.at.max(now), held: true, forecast: false };
            } else if retirement.forecast && retirement.at < now {
                // The operator stopped between storing and delivering, so the key has gone on signing.
                retirement.at = forecast;
            }
        }
    }
}
