//! Rewrites the unquoted YAML values that kubectl and serde-saphyr would read differently, so that a file means the same
//! here as it does to kubectl. A short commit hash in `rotation.trigger` can be such a value.

use std::borrow::Cow;

use serde_saphyr::{
    Budget,
    granit_parser::{Event, Parser, ScalarStyle},
};

const KEYWORDS: [&str; 7] = ["true", "false", "yes", "no", "on", "off", "null"];

/// Returns `text` with each such value respelt so that serde-saphyr reads it as kubectl does. Line numbers do not change.
///
/// Finding the values takes an extra parse, which is skipped if no word in the text could need respelling. That parse
/// stops at a syntax error, or where the text exceeds `budget`. The rest is then copied unchanged, because the caller
/// parses the result under the same budget and reports the error.
pub fn as_kubectl_reads<'a>(text: &'a str, budget: &Budget) -> Cow<'a, str> {
    if !may_need_respelling(text) {
        return text.into();
    }
    let (mut respelt, mut copied, mut usage) = (String::new(), 0, Usage::default());
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        usage.record(&event);
        if usage.exceeds(budget) {
            break;
        }
        if let Event::Scalar { value, style: ScalarStyle::Plain { .. }, tag: None, .. } = event
            && let Some((new, range)) = respell(&value).zip(span.byte_range())
        {
            respelt.extend([&text[copied..range.start], &new]);
            copied = range.end;
        }
    }
    (respelt + &text[copied..]).into()
}

/// Whether any word in `text` would be respelt if it were an unquoted value. Every value that [`respell`] changes is
/// made only of letters, digits, `.`, `+` and `-`, so splitting at all other characters cannot miss one.
fn may_need_respelling(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphanumeric() && !".+-".contains(c)).any(|word| respell(word).is_some())
}

/// How much of a [`Budget`] a parse has used. serde-saphyr keeps its own counter private. Aliases are not expanded here,
/// so the limits on their expansion need no counting.
#[derive(Default)]
struct Usage {
    events: usize,
    nodes: usize,
    depth: usize,
}

impl Usage {
    fn record(&mut self, event: &Event) {
        self.events += 1;
        match event {
            Event::Scalar { .. } => self.nodes += 1,
            Event::MappingStart { .. } | Event::SequenceStart { .. } => {
                self.nodes += 1;
                self.depth += 1;
            }
            Event::MappingEnd { .. } | Event::SequenceEnd { .. } => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    fn exceeds(&self, budget: &Budget) -> bool {
        self.events > budget.max_events || self.nodes > budget.max_nodes || self.depth > budget.max_depth
    }
}

/// The new spelling of an unquoted value, or `None` if both parsers already read it in the same way.
fn respell(value: &str) -> Option<String> {
    let digits = value.strip_prefix(['-', '+']).unwrap_or(value);
    // kubectl reads 0912345 as a decimal number, because an 8 or a 9 means that it cannot be octal.
    if digits.starts_with('0') && digits.contains(['8', '9']) && digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(value.replacen(digits, digits.trim_start_matches('0'), 1));
    }
    // kubectl reads 12e4567 as a string, because it is too large for a float.
    let overflows = digits.starts_with(|c: char| c.is_ascii_digit()) && value.parse().is_ok_and(f64::is_infinite);
    // kubectl also reads a keyword as a string, unless its case is that of yes, Yes or YES.
    let odd_case = KEYWORDS
        .iter()
        .any(|word| word.eq_ignore_ascii_case(value) && value[1..] != word[1..] && value != word.to_uppercase());
    (overflows || odd_case).then(|| format!("'{value}'"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::text::documents;

    #[test]
    fn only_unquoted_values_are_respelt_wherever_they_stand() {
        for (text, expected) in [
            ("a: 0912345", "a: 912345"),
            ("a: [-09,1.2e+4567]", "a: [-9,'1.2e+4567']"),
            ("- {yEs: &x oFF}\r\n", "- {'yEs': &x 'oFF'}\r\n"),
            ("a: '09' # 09", "a: '09' # 09"),
        ] {
            assert_eq!(as_kubectl_reads(text, &Budget::default()), expected);
        }
    }

    #[test]
    fn text_with_no_word_to_respell_is_not_parsed() {
        let text = "a: [010, yes, No, TRUE, 1e3, 2027-09-08, v09]";
        assert!(matches!(as_kubectl_reads(text, &Budget::default()), Cow::Borrowed(_)));
    }

    #[test]
    fn respelling_stops_where_the_budget_is_exceeded() {
        let limits: [fn(&mut Budget); 3] = [|it| it.max_events = 4, |it| it.max_nodes = 2, |it| it.max_depth = 1];
        for limit in limits {
            let mut budget = Budget::default();
            limit(&mut budget);
            assert_eq!(as_kubectl_reads("[09, [09], 09]", &budget), "[9, [09], 09]");
        }
    }

    #[test]
    fn a_file_is_either_respelt_to_its_end_or_refused() {
        let max_depth = Budget::default().max_depth;
        let nested = |depth| format!("{}09{}", "[".repeat(depth), "]".repeat(depth));
        let (deepest, _) = documents(nested(max_depth).as_bytes()).unwrap();
        assert_eq!(deepest[0].to_string(), nested(max_depth).replace("09", "9"));

        let error = documents(nested(max_depth + 1).as_bytes()).map(drop).unwrap_err().to_string();
        assert!(error.contains("too large or too deep"), "{error}");
    }
}
