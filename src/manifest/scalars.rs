//! Unquoted values that kubectl and our YAML library read differently. A short commit hash can be one.

use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

const KEYWORDS: [&str; 7] = ["true", "false", "yes", "no", "on", "off", "null"];

/// `text`, with each such value respelt so that the library takes it as kubectl does. Lines stay where they were.
pub fn as_kubectl_reads(text: &str) -> String {
    let (mut respelt, mut copied) = (String::new(), 0);
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        if let Event::Scalar { value, style: ScalarStyle::Plain { .. }, tag: None, .. } = event
            && let Some((new, range)) = respell(&value).zip(span.byte_range())
        {
            respelt.extend([&text[copied..range.start], &new]);
            copied = range.end;
        }
    }
    respelt + &text[copied..]
}

fn respell(value: &str) -> Option<String> {
    let digits = value.strip_prefix(['-', '+']).unwrap_or(value);
    // 0912345 is not octal, so it is decimal.
    if digits.starts_with('0') && digits.contains(['8', '9']) && digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(value.replacen(digits, digits.trim_start_matches('0'), 1));
    }
    // 12e4567 is too large for a number, so it is text.
    let overflows = digits.starts_with(|c: char| c.is_ascii_digit()) && value.parse().is_ok_and(f64::is_infinite);
    // So is a keyword that is not written as yes, Yes or YES.
    let odd_case = KEYWORDS
        .iter()
        .any(|word| word.eq_ignore_ascii_case(value) && value[1..] != word[1..] && value != word.to_uppercase());
    (overflows || odd_case).then(|| format!("'{value}'"))
}
