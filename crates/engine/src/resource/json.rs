//! A piece of JSON that is kept as text. That is far quicker to read, copy and write than a tree of values.

use std::fmt;

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{MapAccess, Visitor, value::MapAccessDeserializer},
};
use serde_json::{Value, value::RawValue};

/// serde_json answers a request for a newtype of this name with the text itself. If that name ever changes, it takes the
/// slow way below, and the result is the same.
const RAW_VALUE: &str = "$serde_json::private::RawValue";

/// Its default is `null`.
#[derive(Clone, Default, Serialize)]
pub struct Json(Box<RawValue>);

impl Json {
    pub fn of(value: &impl Serialize) -> Self {
        Self(serde_json::value::to_raw_value(value).expect("it has only strings for map keys"))
    }

    pub fn text(&self) -> &str {
        self.0.get()
    }

    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> serde_json::Result<T> {
        serde_json::from_str(self.text())
    }
}

/// A plain `RawValue` cannot be read from input that serde has had to buffer. That happens to a watch event whose object
/// comes before its type, as it does behind a proxy that sorts the fields.
impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(RAW_VALUE, TextOrTree)
    }
}

struct TextOrTree;

impl<'de> Visitor<'de> for TextOrTree {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, text: A) -> Result<Json, A::Error> {
        Deserialize::deserialize(MapAccessDeserializer::new(text)).map(Json)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, tree: D) -> Result<Json, D::Error> {
        Value::deserialize(tree).map(|value| Json::of(&value))
    }
}

#[cfg(test)]
mod tests {
    use kube::core::WatchEvent;

    use super::*;

    fn object_of(event: &str) -> Json {
        let Ok(WatchEvent::Added(object)) = serde_json::from_str(event) else { panic!("{event} was not read") };
        object
    }

    #[test]
    fn the_text_is_kept_as_it_came() {
        assert_eq!(object_of(r#"{"type": "ADDED", "object": {"b": 1, "a": [] }}"#).text(), r#"{"b": 1, "a": [] }"#);
    }

    #[test]
    fn a_watch_event_is_read_when_its_object_comes_first() {
        assert_eq!(object_of(r#"{"object": {"a": [1, "x", null]}, "type": "ADDED"}"#).text(), r#"{"a":[1,"x",null]}"#);
    }
}
