//! Works out when rotations fall due, from an interval or from a schedule in CronJob's syntax.

use chrono::DateTime;
use croner::Cron;
use jiff::{Timestamp, tz::TimeZone};

use super::{Duration, Rotation, cron, validate::FieldError};

const DAY: u32 = 86_400;
const DEFAULT_INTERVAL_SECONDS: u32 = 30 * DAY;

#[derive(Clone, Debug)]
pub enum Schedule {
    Every(u32),
    Cron(Box<Cron>, TimeZone),
}

impl Schedule {
    pub fn of(rotation: Option<&Rotation>) -> Result<Self, FieldError> {
        let Some(rotation) = rotation else { return Ok(Self::Every(DEFAULT_INTERVAL_SECONDS)) };
        let zone = zone_of(rotation)?;
        let Some(text) = rotation.schedule.as_deref().map(str::trim) else {
            return Ok(Self::Every(rotation.interval.as_ref().map_or(DEFAULT_INTERVAL_SECONDS, Duration::seconds)));
        };
        let refuse = |message: String| FieldError::new("spec.rotation.schedule", message);
        if let Some(period) = text.strip_prefix("@every ") {
            let seconds = period.parse().ok().as_ref().map(Duration::seconds).filter(|seconds| *seconds > 0);
            let advice = "@every needs a period of at least 1s in hours, minutes or seconds, such as @every 720h";
            return seconds.map(Self::Every).ok_or_else(|| refuse(advice.into()));
        }
        // A CronJob never runs `0 0 30 2 */1`, which the first release read as every day of February. It keeps that
        // meaning, since its keys would otherwise stop rotating at an upgrade.
        let as_first_released = || Self::checked(cron::parse_extended(text)?, &zone);
        Self::cron(text, &zone).or_else(|problem| as_first_released().map_err(|_| problem)).map_err(|problem| {
            refuse(format!("{problem}; write five fields as for a CronJob, such as \"0 2 1 * *\", or @monthly"))
        })
    }

    /// A schedule of fixed times, which are known to come.
    pub(super) fn cron(text: &str, zone: &TimeZone) -> Result<Self, String> {
        if text.contains("TZ=") {
            return Err("the zone belongs in spec.rotation.timeZone".into());
        }
        Self::checked(cron::parse(text.trim())?, zone)
    }

    fn checked(cron: Cron, zone: &TimeZone) -> Result<Self, String> {
        let schedule = Self::Cron(Box::new(cron), zone.clone());
        schedule.after(0).map(|_| schedule).ok_or_else(|| cron::NEVER.into())
    }

    /// The first time after `last`, both in Unix seconds.
    ///
    /// The schedule is matched against the zone's wall clock. A time that daylight saving skips falls an hour later,
    /// and one that it repeats falls once, so no rotation is lost or doubled.
    pub fn after(&self, last: i64) -> Option<i64> {
        let (cron, zone) = match self {
            Self::Every(seconds) => return Some(last + i64::from(*seconds)),
            Self::Cron(cron, zone) => (cron, zone),
        };
        let offset = |at: i64| Some(i64::from(zone.to_offset(Timestamp::from_second(at).ok()?).seconds()));
        // Just after the clocks have gone forward, a skipped time may still be to come. So the search starts from where
        // the wall clock would have been without that change.
        let mut wall = last + offset(last)?.min(offset(last - i64::from(DAY))?);
        let mut first: Option<i64> = None;
        loop {
            let from = DateTime::from_timestamp(wall, 0)?.naive_utc();
            let Ok(next) = cron.find_next_occurrence(&from, false) else { return first };
            wall = next.and_utc().timestamp();
            let at = zone.to_timestamp(TimeZone::UTC.to_datetime(Timestamp::from_second(wall).ok()?)).ok()?.as_second();
            first = first.into_iter().chain((at > last).then_some(at)).min();
            // A skipped time has moved, so one that follows it on the wall clock can still come before it.
            if let Some(first) = first
                && first + offset(first)? <= wall
            {
                return Some(first);
            }
        }
    }
}

