//! The windows of the property test, and the checks on them. It works their times out by the calendar, with no cron.

use std::collections::HashSet;

use jiff::{civil::Weekday, tz::TimeZone};

use super::*;

const ZONE: &str = "Europe/Paris";
const JITTER: i64 = 20 * MINUTE;
/// The shortest `maxRetention` that is drawn.
const MAX_RETENTION: i64 = 72 * HOUR;

/// A window that opens at 02:30 on some days. Paris skips that time on one Sunday a year, and repeats it on another.
#[derive(Clone, Copy)]
pub struct Calendar {
    pub days: &'static [Weekday],
    pub seconds: i64,
}

impl Calendar {
    /// Adds the window to a spec's `rotation`.
    pub fn add_to(self, rotation: &mut Value) {
        let days: Vec<String> = self.days.iter().map(|day| day.to_sunday_zero_offset().to_string()).collect();
        let window =
            json!({"schedule": format!("30 2 * * {}", days.join(",")), "duration": format!("{}s", self.seconds)});
        (rotation["windows"], rotation["timeZone"]) = (json!([window]), json!(ZONE));
        rotation["jitter"] = json!(format!("{JITTER}s"));
    }

    /// The start of the window that `at` is in, or else of the next one.
    fn start(self, at: i64) -> i64 {
        let zone = TimeZone::get(ZONE).unwrap();
        let today = zone.to_datetime(Timestamp::from_second(at).unwrap()).date();
        let days = today.series(jiff::Span::new().days(1)).filter(|day| self.days.contains(&day.weekday()));
        let mut starts = days.map(|day| zone.to_timestamp(day.at(2, 30, 0, 0)).unwrap().as_second());
        starts.find(|start| at < start + self.seconds).unwrap()
    }

    fn is_open(self, at: i64) -> bool {
        self.start(at) <= at
    }

    /// The latest that something which can happen `from` then has to wait, if it waits only until `limit`.
    pub fn latest(self, from: i64, limit: i64) -> i64 {
        let start = self.start(from);
        if start <= limit { from.max(start + JITTER) } else { from }
    }
}

/// Whether the clocks change within a day of `at`.
pub fn clocks_change_near(at: i64) -> bool {
    let offset = |at| TimeZone::get(ZONE).unwrap().to_offset(Timestamp::from_second(at).unwrap());
    offset(at - DAY) != offset(at + DAY)
}

/// Checks that nothing ordinary happens outside a window, and that a revocation waits for none.
pub struct WindowWatch {
    calendar: Calendar,
    records_seen: usize,
    /// The ring after the last reconcile.
    ring: Option<Ring>,
    /// The new kids that only an expiry has called for, and those that a revocation has.
    after_expiry: HashSet<String>,
    after_revocation: HashSet<String>,
}

impl WindowWatch {
    pub fn new(calendar: Calendar) -> Self {
        let (records_seen, ring, after_expiry, after_revocation) = Default::default();
        Self { calendar, records_seen, ring, after_expiry, after_revocation }
    }

    /// Judges the reconcile that has just ended, or crashed.
    pub fn observe(&mut self, rig: &Rig, witness: &promises::Witness) {
        let records = &rig.records[std::mem::replace(&mut self.records_seen, rig.records.len())..];
        let stored = Ring::from_json(rig.keyring.as_ref().unwrap().expose()).unwrap();
        let Some(before) = self.ring.replace(stored) else { return };
        let has = |action| records.iter().any(|record| record.action == action);
        let kids = |action| records.iter().filter(move |it| it.action == action).filter_map(|it| it.kid.clone());
        if has(Reason::KeyRevoked) {
            self.after_expiry.clear();
            // An expiry later in the same reconcile brings a further kid, which is in no hurry.
            let revoked = records.iter().rposition(|record| record.action == Reason::KeyRevoked).unwrap();
            let staged_before = records[..revoked].iter().filter(|record| record.action == Reason::KidStaged).count();
            self.after_revocation.extend(kids(Reason::KidStaged).take(staged_before + 1));
        } else if has(Reason::KeyExpired) && before.new_names().iter().all(|it| self.after_expiry.contains(it.kid())) {
            self.after_expiry.extend(kids(Reason::KidStaged));
        }

        let now = rig.now.as_second();
        let is_urgent = witness.forcing || before.current().is_none_or(|key| witness.is_revoked(key.kid()));
        for record in records.iter().filter(|_| !self.calendar.is_open(now) && !is_urgent) {
            let kid = record.kid.clone().unwrap_or_default();
            let was_retired = before.retired().iter().find(|key| key.kid() == kid);
            let is_allowed = match (record.action, was_retired) {
                (Reason::KeyRotated, _) => false,
                (Reason::RolledBack, _) => was_retired.is_some() || has(Reason::KeyringRecovered),
                (Reason::KeyRenamed, _) => !self.after_expiry.contains(&kid),
                (Reason::KeyStaged | Reason::KidStaged, _) => {
                    [Reason::KeyRevoked, Reason::KeyExpired, Reason::RolledBack].into_iter().any(has)
                }
                (Reason::KeyPruned, _) => before.next().is_none_or(|next| next.kid() != kid),
                // Its window has been missed, or comes too late.
                (Reason::KeyExpired | Reason::KidDropped, Some(key)) if !witness.is_revoked(&kid) => {
                    let due = key.expires_at(before.settings()).unwrap().0.min(now);
                    let limit = key.last_signs_at(before.settings()).unwrap().0 + MAX_RETENTION;
                    self.calendar.is_open(due) || self.calendar.start(due) + JITTER > limit
                }
                _ => true,
            };
            assert!(is_allowed, "{} of {kid} at {}, outside the windows", record.action, rig.now);
        }
    }

    /// For a moment at which the operator has had its chance. With no fault and no pod, only propagation can be waited for.
    pub fn check_revocations(&self, rig: &Rig) {
        let ring = rig.ring();
        let replaces_signer = ring.current().is_some_and(|key| key.revoked_at().is_some());
        assert!(!replaces_signer || ring.next().is_some() || ring.accepted_count() >= ring.settings().max_keys);
        let new_kids = ring.new_names().iter().filter(|name| self.after_revocation.contains(name.kid()));
        let successor = ring.next().into_iter().filter(|_| replaces_signer);
        for key in new_kids.chain(successor).filter(|_| !rig.output_fails && rig.pods.is_empty()) {
            let is_ready = key.propagated_at(ring.settings()).is_some_and(|at| at <= rig.now.into());
            assert!(!is_ready, "a revocation is waiting at {} for {} to sign", rig.now, key.kid());
        }
    }
}
