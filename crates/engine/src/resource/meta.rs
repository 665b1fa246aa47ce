//! An object's metadata.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use keywheel_api::names::{self, label};
use keywheel_ring::UnixTime;
use serde::{Deserialize, Deserializer, Serialize, de::IgnoredAny};

use super::{Id, Kind};

#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Meta {
    pub name: String,
    pub namespace: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub uid: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub resource_version: String,
    pub generation: Option<i64>,
    pub generate_name: Option<String>,
    pub creation_timestamp: Option<UnixTime>,
    pub deletion_timestamp: Option<UnixTime>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub owner_references: Vec<OwnerReference>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub finalizers: Vec<String>,
    /// This is left out of writes, which makes the API server keep its own record as it is.
    #[serde(skip_serializing)]
    pub managed_fields: Vec<ManagedFieldsEntry>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ManagedFieldsEntry {
    manager: String,
    /// Any writer can set this to a time that does not parse, so it is parsed only when it is needed.
    time: Option<String>,
    #[serde(rename = "fieldsV1")]
    fields: Option<ManagedFields>,
}

/// The only thing that is read of the fields that a manager has set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct ManagedFields {
    #[serde(rename = "f:data", deserialize_with = "is_present", skip_serializing_if = "std::ops::Not::not")]
    data: bool,
    #[serde(rename = "f:stringData", deserialize_with = "is_present", skip_serializing_if = "std::ops::Not::not")]
    string_data: bool,
}

fn is_present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    Ok(Option::<IgnoredAny>::deserialize(deserializer)?.is_some())
}

impl ManagedFieldsEntry {
    fn sets_entries(&self) -> bool {
        self.fields.as_ref().is_none_or(|fields| fields.data || fields.string_data)
    }

    fn time(&self) -> Option<UnixTime> {
        self.time.as_ref()?.parse::<jiff::Timestamp>().ok().map(UnixTime::from)
    }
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

    /// Sets an annotation, or removes it if there is no value.
    pub(crate) fn set_annotation(&mut self, key: &str, value: Option<String>) {
        match value {
            Some(value) => self.annotations.insert(key.into(), value),
            None => self.annotations.remove(key),
        };
    }

    /// The policy that its labels name.
    pub fn policy(&self) -> Option<Id> {
        Some(Id::new(Kind::Policy, self.label(label::FROM).unwrap_or(&self.namespace), self.label(label::POLICY)?))
    }

    /// When the operator last wrote it, by the API server's clock.
    pub fn written_at(&self) -> Option<UnixTime> {
        self.managed_fields.iter().find(|entry| entry.manager == names::OPERATOR)?.time()
    }

    /// When somebody else first shows as having written its entries since the operator last did.
    pub fn edited_at(&self) -> Option<UnixTime> {
        let others = self.managed_fields.iter().filter(|it| it.manager != names::OPERATOR && it.sets_entries());
        others.filter_map(ManagedFieldsEntry::time).filter(|at| Some(*at) > self.written_at()).min()
    }

    /// The field manager that has written it since the operator last did. One that set entries is the likelier.
    pub(crate) fn last_other_writer(&self) -> Option<&str> {
        let others = self.managed_fields.iter().filter(|it| ![names::OPERATOR, names::REPLICA].contains(&&*it.manager));
        let since = others.filter(|it| it.time() >= self.written_at());
        since.max_by_key(|it| (it.sets_entries(), it.time())).map(|it| it.manager.as_str())
    }

    /// Records a write by the operator, as the API server would.
    pub(crate) fn set_written_at(&mut self, at: UnixTime) {
        self.managed_fields =
            vec![ManagedFieldsEntry { manager: names::OPERATOR.into(), time: Some(at.to_string()), fields: None }];
    }

    /// Has the object deleted together with the policy `owner`, or with no policy. Owners of other kinds stay.
    pub(crate) fn set_owner(&mut self, owner: Option<&Meta>) {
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
