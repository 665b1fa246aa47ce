//! Rules of a key's life, with what the status says of each: the condition, its reason and its message.

mod entries;
mod imports;
mod lowered_terms;
mod recovery;
mod requests;
mod schedules;

use super::*;
use crate::reporting::status::{conditions, key_status};

/// How long after a write every pod has it, under the default `propagationDelay`.
const PROPAGATED: i64 = 1 + 10 * MINUTE;

impl Rig {
    fn status(&self) -> Value {
        json!(key_status(self.ring(), &self.step().upcoming, "auth"))
    }

    /// A key's `expiresAt` in the status.
    fn expires_at(&self, kid: &str) -> Value {
        self.status()["keys"].as_array().unwrap().iter().find(|key| key["kid"] == kid).unwrap()["expiresAt"].clone()
    }

    /// Asserts that a condition is true for this reason, and that its message has each of `parts`.
    #[track_caller]
    fn assert_condition(&self, type_: &str, reason: Reason, parts: &[&str]) {
        let step = self.step();
        let all = conditions(&step.findings, step.upcoming.waiting.as_ref(), true, &Default::default(), None, self.now);
        let found = all.iter().find(|condition| condition.type_ == type_).unwrap_or_else(|| panic!("{all:?}"));
        assert_eq!(found.reason, reason.to_string());
        assert!(parts.iter().all(|part| found.message.contains(part)), "{parts:?} are not all in: {}", found.message);
    }

    /// Asks for a rotation and waits for it. Returns the kids that signed before and after.
    #[track_caller]
    fn rotate_safely(&mut self) -> (String, String) {
        let old = self.current();
        self.annotate(&[("rotate", &format!("{old} at {}", self.now))]);
        if self.current() == old {
            self.run(PROPAGATED);
        }
        assert_ne!(self.current(), old);
        (old, self.current())
    }

    fn accepted_kids(&self) -> Vec<String> {
        self.writes.last().unwrap().kids()
    }
}

/// A time as the status gives it, from seconds after the start.
fn time(seconds: i64) -> String {
    Timestamp::from_second(START + seconds).unwrap().to_string()
}

/// The inverse of [`time`].
fn seconds(time: &Value) -> i64 {
    time.as_str().unwrap().parse::<Timestamp>().unwrap().as_second() - START
}
