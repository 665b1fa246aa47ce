//! Refuses the unquoted YAML values that kubectl and serde-saphyr would read differently. A short commit hash in
//! `rotation.trigger` can be such a value.

use anyhow::{Result, bail};
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

const KEYWORDS: [&str; 7] = ["true", "false", "yes", "no", "on", "off", "null"];

/// This stops at a syntax error, or after `max_events`. The caller's own parse reports both.
pub fn refuse_ambiguous(text: &str, max_events: usize) -> Result<()> {
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok).take(max_events) {
        if let Event::Scalar { value, style: ScalarStyle::Plain { .. }, tag: None, .. } = event
            && is_ambiguous(&value)
        {
            bail!(
                "the value at line {}, column {} could be read in two ways; quote it if it is text, or else write it \
                 plainly, as in 9 or true",
                span.start.line(),
                span.start.col() + 1
            );
        }
    }
    Ok(())
}

/// Whether it is like 0912345, which is not octal, like 12e4567, which is too large for a float, or like yEs.
fn is_ambiguous(value: &str) -> bool {
    let digits = value.strip_prefix(['-', '+']).unwrap_or(value);
    let is_bad_octal =
        digits.starts_with('0') && digits.contains(['8', '9']) && digits.bytes().all(|byte| byte.is_ascii_digit());
    let overflows = digits.starts_with(|c: char| c.is_ascii_digit()) && value.parse().is_ok_and(f64::is_infinite);
    let has_odd_case = KEYWORDS
        .iter()
        .any(|word| word.eq_ignore_ascii_case(value) && value[1..] != word[1..] && value != word.to_uppercase());
    is_bad_octal || overflows || has_odd_case
}

#[cfg(test)]
mod tests {
    use serde_saphyr::Budget;

    use crate::manifest::text::documents;

    #[test]
    fn an_ambiguous_value_is_refused_by_its_place_unless_it_is_quoted() {
        for value in ["0912345", "-09", "12e4567", "1.2e+4567", "yEs", "nO", "nULL"] {
            let error = documents(format!("a: b\nc: [{value}]").as_bytes()).unwrap_err().to_string();
            assert!(error.contains("line 2, column 5") && error.contains("quote it"), "{error}");
            assert!(!error.contains(value), "it may be a Secret's: {error}");
            assert_eq!(documents(format!("c: '{value}' # {value}").as_bytes()).unwrap().0[0]["c"], value);
        }
        documents(b"a: [010, yes, No, TRUE, 1e3, 2027-09-08, v09]").unwrap();
    }

    #[test]
    fn a_file_is_either_checked_to_its_end_or_too_deep() {
        let max_depth = Budget::default().max_depth;
        for (depth, value, cause) in [(max_depth, "09", "quote it"), (max_depth + 1, "9", "too large or too deep")] {
            let nested = format!("{}{value}{}", "[".repeat(depth), "]".repeat(depth));
            let error = documents(nested.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
