//! The one place where a file's bytes become text.

use std::borrow::Cow;

/// Decodes UTF-8, or UTF-16 that starts with a byte-order mark. The mark is dropped, and what is malformed is replaced.
pub fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    decode_text_checked(bytes).0
}

/// Like [`decode_text`], and also says whether anything was malformed.
pub fn decode_text_checked(bytes: &[u8]) -> (Cow<'_, str>, bool) {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    (text, is_malformed)
}
