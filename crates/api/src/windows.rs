//! Works out when a policy's maintenance windows are open.

use super::{
    Rotation,
    schedule::{Schedule, zone_of},
    validate::FieldError,
};

/// The windows of one policy. The default value has none, and so is never open.
#[derive(Clone, Debug, Default)]
pub struct Windows {
    /// When each one starts, and for how many seconds it lasts.
    windows: Vec<(Schedule, u32)>,
    /// How many seconds after its start a window opens for this policy.
    delay: u32,
}

/// One time that a window is open, in Unix seconds. It is no longer open at `closes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Opening {
    pub opens: i64,
    pub closes: i64,
}

impl Windows {
    pub fn of(rotation: &Rotation, delay: u32) -> Result<Self, FieldError> {
        let zone = zone_of(rotation)?;
        let mut windows = Vec::new();
        for (index, window) in rotation.windows.iter().enumerate() {
            let schedule = Schedule::cron(&window.schedule, &zone).map_err(|problem| {
                let advice = "write five fields as for a CronJob, such as \"0 2 * * 6\", or @weekly";
                let field = format!("spec.rotation.windows[{index}].schedule");
                FieldError::new(field, format!("the window can never open: {problem}; {advice}"))
            })?;
            windows.push((schedule, window.duration.seconds()));
        }
        // Validation reports such a window, but a policy may have been stored under a looser schema.
        windows.retain(|(_, seconds)| *seconds > delay);
        Ok(Self { windows, delay })
    }

    /// The opening that `at` is in, or else the next one.
    pub fn opening(&self, at: i64) -> Option<Opening> {
        let first = |(schedule, seconds): &(Schedule, u32)| {
            let start = schedule.after(at - i64::from(*seconds))?;
            Some(Opening { opens: start + i64::from(self.delay), closes: start + i64::from(*seconds) })
        };
        self.windows.iter().filter_map(first).min()
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use serde_json::{Value, json};

    use super::*;

    fn opening(windows: Value, delay: u32, at: &str) -> String {
        let rotation = serde_json::from_value(json!({"timeZone": "Europe/Paris", "windows": windows})).unwrap();
        let at = at.parse::<Timestamp>().unwrap().as_second();
        let Opening { opens, closes } = Windows::of(&rotation, delay).unwrap().opening(at).unwrap();
        [opens, closes].map(|at| Timestamp::from_second(at).unwrap().strftime("%d %R").to_string()).join(" to ")
    }

    #[test]
    fn a_window_opens_late_by_the_delay_and_closes_on_time() {
        let two = json!([{"schedule": "0 2 * * 6", "duration": "4h"}, {"schedule": "0 23 * * 2", "duration": "2h"}]);
        for (at, expected) in [
            ("2027-01-01T00:00:00Z", "02 01:10 to 02 05:00"),
            ("2027-01-02T04:59:59Z", "02 01:10 to 02 05:00"),
            ("2027-01-02T05:00:00Z", "05 22:10 to 06 00:00"),
        ] {
            assert_eq!(opening(two.clone(), 600, at), expected, "{at}");
        }
    }

    #[test]
    fn a_window_opens_once_and_in_full_when_the_clocks_change() {
        let nightly = json!([{"schedule": "30 2 * * *", "duration": "10m"}]);
        // Paris skips 02:30 on 28 March, and has it twice on 31 October.
        for (at, expected) in [
            ("2027-03-28T00:00:00Z", "28 01:30 to 28 01:40"),
            ("2027-03-28T01:35:00Z", "28 01:30 to 28 01:40"),
            ("2027-10-31T00:35:00Z", "31 00:30 to 31 00:40"),
            ("2027-10-31T01:35:00Z", "01 01:30 to 01 01:40"),
        ] {
            assert_eq!(opening(nightly.clone(), 0, at), expected, "{at}");
        }
    }
}
