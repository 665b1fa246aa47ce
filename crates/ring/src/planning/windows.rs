//! What waits for a maintenance window.
//!
//! Any change of the keys in an output may restart a workload, so outside the windows the planner makes none that can
//! wait. It does not ask whether some workload would really restart, which is why a forecast needs no cluster.
//! The engine's `windows` holds back the restarts that have other causes.

use std::collections::HashMap;

use keywheel_api::reason::{Finding, Reason};

use super::planner::Planner;
use crate::{Key, Retirement, Ring, UnixTime, Upcoming};

/// The deadline that each Retired kid had before a plan.
pub(crate) type Deadlines = HashMap<String, UnixTime>;

/// What a plan has left for the next window.
#[derive(Default)]
pub(crate) struct Deferred {
    changes: Vec<String>,
    /// The key that will sign next is among them, so its wait for propagation has yet to start.
    next_key: bool,
}

impl Ring {
    /// Whether a revocation is still waiting for consumers to get a successor or a new kid.
    pub fn has_unfinished_revocation(&self) -> bool {
        self.current.as_ref().is_some_and(|key| key.revoked_at.is_some()) || self.is_flushing_a_revocation()
    }
}

impl Planner<'_> {
    /// Whether ordinary changes may be made now. A policy with no windows is always open.
    pub fn is_open(&self) -> bool {
        self.open_from == Some(self.agreed_now)
    }

    /// Whether a key may be staged and promoted now, as it always may for a revocation or a forced rotation.
    pub fn may_rotate(&self) -> bool {
        self.is_open() || self.rotation_is_urgent()
    }

    pub fn rotation_is_urgent(&self) -> bool {
        let can_flush = !self.flush_may_wait() && !self.is_paused() && self.spec.pin.is_none();
        self.must_replace_signer()
            || (self.is_forced() && !self.is_pinned())
            || (can_flush && self.flush_needs_rotation().is_some())
    }

    /// Whether this plan has replaced or revoked a key. Outside a window, only a person can have caused that.
    pub fn has_replaced_a_key(&self) -> bool {
        use Reason::{KeyImported, KeyRevoked, KeyRotated, KeysCreated, RolledBack};
        let actions = [KeysCreated, KeyImported, KeyRotated, RolledBack, KeyRevoked];
        actions.into_iter().any(|action| self.recorded(action).next().is_some())
    }

    /// Whether this plan changes the set of keys anyway, so that a key or a kid can be added in the same write.
    pub fn has_changed_keys(&self) -> bool {
        self.has_replaced_a_key() || self.recorded(Reason::KeyExpired).next().is_some()
    }

    /// Notes, for the status, that `change` waits for the next window.
    pub fn defer(&mut self, change: impl Into<String>) {
        self.deferred.changes.push(change.into());
    }

    /// Like [`Self::defer`], for a change that brings the key which will sign next.
    pub fn defer_next_key(&mut self, change: impl Into<String>) {
        self.deferred.next_key = true;
        self.defer(change);
    }

    /// The deadlines that [`Self::defer_expiries`] must respect. A policy with no windows needs none.
    pub fn published_deadlines(&self) -> Deadlines {
        // A key that was retired when the ring was opened, as by a rebuild, has yet to be given any deadline.
        let has_one = |key: &&Key| key.waits_until.is_some() || !key.retirement.is_some_and(Retirement::is_estimated);
        let keys = self.ring.retired.iter().filter(|_| self.spec.windows.is_some()).filter(has_one);
        keys.filter_map(|key| Some((key.kid.clone(), key.expires_at(&self.ring.settings)?))).collect()
    }

    /// Puts each Retired key's deadline in a window, if that keeps its retention within `maxRetention`.
    ///
    /// The result is stored with the key, and windows alone never move it later. So a `published` deadline stands through an
    /// edit of the windows, and through a window that the operator missed.
    pub fn defer_expiries(&mut self, published: &Deadlines) {
        let (spec, settings, now) = (self.spec, self.ring.settings, self.agreed_now);
        let deferral = |key: &Key| {
            spec.windows.as_ref()?;
            let (earliest, limit) =
                (key.retention_ends_at(&settings)?, key.last_signs_at(&settings)? + settings.max_retention);
            // A hold, an outage or a longer retention may have overtaken the published deadline.
            let published = published.get(&key.kid).filter(|at| earliest <= **at);
            let window = spec.open_from(if published.is_some() { earliest.max(now) } else { earliest });
            let window = window.filter(|at| *at <= limit && published.is_none_or(|published| at <= published));
            window.or(key.waits_until.filter(|at| *at <= limit)).filter(|at| *at > earliest)
        };
        for key in &mut self.ring.retired {
            key.waits_until = deferral(key);
        }
    }

    /// Moves what is `upcoming` into the windows, and says what waits for the next one. Returns the times at which that
    /// changes.
    pub fn fit_to_windows(&self, upcoming: &mut Upcoming) -> Vec<UnixTime> {
        let Some(windows) = &self.spec.windows else { return Vec::new() };
        let mut times = Vec::new();
        upcoming.next_window = self.open_from.filter(|_| !self.is_open());
        upcoming.deferred.clone_from(&self.deferred.changes);

        if let Some((due, earliest)) = upcoming.due.zip(upcoming.rotation).filter(|_| !self.rotation_is_urgent()) {
            self.fit_rotation(upcoming, due, earliest);
            times.extend(upcoming.rotation);
            // If the rotation has still not happened when this window closes, it moves to the next.
            let opening = windows.opening(self.agreed_now.0).filter(|it| self.is_open() && earliest.0 < it.closes);
            times.extend(opening.map(|opening| UnixTime(opening.closes)));
        }
        if self.pin_waits_for_window() {
            upcoming.waiting = Some(self.waiting_for_window("spec.pin names the Next key, so it"));
            upcoming.deferred.insert(0, "the promotion of the pinned key".into());
        }
        for key in self.ring.retired.iter().rev().filter(|key| key.waits_until.is_some()) {
            let retention_ends_at = key.retention_ends_at(&self.ring.settings);
            times.extend(retention_ends_at);
            if retention_ends_at <= Some(self.agreed_now) && key.waits_until == upcoming.next_window {
                upcoming.deferred.push(format!("the expiry of {}", key.kid));
            }
        }
        times.extend(upcoming.next_window.filter(|_| !upcoming.deferred.is_empty()));
        times
    }

    /// For a rotation that is wanted at `due`, and that could happen at `earliest` if there were no windows.
    fn fit_rotation(&self, upcoming: &mut Upcoming, due: UnixTime, earliest: UnixTime) {
        let (next, settings, delivery) = (self.ring.next.as_ref(), &self.ring.settings, self.inputs.delivery);
        let first_chance =
            |at: UnixTime| self.spec.open_from(if self.is_open() { at } else { at.max(self.agreed_now) });
        let staged_at = self.open_from.filter(|_| self.deferred.next_key);
        upcoming.rotation =
            first_chance(staged_at.map_or(earliest, |at| earliest.max(at + settings.propagation_delay)));

        // A rotation that only waits for its window is not late, so it must not set off the alert on its due time. One that
        // something else is blocking has been late since its first window.
        let room_at = if next.is_some() { self.second_slot_is_free_at() } else { self.room_at() };
        let is_blocked = !delivery.complete
            || next.is_some_and(|next| delivery.pods_lack.contains(&next.kid))
            || self.awaited_shortages().next().is_some()
            || room_at > first_chance(due);
        upcoming.due = if is_blocked { self.spec.open_from(due) } else { upcoming.rotation };

        let is_ready = staged_at.is_some() || next.and_then(|next| next.propagated_at(settings)) <= self.open_from;
        if due <= self.now && !self.is_open() && !is_blocked && is_ready {
            upcoming.waiting = Some(self.waiting_for_window("the rotation"));
            upcoming.deferred.insert(0, "the rotation".into());
        }
    }

    /// To pin the Next key is to rotate, so that waits. Going back to a Retired key mends a fault, and does not.
    pub fn pin_waits_for_window(&self) -> bool {
        let pinned = self.spec.pin.as_ref().and_then(|kid| self.ring.key_named(kid));
        let is_next = pinned.zip(self.ring.next.as_ref()).is_some_and(|((_, key), next)| key.serial == next.serial);
        is_next && !self.spec.suspend && !self.may_rotate()
    }

    fn waiting_for_window(&self, what: &str) -> Finding {
        Reason::WaitingForWindow.because(match self.open_from {
            Some(at) => format!("{what} waits for the window that opens at {at}"),
            None => format!("{what} waits until rotation.windows is valid"),
        })
    }
}
