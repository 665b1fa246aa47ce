//! When a Retired key's retention starts.
//!
//! A key that still signs has not retired. So its retention is held for as long as an output, a rollout or a pod may
//! still be signing with it, and starts at the first look that finds none. Only `spec.maxHold` can end a hold sooner.

use keywheel_api::reason::Reason;

use super::planner::Planner;
use crate::{
    Key,
    Retirement::{AwaitingResume, Confirmed, Estimated, Held},
    UnixTime,
};

impl Planner<'_> {
    /// `now` is the next whole second, and `delivered_at` is when the outputs were all written.
    pub(crate) fn start_retention(&mut self, now: UnixTime, delivered_at: UnixTime) {
        let (delivery, settings) = (self.inputs.delivery, self.ring.settings);
        let estimate = self.estimated_delivery().max(now);
        for key in &mut self.ring.retired {
            let Some(retirement) = key.retirement else { continue };
            let signs = delivery.signing_kids.contains(&key.kid);
            let has_stopped = delivery.reached_signers && delivery.signers_known && !signs;
            let limit = key.hold_limit(&settings);
            let next = match retirement {
                Estimated { at, will_be_held: false } if has_stopped => Confirmed { at: at.max(delivered_at) },
                // This counts from now, and not from when the outputs were written. A pod may have gone on signing until
                // it was deleted a moment ago.
                Estimated { at, .. } if has_stopped => Confirmed { at: at.max(now) },
                Held { since } if has_stopped => {
                    Confirmed { at: now.max(key.held_since.unwrap_or(since)).min(limit.unwrap_or(UnixTime::MAX)) }
                }
                // Only a look at the pods can tell, and the engine is about to take one.
                Estimated { .. }
                    if delivery.reached_signers && !delivery.signers_known && !delivery.pods_unavailable =>
                {
                    retirement
                }
                Estimated { at, .. } if delivery.reached_signers || delivery.attempted => Held { since: at.max(now) },
                // The operator stopped between storing the rotation and delivering it, so the key has gone on signing.
                Estimated { at, will_be_held } if at < now => Estimated { at: estimate, will_be_held },
                Held { .. } if limit.is_some_and(|limit| limit <= self.now) => Confirmed { at: limit.unwrap_or(now) },
                // The time that the key shows as the end of its hold has come, so it is moved on. Each move is as long as
                // the hold has been so far, which keeps a long hold from causing many writes.
                Held { since } | AwaitingResume { since } if since + settings.max_retention <= self.now => {
                    let held_for = now.0 - key.held_since.unwrap_or(since).0;
                    retirement.moved_to(UnixTime(now.0 + (held_for - i64::from(settings.max_retention)).max(0)))
                }
                Confirmed { at } if signs && limit.is_none_or(|limit| now < limit) => Held { since: at.max(now) },
                unchanged => unchanged,
            };
            if next != retirement && matches!(next, Held { .. } | AwaitingResume { .. }) {
                key.held_since.get_or_insert(if retirement.is_estimated() { next.time() } else { retirement.time() });
            }
            key.retirement = Some(next);
        }
    }

    /// Whether a look at the pods could start a key's retention, or let a key expire.
    pub(crate) fn retention_needs_pods(&self) -> bool {
        let could_start = |key: &Key| {
            self.inputs.delivery.reached_signers && matches!(key.retirement, Some(Estimated { .. } | Held { .. }))
        };
        self.ring.retired.iter().any(|key| could_start(key) || self.is_due_to_expire(key))
    }

    /// Reports the oldest hold once it has lasted longer than `maxRetention`.
    pub(crate) fn report_long_hold(&mut self) {
        let Some((key, since)) = self.ring.oldest_hold() else { return };
        if since + self.ring.settings.max_retention <= self.now {
            self.findings.push(Reason::KeyHeld.because(format!(
                "the key {} was replaced at {since} and is still accepted, because an output or a pod may still sign \
                 with it; status.holders names them. Mend or restart those, or set spec.maxHold to give up their tokens",
                key.kid
            )));
        }
    }
}

impl crate::Ring {
    /// The key that has been held the longest, and since when.
    pub fn oldest_hold(&self) -> Option<(&Key, UnixTime)> {
        let holds = self.retired.iter().filter_map(|key| match key.retirement? {
            Held { since } => Some((key, key.held_since.unwrap_or(since))),
            _ => None,
        });
        holds.min_by_key(|(_, since)| *since)
    }
}
