//! A Secret or a ConfigMap.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};

use super::{Id, Kind, Meta};
use crate::{api::names, jose::SecretBytes, render::Entries};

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
    pub fn new(id: &Id) -> Self {
        let metadata = Meta { name: id.name().into(), namespace: id.namespace().into(), ..Meta::default() };
        Self { metadata, secret_type: (id.kind == Kind::Secret).then(|| "Opaque".into()), ..Self::default() }
    }

    pub fn is_keyring(&self) -> bool {
        self.secret_type.as_deref() == Some(names::KEYRING_TYPE)
    }

    pub fn is_immutable(&self) -> bool {
        self.immutable == Some(true)
    }

    pub fn entry(&self, name: &str) -> Option<SecretBytes> {
        match (self.data.get(name), &self.secret_type) {
            (Some(text), None) => Some(text.as_str().into()),
            (encoded, _) => STANDARD.decode(encoded.or(self.binary_data.get(name))?).ok().map(SecretBytes::from),
        }
    }

    pub fn entries(&self) -> Entries {
        self.data.keys().filter_map(|name| Some((name.clone(), self.entry(name)?))).collect()
    }

    pub fn set_entry(&mut self, name: &str, bytes: &SecretBytes) {
        let text = match self.secret_type {
            Some(_) => STANDARD.encode(bytes.expose()),
            None => String::from_utf8_lossy(bytes.expose()).into_owned(),
        };
        self.binary_data.remove(name);
        self.data.insert(name.into(), text);
    }

    pub fn remove_entry(&mut self, name: &str) {
        self.data.remove(name);
    }
}
