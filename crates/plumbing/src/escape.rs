//! Makes other people's text safe to print. Reasons, kids and claims can hold characters that a terminal would act on.

use std::fmt::Display;

/// Escapes, as JSON does, the control characters in `text` and those that reorder or break lines. Line feeds are kept.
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

/// Like [`escape_controls`], but also escapes line feeds, so that untrusted text cannot pass for a line of keywheel's
/// own output.
pub fn inline(text: impl Display) -> String {
    escape_controls(&text.to_string()).replace('\n', "\\n")
}
