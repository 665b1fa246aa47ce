//! Parses the durations in a policy. The parser and the CRD's CEL rules are built from one grammar, so that they accept
//! the same text.

use std::{borrow::Cow, fmt, str::FromStr, sync::LazyLock};

use regex_lite::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const PART: &str = "[0-9]{1,9}([.][0-9]{1,6})?[wdhms]";
const MAX_PARTS: usize = 5;
const MAX_CHARS: usize = 32;
const UNITS: [(char, u32); 5] = [('w', 604_800), ('d', 86_400), ('h', 3_600), ('m', 60), ('s', 1)];
const MICROS_PER_SECOND: u64 = 1_000_000;
const MAX_SECONDS: u32 = 3_650 * 86_400;
const ADVICE: &str = "must be a duration such as 90s, 90m, 1h30m, 1.5h or 7d (units w, d, h, m, s), at most 3650d";

fn grammar() -> String {
    format!("^({PART}){{1,{MAX_PARTS}}}$")
}

/// A length of time of at most ten years, such as `90s`, `1h30m`, `1.5h` or `7d`. It keeps its spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Duration {
    text: String,
    micros: u64,
}

/// The text is not a [`Duration`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{ADVICE}")]
pub struct DurationError;

impl Duration {
    /// The length in seconds, rounded up.
    pub fn seconds(&self) -> u32 {
        u32::try_from(self.micros.div_ceil(MICROS_PER_SECOND)).unwrap_or(u32::MAX)
    }

    /// Spells `seconds` in hours, minutes and seconds: `48h`, `1h30m`.
    #[doc(hidden)]
    pub fn from_seconds(seconds: u32) -> Self {
        let parts = [(seconds / 3_600, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
        let text: String = parts.iter().filter(|(n, _)| *n > 0).map(|(n, unit)| format!("{n}{unit}")).collect();
        Self { text: if text.is_empty() { "0s".into() } else { text }, micros: u64::from(seconds) * MICROS_PER_SECOND }
    }

    /// Compares the exact lengths, without rounding to seconds, as the CRD's rules do.
    #[doc(hidden)]
    pub fn is_shorter_than(&self, other: &Self) -> bool {
        self.micros < other.micros
    }

    /// A CEL test that `field` is spelt as a duration.
    pub(super) fn cel_is_valid(field: &str) -> String {
        format!("{field}.matches('{}')", grammar())
    }

    /// A CEL expression for the seconds in `field`, as a double. CEL's own `duration()` cannot be used, because it has
    /// no days or weeks.
    pub(super) fn cel_seconds(field: &str) -> String {
        let scale: String = UNITS[..4].iter().map(|(unit, n)| format!("p.endsWith('{unit}') ? {n}.0 : ")).collect();
        format!(
            "{field}.findAll('[0-9.]+[wdhms]', {MAX_PARTS}).map(p, double(p.substring(0, p.size() - 1)) * ({scale}1.0)).sum()"
        )
    }

    /// A CEL test that `a <= b`. Doubles are inexact, so 1.1h would not come out as exactly 3960s. The test therefore
    /// allows half a microsecond, which is half of the smallest step that the grammar can express.
    pub(super) fn cel_at_most(a: &str, b: &str) -> String {
        format!("{a} <= {b} + 0.0000005")
    }
}

impl FromStr for Duration {
    type Err = DurationError;

    fn from_str(text: &str) -> Result<Self, DurationError> {
        static GRAMMAR: LazyLock<Regex> = LazyLock::new(|| Regex::new(&grammar()).expect("the grammar is a constant"));
        if text.len() > MAX_CHARS || !GRAMMAR.is_match(text) {
            return Err(DurationError);
        }
        let mut micros = 0u128;
        for part in text.split_inclusive(char::is_alphabetic) {
            let (number, unit) = UNITS
                .iter()
                .find_map(|(unit, seconds)| Some((part.strip_suffix(*unit)?, *seconds)))
                .ok_or(DurationError)?;
            let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
            let digits = whole.bytes().chain(fraction.bytes().chain([b'0'; 6]).take(6));
            let millionths = digits.fold(0, |number, digit| number * 10 + u128::from(digit - b'0'));
            micros += millionths * u128::from(unit);
        }
        let micros = u64::try_from(micros)
            .ok()
            .filter(|&n| n <= u64::from(MAX_SECONDS) * MICROS_PER_SECOND)
            .ok_or(DurationError)?;
        Ok(Self { text: text.to_owned(), micros })
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl Serialize for Duration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer).map_err(|_| de::Error::custom(DurationError))?;
        text.parse().map_err(de::Error::custom)
    }
}

impl JsonSchema for Duration {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let in_range = Self::cel_at_most(&Self::cel_seconds("self"), &format!("{MAX_SECONDS}.0"));
        json_schema!({
            "type": "string",
            "maxLength": MAX_CHARS,
            // This `anyOf` exists only to improve an error message. A bare number such as `3600` fails the type check
            // before any CEL rule can give advice. Every string passes the second branch and no number does, so for a
            // number the API server also reports the first branch, which lists valid spellings.
            "anyOf": [{"enum": ["90s", "1h30m", "7d"]}, {"minimum": 1, "maximum": 0}],
            "x-kubernetes-validations": [
                {"rule": format!("{} && {in_range}", Self::cel_is_valid("self")), "message": ADVICE},
            ],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_its_exact_length_and_reads_back_as_typed() {
        for (text, seconds) in [
            ("0s", 0),
            ("90s", 90),
            ("90m", 5_400),
            ("1h30m", 5_400),
            ("1.5h", 5_400),
            ("1.1h", 3_960),
            ("1.5s", 2),
            ("1d12h", 129_600),
            ("24h0m0s", 86_400),
            ("2w", 1_209_600),
            ("3650d", 315_360_000),
        ] {
            let duration: Duration = text.parse().unwrap();
            assert_eq!((duration.seconds(), duration.to_string().as_str()), (seconds, text));
        }
    }

    #[test]
    fn anything_else_is_refused_with_a_right_spelling() {
        let long = "999999999w999999999w999999999w";
        for text in ["", "3600", "1M", "-1h", "7 days", "1h\n", ".5h", "1.h", "1ms", "3651d", "9999999h", "١h", long] {
            assert!(text.parse::<Duration>().unwrap_err().to_string().contains("1h30m"), "{text:?}");
        }
    }

    #[test]
    fn computed_lengths_are_spelt_in_hours() {
        for (seconds, text) in [(0, "0s"), (59, "59s"), (5_400, "1h30m"), (172_800, "48h"), (3_601, "1h1s")] {
            assert_eq!(Duration::from_seconds(seconds), text.parse().unwrap());
        }
    }
}
