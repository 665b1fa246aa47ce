//! Holds the keys that are imported as Retired into a suspended policy, until it is first resumed.
//!
//! A policy starts out suspended so that a person can check the import and move the app over, which can take weeks.
//! Nothing may be lost meanwhile, so the retention of those keys starts at the resume. A revocation does not wait.

use crate::{Key, Origin, Retirement, Ring, planning::planner::Planner};

impl Ring {
    /// Whether its policy has been suspended ever since the ring was made.
    fn has_never_run(&self) -> bool {
        self.handled.suspend && !self.handled.has_run && !self.history_shows_a_run()
    }
}

impl Planner<'_> {
    /// This must come before the plan records a resume as handled.
    pub(crate) fn hold_imports_until_resumed(&mut self) {
        let (has_never_run, ring, now) = (self.ring.has_never_run(), &mut self.ring, self.now + 1);
        let came_with_import = |key: &Key| {
            let is_from_the_start = ring.origin != Origin::Generated && key.created_at <= ring.created_at;
            is_from_the_start && key.imported && key.activated_at.is_none()
        };
        for key in &mut ring.retired {
            let is_held = key.retirement.is_some_and(Retirement::is_awaiting_resume);
            let was_due_a_hold = has_never_run && came_with_import(key);
            if was_due_a_hold && self.spec.suspend {
                if !is_held {
                    let since = key.retirement.filter(|old| old.is_held()).map_or(now, Retirement::time);
                    key.retirement = Some(Retirement::AwaitingResume { since });
                }
            } else if was_due_a_hold || is_held {
                (key.retirement, key.held_since) = (Some(Retirement::Confirmed { at: now }), None);
            }
        }
    }
}