pub(super) fn zone_of(rotation: &Rotation) -> Result<TimeZone, FieldError> {
    let Some(name) = &rotation.time_zone else { return Ok(TimeZone::UTC) };
    TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        FieldError::new(
            "spec.rotation.timeZone",
            format!("{name:?} is not a time zone; use a name such as Europe/Paris"),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule_in(schedule: &str, zone: &str) -> Result<Schedule, FieldError> {
        let rotation = Rotation { schedule: Some(schedule.into()), time_zone: Some(zone.into()), ..Default::default() };
        Schedule::of(Some(&rotation))
    }

    #[test]
    fn schedules_fall_when_a_cronjob_would_and_once_across_daylight_saving() {
        for (schedule, zone, last, next) in [
            ("0 2 1 * *", "UTC", "2027-01-01T02:00:00Z", "2027-02-01T02:00:00Z"),
            ("0 2 1 * *", "Europe/Paris", "2027-06-10T00:00:00Z", "2027-07-01T00:00:00Z"),
            ("@monthly", "UTC", "2027-01-31T00:00:00Z", "2027-02-01T00:00:00Z"),
            ("@midnight", "UTC", "2027-01-31T00:00:00Z", "2027-02-01T00:00:00Z"),
            ("5/15 * ? * *", "UTC", "2027-01-01T00:05:00Z", "2027-01-01T00:20:00Z"),
            // Day of month or day of week, and 2027-01-04 is a Monday.
            ("0 0 13 * mon", "UTC", "2027-01-01T00:00:00Z", "2027-01-04T00:00:00Z"),
            ("0 0 29 2 *", "UTC", "2027-01-01T00:00:00Z", "2028-02-29T00:00:00Z"),
            ("@every 1h30m", "UTC", "2027-01-01T00:00:07Z", "2027-01-01T01:30:07Z"),
            // A star with a step of 1, or in a list, leaves a day field unrestricted. Any other step restricts it.
            ("0 2 1 * */1", "UTC", "2027-01-01T02:00:00Z", "2027-02-01T02:00:00Z"),
            ("0 2 9,? * mon", "UTC", "2027-01-01T02:00:00Z", "2027-01-04T02:00:00Z"),
            ("0 2 1 * */2", "UTC", "2027-01-01T02:00:00Z", "2027-01-02T02:00:00Z"),
            // The week ends on Saturday.
            ("0 2 * * 1/2", "UTC", "2027-01-01T02:00:00Z", "2027-01-04T02:00:00Z"),
            // No CronJob runs these.
            ("0 2 * * 7", "UTC", "2027-01-01T02:00:00Z", "2027-01-03T02:00:00Z"),
            ("0 2 L * *", "UTC", "2027-01-01T02:00:00Z", "2027-01-31T02:00:00Z"),
            ("0 2 * * sat#2", "UTC", "2027-01-01T02:00:00Z", "2027-01-09T02:00:00Z"),
            ("0 0 30 2 */1", "UTC", "2027-01-01T02:00:00Z", "2027-02-01T00:00:00Z"),
            // Lord Howe Island goes from 02:00 to 02:30, so its 02:10 falls after its 02:35.
            ("10,35 2 * * *", "Australia/Lord_Howe", "2027-10-02T15:00:00Z", "2027-10-02T15:35:00Z"),
            ("10,35 2 * * *", "Australia/Lord_Howe", "2027-10-02T15:35:00Z", "2027-10-02T15:40:00Z"),
            // Paris skips 02:30 on 28 March, and has it twice on 31 October.
            ("30 2 * * *", "Europe/Paris", "2027-03-28T01:10:00Z", "2027-03-28T01:30:00Z"),
            ("30 2 * * *", "Europe/Paris", "2027-03-27T01:30:00Z", "2027-03-28T01:30:00Z"),
            ("30 2 * * *", "Europe/Paris", "2027-10-31T00:30:00Z", "2027-11-01T01:30:00Z"),
            ("30 2 * * *", "Europe/Paris", "2027-10-31T01:10:00Z", "2027-11-01T01:30:00Z"),
        ] {
            let second = |text: &str| text.parse::<Timestamp>().unwrap().as_second();
            assert_eq!(
                schedule_in(schedule, zone).unwrap().after(second(last)),
                Some(second(next)),
                "{schedule} {last}"
            );
        }
    }

    #[test]
    fn a_bad_schedule_or_zone_names_its_field() {
        for schedule in ["0 2 1 *", "0 0 2 1 * *", "61 * * * *", "0 0 30 2 *", "@every 0s", "TZ=UTC 0 2 * * *", "@x"] {
            assert_eq!(schedule_in(schedule, "UTC").unwrap_err().field, "spec.rotation.schedule", "{schedule}");
        }
        for zone in ["Mars/Olympus", "Local", "Etc/Unknown", "../../etc/passwd"] {
            assert_eq!(schedule_in("@daily", zone).unwrap_err().field, "spec.rotation.timeZone", "{zone}");
        }
    }
}
