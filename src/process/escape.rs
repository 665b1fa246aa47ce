//! Makes other people's text safe to print. Reasons, kids and claims can hold characters that a terminal would act on.

use std::fmt::Display;

/// `text` with all that a terminal would act on, except line feeds, escaped as in JSON.
pub fn escape_controls(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if (c.is_control() && c != '\n') || reorders(c) {
            shown += &format!("\\u{:04x}", u32::from(c));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// Somebody's text on one line, so that it cannot pass for a line of ours.
pub fn inline(text: impl Display) -> String {
    escape_controls(&text.to_string()).replace('\n', "\\n")
}
