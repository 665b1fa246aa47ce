//! Secrets and ConfigMaps as the API server sends them, with only the fields that the operator reads or must keep.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use serde::{Deserialize, Serialize};

use super::{
    cache::Cached,
    id::{Id, Kind},
};
use crate::{
    api::names::{self, label},
    jose::SecretBytes,
    ring::UnixTime,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Meta {
    pub name: String,
    pub namespace: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub uid: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub resource_version: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generation: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generate_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub creation_timestamp: Option<UnixTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<UnixTime>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub owner_references: Vec<OwnerReference>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub finalizers: Vec<String>,
    /// Left out of writes, which leaves the API server's record as it is.
    #[serde(skip_serializing)]
    pub managed_fields: Vec<Writer>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Writer {
    manager: String,
    /// Any writer can set it, so it is parsed only when it is needed.
    time: Option<String>,
}

impl Meta {
    pub fn id(&self, kind: Kind) -> Id {
        Id::new(kind, &self.namespace, &self.name)
    }

    pub fn label(&self, key: &str) -> Option<&str> {
        self.labels.get(key).map(String::as_str)
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.annotations.get(key).map(String::as_str)
    }

    /// The policy that its labels name.
    pub fn policy(&self) -> Option<Id> {
        Some(Id::new(Kind::Policy, self.label(label::FROM).unwrap_or(&self.namespace), self.label(label::POLICY)?))
    }

    /// When the operator last wrote it, by the API server's clock. Known only from a live read.
    pub fn written_at(&self) -> Option<UnixTime> {
        let writer = self.managed_fields.iter().find(|writer| writer.manager == names::OPERATOR)?;
        writer.time.as_ref()?.parse::<jiff::Timestamp>().ok().map(UnixTime::from)
    }

    /// Makes `owner`, or nobody, the policy that it is deleted with. Other owners stay.
    pub fn set_owner(&mut self, owner: Option<&Meta>) {
        let (api_version, kind, _) = Kind::Policy.names();
        let is_policy = |reference: &OwnerReference| reference.kind == kind && reference.api_version == api_version;
        self.owner_references.retain(|old| !is_policy(old) || owner.is_some_and(|owner| owner.uid == old.uid));
        if let Some(owner) = owner.filter(|_| !self.owner_references.iter().any(is_policy)) {
            self.owner_references.push(OwnerReference {
                api_version: api_version.into(),
                kind: kind.into(),
                name: owner.name.clone(),
                uid: owner.uid.clone(),
                ..Default::default()
            });
        }
    }
}

/// A Secret or a ConfigMap. It has no `Debug`, since its data may be keys.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Object {
    pub metadata: Meta,
    /// Every Secret has a type, and no ConfigMap does.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub secret_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    immutable: Option<bool>,
    /// In base64 for a Secret.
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

impl Cached for Object {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn links(&self) -> Vec<Id> {
        self.metadata.policy().into_iter().collect()
    }
}
