//! Works out when rotations fall due, from an interval or from a schedule in CronJob's syntax.

use chrono::{DateTime, NaiveDateTime};
use croner::{
    Cron,
    parser::{CronParser, Seconds},
};
use jiff::{Timestamp, tz::TimeZone};

use super::{Duration, Rotation, validate::FieldError};

const DEFAULT_INTERVAL_SECONDS: u32 = 30 * 86_400;

#[derive(Clone, Debug)]
pub enum Schedule {
    Every(u32),
    Cron(Box<Cron>, TimeZone),
}

impl Schedule {
    pub fn of(rotation: Option<&Rotation>) -> Result<Self, FieldError> {
        let Some(rotation) = rotation else { return Ok(Self::Every(DEFAULT_INTERVAL_SECONDS)) };
        let zone = rotation.time_zone.as_deref().map_or(Ok(TimeZone::UTC), zone)?;
        match &rotation.schedule {
            Some(schedule) => Self::parse(schedule.trim(), zone).map_err(|problem| {
                let advice = "write five fields as for a CronJob, such as \"0 2 1 * *\", or @monthly";
                FieldError::new("spec.rotation.schedule", format!("{problem}; {advice}"))
            }),
            None => Ok(Self::Every(rotation.interval.as_ref().map_or(DEFAULT_INTERVAL_SECONDS, Duration::seconds))),
        }
    }

    fn parse(schedule: &str, zone: TimeZone) -> Result<Self, String> {
        if schedule.contains("TZ=") {
            return Err("the zone belongs in spec.rotation.timeZone".into());
        }
        if schedule.starts_with("@every") {
            return Err("a fixed period belongs in spec.rotation.interval".into());
        }
        let schedule = if schedule == "@midnight" { "@daily".into() } else { schedule.replace('?', "*") };
        if !schedule.starts_with('@') && schedule.split_whitespace().count() != 5 {
            return Err("it does not have five fields".into());
        }
        let parser = CronParser::builder().seconds(Seconds::Disallowed).sloppy_ranges(true).build();
        let parsed = Self::Cron(Box::new(parser.parse(&schedule).map_err(|error| error.to_string())?), zone);
        parsed.after(0).map(|_| parsed).ok_or_else(|| "that date never comes".into())
    }

    /// The first rotation after one at `last`, both in Unix seconds.
    ///
    /// The schedule is matched against the zone's wall clock. A time that daylight saving skips falls an hour later,
    /// and one that it repeats falls once, so no rotation is lost or doubled.
    pub fn after(&self, last: i64) -> Option<i64> {
        let (cron, zone) = match self {
            Self::Every(seconds) => return Some(last + i64::from(*seconds)),
            Self::Cron(cron, zone) => (cron, zone),
        };
        let offset = zone.to_offset(Timestamp::from_second(last).ok()?).seconds();
        let mut wall: NaiveDateTime = DateTime::from_timestamp(last + i64::from(offset), 0)?.naive_utc();
        loop {
            wall = cron.find_next_occurrence(&wall, false).ok()?;
            let civil = TimeZone::UTC.to_datetime(Timestamp::from_second(wall.and_utc().timestamp()).ok()?);
            let at = zone.to_timestamp(civil).ok()?.as_second();
            if at > last {
                return Some(at);
            }
        }
    }
}

fn zone(name: &str) -> Result<TimeZone, FieldError> {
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
            // Paris skips 02:30 on 28 March, and has it twice on 31 October.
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
        for schedule in ["0 2 1 *", "0 0 2 1 * *", "61 * * * *", "0 0 30 2 *", "@every 1h", "TZ=UTC 0 2 * * *", "@x"] {
            assert_eq!(schedule_in(schedule, "UTC").unwrap_err().field, "spec.rotation.schedule", "{schedule}");
        }
        for zone in ["Mars/Olympus", "Local", "Etc/Unknown", "../../etc/passwd"] {
            assert_eq!(schedule_in("@daily", zone).unwrap_err().field, "spec.rotation.timeZone", "{zone}");
        }
    }
}
