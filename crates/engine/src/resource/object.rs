//! A Secret or a ConfigMap.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use keywheel_api::{names, reason::clip, validate::MAX_NAME_LENGTH};
use keywheel_keys::SecretBytes;
use serde::{Deserialize, Serialize};

use super::{Id, Kind, Meta};
use crate::render::Entries;

/// It has no `Debug`, since its data may be keys.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Object {
    pub metadata: Meta,
    /// Every Secret has a type, and no ConfigMap does.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub secret_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    immutable: Option<bool>,
    /// A Secret's values are in base64, and a ConfigMap's are text.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    data: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    binary_data: BTreeMap<String, String>,
}

impl Object {
    /// The API server's limit on [`Self::data_size`].
    pub const MAX_DATA_SIZE: usize = 1024 * 1024;

    pub fn new(id: &Id) -> Self {
        let metadata = Meta { name: id.name().into(), namespace: id.namespace().into(), ..Meta::default() };
        Self { metadata, secret_type: (id.kind == Kind::Secret).then(|| "Opaque".into()), ..Self::default() }
    }

    /// An object like this one, but with `metadata` and with no entries.
    pub fn emptied(&self, metadata: Meta) -> Self {
        let secret_type = self.secret_type.as_deref().map(|name| clip(name, MAX_NAME_LENGTH));
        Self { metadata, secret_type, immutable: self.immutable, ..Self::default() }
    }

    pub fn is_keyring(&self) -> bool {
        self.secret_type.as_deref() == Some(names::KEYRING_TYPE)
    }

    pub(crate) fn is_immutable(&self) -> bool {
        self.immutable == Some(true)
    }

    pub fn entry(&self, name: &str) -> Option<SecretBytes> {
        match (self.data.get(name), &self.secret_type) {
            (Some(text), None) => Some(text.as_str().into()),
            (encoded, _) => BASE64_STANDARD.decode(encoded.or(self.binary_data.get(name))?).ok().map(SecretBytes::from),
        }
    }

    /// The bytes of all its entries' values, once decoded.
    pub fn data_size(&self) -> usize {
        let decoded = |text: &String| text.trim_end_matches('=').len() * 3 / 4;
        let data = self.data.values().map(|text| if self.secret_type.is_some() { decoded(text) } else { text.len() });
        data.chain(self.binary_data.values().map(decoded)).sum()
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.data.len() + self.binary_data.len()
    }

    pub fn entries(&self) -> Entries {
        self.data.keys().filter_map(|name| Some((name.clone(), self.entry(name)?))).collect()
    }

    /// A Secret without its entries, for serialising. Nothing is copied.
    pub fn without_entries(&self) -> impl Serialize {
        #[derive(Serialize)]
        struct Rest<'a> {
            metadata: &'a Meta,
            r#type: &'a Option<String>,
            immutable: Option<bool>,
        }
        Rest { metadata: &self.metadata, r#type: &self.secret_type, immutable: self.immutable }
    }

    pub fn set_entry(&mut self, name: &str, bytes: &SecretBytes) {
        let text = match self.secret_type {
            Some(_) => BASE64_STANDARD.encode(bytes.expose()),
            None => String::from_utf8_lossy(bytes.expose()).into_owned(),
        };
        self.binary_data.remove(name);
        self.data.insert(name.into(), text);
    }

    pub fn remove_entry(&mut self, name: &str) {
        self.data.remove(name);
    }
}
