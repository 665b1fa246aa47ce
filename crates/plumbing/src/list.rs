//! Reads a page of a list as it arrives, so that it takes the memory of one object.
//!
//! The API server limits a page to a number of objects, and not to a number of bytes. Whoever makes the objects could
//! otherwise make a page hundreds of megabytes long. serde_json has no reader that takes its input in pieces, so the items
//! are cut out here, and it parses each.

use std::{io, pin::pin};

use futures::{AsyncBufRead, AsyncBufReadExt};
use serde::{Deserialize, de::DeserializeOwned};

/// An item opens inside the list's own braces and the brackets of `items`.
const ITEM_DEPTH: usize = 2;

/// What a page says of the whole list.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PageEnd {
    pub resource_version: String,
    r#continue: Option<String>,
}

impl PageEnd {
    /// The token that asks for the next page, if there is one.
    pub fn next_page(&self) -> Option<String> {
        self.r#continue.clone().filter(|token| !token.is_empty())
    }
}

/// Gives each item of the page in `body` to `each`. A reply that is not a whole page is an error of the kind `InvalidData`,
/// which quotes none of it.
pub async fn read_page<T: DeserializeOwned>(body: impl AsyncBufRead, mut each: impl FnMut(T)) -> io::Result<PageEnd> {
    #[derive(Deserialize)]
    struct Envelope {
        metadata: PageEnd,
        // The reply must have this field, or it would pass for an empty list.
        #[serde(rename = "items")]
        _items: serde_json::Value,
    }
    let invalid = || io::Error::new(io::ErrorKind::InvalidData, "the reply could not be parsed");
    let (mut body, mut splitter) = (pin!(body), Splitter::default());
    loop {
        let chunk = body.fill_buf().await?;
        if chunk.is_empty() {
            return from_json::<Envelope>(&splitter.envelope).map(|envelope| envelope.metadata).ok_or_else(invalid);
        }
        splitter.feed(chunk, |item| from_json(item).map(&mut each)).ok_or_else(invalid)?;
        let length = chunk.len();
        body.as_mut().consume(length);
    }
}

/// It is read as text, so that it runs the same code as a watch, and no string needs a check of its own. A stray byte in
/// one tenant's pod must not spoil a whole list, so it is replaced.
pub fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let text = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Into::into);
    serde_json::from_str(&text).ok()
}

#[derive(Default)]
struct Splitter {
    /// The page so far, with a 0 in place of each item.
    envelope: Vec<u8>,
    /// The item that has begun, as far as it has come.
    item: Vec<u8>,
    depth: usize,
    /// Whether the value that is open directly inside the page is an array.
    is_in_items: bool,
    place: Place,
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    Structure,
    Text,
    AfterBackslash,
}

impl Splitter {
    /// Gives each item that ends in `chunk` to `take`. Returns `None` if that does, or if this cannot be a page.
    fn feed(&mut self, chunk: &[u8], mut take: impl FnMut(&[u8]) -> Option<()>) -> Option<()> {
        let mut copied = 0;
        for (at, byte) in chunk.iter().enumerate() {
            match (self.place, *byte) {
                (Place::Text, b'"') => self.place = Place::Structure,
                (Place::Text, b'\\') => self.place = Place::AfterBackslash,
                (Place::Text, _) => {}
                (Place::AfterBackslash, _) | (Place::Structure, b'"') => self.place = Place::Text,
                (Place::Structure, opening @ (b'{' | b'[')) => {
                    self.depth += 1;
                    if self.depth == ITEM_DEPTH {
                        self.is_in_items = opening == b'[';
                    } else if self.is_in_items && self.depth == ITEM_DEPTH + 1 {
                        self.envelope.extend_from_slice(&chunk[copied..at]);
                        self.envelope.push(b'0');
                        copied = at;
                    }
                }
                (Place::Structure, b'}' | b']') => {
                    self.depth = self.depth.checked_sub(1)?;
                    if self.is_in_items && self.depth == ITEM_DEPTH {
                        self.item.extend_from_slice(&chunk[copied..=at]);
                        take(&self.item)?;
                        self.item.clear();
                        copied = at + 1;
                    }
                }
                (Place::Structure, _) => {}
            }
        }
        let open = if self.is_in_items && self.depth > ITEM_DEPTH { &mut self.item } else { &mut self.envelope };
        open.extend_from_slice(&chunk[copied..]);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, TryStreamExt, stream};
    use serde_json::{Value, json};

    use super::*;

    fn read(text: &str, chunk_size: usize) -> io::Result<(Vec<Value>, PageEnd)> {
        let (body, mut items) =
            (stream::iter(text.as_bytes().chunks(chunk_size).map(Ok)).into_async_read(), Vec::new());
        let end = read_page(body, |item| items.push(item)).now_or_never().unwrap()?;
        Ok((items, end))
    }

    #[test]
    fn a_page_gives_the_same_items_wherever_it_is_cut() {
        let items = json!([{"a": "}]\"{[\\", "b": [{"c": []}, "é"]}, {}, {"items": [{}]}]);
        let metadata = json!({"resourceVersion": "7", "continue": "]}", "other": {"deep": {}}});
        let before = format!(r#"{{"metadata": {metadata}, "items": {items:#}}}"#);
        let after = format!(r#"{{"items":{items},"kind":"List","metadata":{metadata}}}"#);
        for page in [before, after] {
            for chunk_size in 1..=page.len() {
                let (found, end) = read(&page, chunk_size).unwrap();
                assert_eq!(
                    (json!(found), end.next_page(), &*end.resource_version),
                    (items.clone(), Some("]}".into()), "7")
                );
            }
        }
    }

    #[test]
    fn only_a_whole_page_is_a_page() {
        let page = r#"{"metadata":{"continue":""},"items":[{"a":1},{"b":2}]}"#;
        assert_eq!(read(page, 5).unwrap().1.next_page(), None);
        assert!(read(r#"{"metadata":{},"items":null}"#, 5).unwrap().0.is_empty());
        let cut_short = (0..page.len()).map(|length| &page[..length]);
        for reply in cut_short.chain(["<html>}</html>", r#"{"metadata":{}}"#, r#"{"metadata":{},"items":[{a}]}"#]) {
            assert_eq!(read(reply, 5).err().map(|error| error.kind()), Some(io::ErrorKind::InvalidData), "{reply}");
        }
    }

    #[test]
    fn a_byte_that_is_not_utf8_spoils_only_its_own_string() {
        assert_eq!(from_json(b"[\"a\xff\", \"b\"]"), Some(["a\u{fffd}", "b"].map(String::from)));
    }
}
