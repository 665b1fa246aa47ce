//! Base64 that is broken into lines, whatever an env file, a YAML block or an editor has made of the line breaks.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// A longer run of blanks is not copied to a new file, which gets a line feed in its place.
const MAX_BLANK: usize = 64;
const MIN_WIDTH: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Lines {
    /// The blanks before the first line, between two lines, and after the last.
    pub open: String,
    pub between: String,
    pub close: String,
    /// It is zero if everything is on one line.
    pub width: usize,
}

impl Lines {
    /// The digits of `text` and how they were laid out, if it has only base64 and blanks.
    pub fn unfold(text: &str) -> Option<(Self, Zeroizing<String>)> {
        // Some JSON writers escape every slash.
        let text = Zeroizing::new(text.replace("\\/", "/"));
        let (mut rest, mut blanks, mut width) = (text.as_str(), Vec::new(), 0);
        let mut digits = Zeroizing::new(String::with_capacity(text.len()));
        loop {
            let (blank, after) = rest.split_at(blank_length(rest));
            blanks.push(blank);
            let length = after.find(|c: char| !c.is_ascii_alphanumeric() && !"+/-_=".contains(c));
            match length.unwrap_or(after.len()) {
                0 if after.is_empty() => break,
                0 => return None,
                length => {
                    digits.push_str(&after[..length]);
                    (rest, width) = (&after[length..], width.max(length));
                }
            }
        }
        let [open, inner @ .., close] = &blanks[..] else { return None };
        // The shortest is the regular one, since a stray blank line makes a longer one.
        let between = inner.iter().min_by_key(|blank| blank.len());
        let (between, width) = match between {
            Some(between) => (*between, width),
            // A key that is too short to need a second line says nothing about the width.
            None if !open.is_empty() && width <= 64 => (*open, 64),
            None => ("", 0),
        };
        Some((Self { open: limited(open), between: limited(between), close: limited(close), width }, digits))
    }

    pub fn fold(&self, digits: &str) -> Zeroizing<String> {
        let width = if self.width == 0 { usize::MAX } else { self.width.max(MIN_WIDTH) };
        let lines: Vec<&str> = digits.as_bytes().chunks(width).filter_map(|line| str::from_utf8(line).ok()).collect();
        let body = Zeroizing::new(lines.join(&limited(&self.between)));
        [self.open.as_str(), &body, &self.close].concat().into()
    }
}

pub(super) fn limited(blank: &str) -> String {
    // A backslash at the end would make an escape of the digit that follows.
    if blank.len() <= MAX_BLANK && !blank.ends_with('\\') { blank } else { "\n" }.to_owned()
}

pub(super) fn is_blank(text: &str) -> bool {
    blank_length(text) == text.len()
}

/// How many bytes at the start of `text` are white space, or escapes that stand for it.
fn blank_length(text: &str) -> usize {
    let mut length = 0;
    loop {
        length += match &text.as_bytes()[length..] {
            // These are an escape, and a no-break space from a web page.
            [b'\\', b'n' | b'r' | b't', ..] | [0xc2, 0xa0, ..] => 2,
            // Files that were concatenated each keep their byte-order mark.
            [0xef, 0xbb, 0xbf, ..] => 3,
            [byte, ..] if *byte == b'\\' || byte.is_ascii_whitespace() => 1,
            _ => return length,
        };
    }
}
