//! What happens next, and when to plan again.
//!
//! This goes into the status. So nothing here may depend on the exact time of the plan, or the status of an idle policy
//! would be rewritten at every reconcile.

use keywheel_api::{
    KeyState, WaitingForWindow,
    reason::{Finding, Reason},
};

use super::planner::Planner;
use crate::{Key, Retirement, UnixTime};

const MAX_CHANGES_LISTED: usize = 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Upcoming {
    /// When the schedule or a request wants the next rotation. With windows, it is the time from which that counts as late.
    pub due: Option<UnixTime>,
    /// The earliest time at which it can happen, given the waits that are known.
    pub rotation: Option<UnixTime>,
    /// Why a rotation that is wanted has not happened, and until when.
    pub waiting: Option<Finding>,
    /// When a plan would next differ, if nothing else changes.
    pub wake: Option<UnixTime>,
    /// When the next window opens, if none is open.
    pub next_window: Option<UnixTime>,
    /// The changes that wait for it, in words.
    pub deferred: Vec<String>,
}

impl Upcoming {
    /// Has the policy planned again by the earliest of these times, if that is sooner.
    pub fn wake_by(&mut self, times: impl IntoIterator<Item = UnixTime>) {
        self.wake = times.into_iter().chain(self.wake).min();
    }

    pub fn waiting_for_window(&self) -> Option<WaitingForWindow> {
        (!self.deferred.is_empty()).then(|| WaitingForWindow {
            opens_at: self.next_window.map(Into::into),
            changes: self.deferred.iter().take(MAX_CHANGES_LISTED).cloned().collect(),
        })
    }
}

impl Planner<'_> {
    pub fn upcoming(&self) -> Upcoming {
        let (ring, settings) = (&self.ring, &self.ring.settings);
        let pinned = self.spec.pin.as_ref().and_then(|kid| self.find_pinnable(kid).ok());
        let rollback = pinned.filter(|(state, _)| *state != KeyState::Current).map(|(_, key)| key);
        let followed = self.new_followed_key().filter(|_| !self.is_paused()).map(|_| ring.rotated_at);
        let due = self.due().map(|(at, _)| at).or(followed);
        let ready = match &ring.next {
            Some(next) => next.propagated_at(settings).max(self.second_slot_is_free_at()),
            None => self.room_at().map(|at| at + settings.propagation_delay),
        };
        let revoked_at = ring.current.as_ref().and_then(|current| current.revoked_at);
        let rotation = due.map(|due| due.max(ready.unwrap_or(due))).into_iter().chain(revoked_at).min();

        let waiting = match (rollback, due) {
            (Some(_), _) if self.spec.suspend => {
                Some(Reason::Suspended.because("spec.pin waits while suspend is true"))
            }
            (Some(key), _) => Some(self.why_not_signing(key)),
            (None, Some(due)) if due <= self.now => Some(self.why_rotation_is_late()),
            (None, Some(due)) => ring.pending.as_ref().map(|_| {
                Reason::WaitingForMinInterval
                    .because(format!("the request waits until {due}, for rotation.minInterval"))
            }),
            (None, None) if ring.pending.is_some() => Some(self.why_it_waits("the request")),
            (None, None) => self
                .flush_needs_rotation()
                .map(|_| self.why_it_waits("the rotation that makes verifiers drop a revoked key")),
        };

        let mut upcoming = Upcoming { due, rotation, waiting, ..Upcoming::default() };
        let window_times = self.fit_to_windows(&mut upcoming);

        let deadlines = ring.accepted().filter_map(|(state, key)| ring.deadline(state, key));
        let ends = ring.expired.iter().flat_map(|key| [ring.sweep_of(key), key.revoked_at]).flatten();
        let returning = rollback.or(self.new_followed_key().and_then(|_| ring.retired_keys().next()));
        // A rotation that is due by this machine's clock may still wait for the API server's to reach `ready`.
        let overdue_until = ready.filter(|_| due.is_some_and(|due| due <= self.now));
        let returns = returning.and_then(|key| key.propagated_at(settings));
        let starts = [due, due.and(rotation), overdue_until, returns].into_iter().flatten();
        let holds = ring.retired.iter().filter(|key| key.retirement.is_some_and(Retirement::is_held));
        let renames = ring.new_names.iter().filter_map(|name| ring.name_is_ready_at(name));
        let times =
            deadlines.chain(ends).chain(starts).chain(renames).chain(holds.filter_map(|key| key.retired_at(settings)));
        // A time that only this machine's clock has reached comes again when the API server's clock reaches it.
        let lead = self.now.0 - self.agreed_now.0;
        let times = times.chain(window_times).map(|at| if at > self.now { at } else { UnixTime(at.0 + lead) });
        let wake = times.filter(|at| *at > self.now).min();
        Upcoming { wake, ..upcoming }
    }

    /// When enough keys will have expired to stage one, if there is no room now.
    pub fn room_at(&self) -> Option<UnixTime> {
        let ring = &self.ring;
        let excess = ring.accepted_count().checked_sub(ring.settings.max_keys)?;
        ring.departures().get(excess).map(|(at, _)| *at)
    }

    fn why_rotation_is_late(&self) -> Finding {
        match (&self.ring.next, self.room_at()) {
            (Some(next), _) => self.why_not_signing(next),
            (None, Some(at)) => Reason::WaitingForRoom.because(format!(
                "maxKeys is {}, so the next key waits until an old one expires at {at}; {}",
                self.ring.settings.max_keys,
                self.ring.settings.how_to_make_room()
            )),
            (None, None) if self.spec.follows => {
                Reason::WaitingForKey.because("waiting for a new value in spec.import.current")
            }
            (None, None) => Reason::WaitingForKey.because("the next key is being generated"),
        }
    }

    fn why_not_signing(&self, key: &Key) -> Finding {
        if self.ring.next.as_ref().is_some_and(|next| next.kid == key.kid) {
            if self.would_lose_a_slot() {
                return Reason::WaitingForRoom
                    .because("the templates have no slot for another key until the Retired one expires");
            }
            if let Some(shortage) = self.awaited_shortages().next() {
                return Reason::TooFewSlots.because(&shortage.message);
            }
        }
        match key.propagated_at(&self.ring.settings).filter(|at| *at > self.agreed_now) {
            Some(at) => Reason::WaitingForPropagation
                .because(format!("the key {} may sign from {at}, once every consumer has had time to see it", key.kid)),
            None if self.waits_for_escrow() => {
                Reason::WaitingForDelivery.because(format!("the key {} may sign once the escrow has it", key.kid))
            }
            None if self.inputs.delivery.complete && self.has_propagated(key) => Reason::WaitingForPods.because(format!(
                "the key {} may sign once every pod that verifies tokens has it; status.holders lists those that lack it",
                key.kid
            )),
            None => Reason::WaitingForDelivery.because(format!(
                "the key {} may sign once every output and restarted workload is up to date",
                key.kid
            )),
        }
    }

    fn why_it_waits(&self, what: &str) -> Finding {
        if self.is_stalled() {
            Reason::PolicyStalled.because(format!("{what} waits until the policy is no longer Stalled"))
        } else if self.spec.suspend {
            Reason::Suspended.because(format!("{what} waits until suspend is false"))
        } else {
            Reason::Pinned.because(format!("{what} waits until spec.pin is removed"))
        }
    }
}
