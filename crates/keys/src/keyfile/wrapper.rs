//! The layers that a key file gets on its way into a Secret. Each can be taken off, and put on another file.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD, Engine};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE, HEXUPPER};
use encoding_rs::{Encoding, UTF_8, UTF_16BE};
use regex_lite::Regex;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::lines::{Lines, limited};
use crate::{KeyError, SecretBytes, decode_text, encoding::decode_any_base64};

const MARK: char = '\u{feff}';

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(super) enum Wrapper {
    /// A byte-order mark before UTF-8.
    Mark,
    Utf16 {
        big_endian: bool,
        /// It is false only in a stored shape, since no new file is read as UTF-16 without a mark.
        mark: bool,
    },
    /// White space, quotes, or the `NAME=` of an env file.
    Around {
        before: String,
        after: String,
    },
    /// The escapes of a JSON string.
    Escapes,
    /// A backslash and an `n` for each line break.
    EscapedBreaks,
    Hex {
        upper_case: bool,
    },
    Base64 {
        url_safe: bool,
        padded: bool,
        lines: Lines,
    },
}

impl Wrapper {
    /// The encoding that the byte-order mark of `bytes` names, if they have one, and their text in plain UTF-8.
    pub fn of_bytes(bytes: &[u8]) -> Option<(Self, SecretBytes)> {
        let (encoding, mark) = Encoding::for_bom(bytes)?;
        if encoding == UTF_8 {
            return Some((Self::Mark, bytes[mark..].into()));
        }
        let text = Zeroizing::new(decode_text(bytes).into_owned());
        // A shell adds its one-byte newline to UTF-16 too, and that is half of a character.
        let inner = text.trim_end_matches(char::REPLACEMENT_CHARACTER).into();
        Some((Self::Utf16 { big_endian: encoding == UTF_16BE, mark: true }, inner))
    }

    /// Like [`Self::of_bytes`], if this layer says that `bytes` are UTF-16 with no mark.
    pub fn of_unmarked(&self, bytes: &[u8]) -> Option<(Self, SecretBytes)> {
        let Self::Utf16 { big_endian, mark: false } = *self else { return None };
        let mark = Self::Utf16 { big_endian, mark: true }.wrap(&[]);
        let marked = SecretBytes::from([mark.expose(), bytes].concat());
        Some((self.clone(), Self::of_bytes(marked.expose())?.1))
    }

    /// The outermost layer that `text` could be in, and what is inside it.
    pub fn of_text(text: &str) -> Option<(Self, SecretBytes)> {
        around(text).or_else(|| escapes(text)).or_else(|| hex(text)).or_else(|| base64(text))
    }

    /// Adds what a person must know to follow the advice in an error about the inner file.
    pub fn explain(&self, error: KeyError) -> KeyError {
        const DECODE_FIRST: &str = " (the entry has that file in base64 or hex, so decode it first)";
        let is_needed = error.0.contains('`') && !error.0.ends_with(DECODE_FIRST);
        match self {
            Self::Hex { .. } | Self::Base64 { .. } if is_needed => KeyError(error.0 + DECODE_FIRST),
            _ => error,
        }
    }

    pub fn wrap(&self, inner: &[u8]) -> SecretBytes {
        let text = || Zeroizing::new(String::from_utf8_lossy(inner).into_owned());
        match self {
            Self::Mark => [MARK.to_string().as_bytes(), inner].concat().into(),
            Self::Utf16 { big_endian, mark } => {
                let to_bytes = if *big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
                let mark = mark.then_some(MARK as u16);
                mark.into_iter().chain(text().encode_utf16()).flat_map(to_bytes).collect::<Vec<_>>().into()
            }
            Self::Around { before, after } => [before.as_bytes(), inner, after.as_bytes()].concat().into(),
            Self::Escapes => {
                let quoted = Zeroizing::new(serde_json::to_string(text().as_str()).expect("a string is valid JSON"));
                quoted[1..quoted.len() - 1].into()
            }
            Self::EscapedBreaks => text().replace('\r', "\\r").replace('\n', "\\n").into(),
            Self::Hex { upper_case } => if *upper_case { HEXUPPER } else { HEXLOWER }.encode(inner).into(),
            Self::Base64 { url_safe, padded, lines } => {
                let alphabet = match (url_safe, padded) {
                    (false, true) => &BASE64_STANDARD,
                    (false, false) => &BASE64_STANDARD_NO_PAD,
                    (true, true) => &BASE64_URL_SAFE,
                    (true, false) => &BASE64_URL_SAFE_NO_PAD,
                };
                lines.fold(&Zeroizing::new(alphabet.encode(inner))).as_str().into()
            }
        }
    }
}

fn around(text: &str) -> Option<(Wrapper, SecretBytes)> {
    // Something other than padding must follow the equals sign, or the end of some base64 would pass for it.
    static ASSIGNMENT: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^((?:export )?[A-Za-z_][A-Za-z0-9_]{0,62}=)[^=].{8}").expect("the pattern is a constant")
    });
    let trimmed = text.trim();
    let (before, inner, after) = match trimmed.as_bytes() {
        _ if trimmed.len() < text.len() => {
            let (before, rest) = text.split_at(text.len() - text.trim_start().len());
            (limited(before), trimmed, limited(&rest[trimmed.len()..]))
        }
        [first @ (b'"' | b'\''), .., last] if first == last => {
            (text[..1].to_owned(), &text[1..text.len() - 1], text[..1].to_owned())
        }
        _ => {
            let start = text[..text.floor_char_boundary(96)].replace('\n', " ");
            let (name, value) = text.split_at(ASSIGNMENT.captures(&Zeroizing::new(start))?[1].len());
            (name.to_owned(), value, String::new())
        }
    };
    Some((Wrapper::Around { before, after }, inner.into()))
}

fn escapes(text: &str) -> Option<(Wrapper, SecretBytes)> {
    if !text.contains('\\') {
        return None;
    }
    match serde_json::from_str::<String>(&Zeroizing::new(format!("\"{text}\""))) {
        Ok(inner) => Some((Wrapper::Escapes, inner.into())),
        Err(_) if text.contains("\\n") => {
            Some((Wrapper::EscapedBreaks, text.replace("\\r", "\r").replace("\\n", "\n").into()))
        }
        Err(_) => None,
    }
}

fn hex(text: &str) -> Option<(Wrapper, SecretBytes)> {
    let inner = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok().filter(|inner| !inner.is_empty())?;
    Some((Wrapper::Hex { upper_case: text.contains(|c: char| c.is_ascii_uppercase()) }, inner.into()))
}

fn base64(text: &str) -> Option<(Wrapper, SecretBytes)> {
    let (lines, digits) = Lines::unfold(text)?;
    let inner = decode_any_base64(&digits)?;
    // Text often has none of the characters in which the alphabets differ. The URL-safe one is the one that is usually
    // written without padding.
    let lacks_padding = !digits.len().is_multiple_of(4);
    let url_safe = digits.contains(['-', '_']) || (lacks_padding && !digits.contains(['+', '/']));
    let padded = digits.ends_with('=') || !(lacks_padding || url_safe);
    Some((Wrapper::Base64 { url_safe, padded, lines }, inner))
}
