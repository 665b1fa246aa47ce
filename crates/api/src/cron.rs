//! Reads a cron expression as Kubernetes reads a CronJob's.
//!
//! The `croner` crate finds the times, but it reads some fields in another way. To a CronJob, a day field is unrestricted
//! if any of its items is a star with no step above 1, and `1/2` in the day of the week ends on Saturday. So an expression
//! that a CronJob takes is first rewritten into plain lists of numbers, on which the two agree.

use std::{collections::BTreeSet, ops::RangeInclusive};

use croner::{
    Cron,
    parser::{CronParser, Seconds},
};

pub const NEVER: &str = "that date never comes";

const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"];

/// Parses five fields or a descriptor such as `@monthly`. What no CronJob takes is left to [`parse_extended`].
pub fn parse(text: &str) -> Result<Cron, String> {
    let Some([minute, hour, day, month, weekday]) = fields(text) else { return parse_extended(text) };
    // A day matches if either field has it, unless one of them is unrestricted. So a field with no item adds nothing.
    let days = match (day.values.is_empty(), weekday.values.is_empty()) {
        (true, false) if !weekday.is_unrestricted => ("*".into(), weekday.to_list()),
        (false, true) if !day.is_unrestricted => (day.to_list(), "*".into()),
        _ => (day.to_list(), weekday.to_list()),
    };
    let lists = [minute.to_list(), hour.to_list(), days.0, month.to_list(), days.1];
    if lists.iter().any(String::is_empty) {
        return Err(NEVER.into());
    }
    parse_extended(&lists.join(" "))
}

/// Parses `croner`'s own syntax, which also has `7` for Sunday, `L`, `W` and `#`.
pub fn parse_extended(text: &str) -> Result<Cron, String> {
    let text = if text == "@midnight" { "@daily".into() } else { text.replace('?', "*") };
    if !text.starts_with('@') && text.split_whitespace().count() != 5 {
        return Err("it does not have five fields".into());
    }
    let parser = CronParser::builder().seconds(Seconds::Disallowed).sloppy_ranges(true).build();
    parser.parse(&text).map_err(|error| error.to_string())
}

/// The five fields, if a CronJob takes every one of them.
fn fields(text: &str) -> Option<[CronField; 5]> {
    let [minute, hour, day, month, weekday] = text.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    Some([
        CronField::parse(minute, 0..=59, &[])?,
        CronField::parse(hour, 0..=23, &[])?,
        CronField::parse(day, 1..=31, &[])?,
        CronField::parse(month, 1..=12, &MONTHS)?,
        CronField::parse(weekday, 0..=6, &WEEKDAYS)?,
    ])
}

#[derive(Default)]
struct CronField {
    values: BTreeSet<i64>,
    is_unrestricted: bool,
}

impl CronField {
    /// `names` stand for the values of `range`, in order.
    fn parse(text: &str, range: RangeInclusive<i64>, names: &[&str]) -> Option<Self> {
        let value = |word: &str| {
            let named = range.clone().zip(names).find(|(_, name)| name.eq_ignore_ascii_case(word));
            named.map(|(value, _)| value).or_else(|| word.parse().ok()).filter(|value| range.contains(value))
        };
        let mut field = Self::default();
        for item in text.split(',').filter(|item| !item.is_empty()) {
            let (span, step) = match item.split_once('/') {
                Some((span, step)) => (span, Some(step.parse::<i64>().ok().filter(|step| *step > 0)?)),
                None => (item, None),
            };
            let (first, last) = span.split_once('-').map_or((span, None), |(first, last)| (first, Some(last)));
            let is_star = matches!(first, "*" | "?");
            let (first, last) = match (last, step) {
                _ if is_star => (*range.start(), *range.end()),
                (Some(last), _) => (value(first)?, value(last)?),
                (None, Some(_)) => (value(first)?, *range.end()),
                (None, None) => (value(first)?, value(first)?),
            };
            if first > last {
                return None;
            }
            let step = step.unwrap_or(1);
            field.is_unrestricted |= is_star && step == 1;
            field.values.extend((first..=last).filter(|value| (value - first) % step == 0));
        }
        Some(field)
    }

    fn to_list(&self) -> String {
        if self.is_unrestricted {
            return "*".into();
        }
        self.values.iter().map(i64::to_string).collect::<Vec<_>>().join(",")
    }
}
