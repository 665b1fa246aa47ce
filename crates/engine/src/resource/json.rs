//! A piece of JSON that is kept as text. That is far quicker to read, copy and write than a tree of values.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// Its default is `null`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Json(Box<RawValue>);

impl Json {
    #[cfg(test)]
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
