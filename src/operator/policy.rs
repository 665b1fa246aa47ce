//! A policy as the operator reads it. One that was stored under a looser schema must not stop the watch.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use super::{
    cache::Cached,
    id::{Id, Kind},
    object::Meta,
};
use crate::{
    api::{
        DeletionPolicy, JwtSecretPolicySpec, JwtSecretPolicyStatus,
        names::{annotation, condition},
        reason::{Finding, Reason, clip},
        validate::{self, FieldError},
    },
    ring::ValidatedSpec,
};

/// A policy with its spec not yet decoded.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RawPolicy {
    #[serde(deserialize_with = "own_annotations")]
    metadata: Meta,
    spec: Value,
    #[serde(deserialize_with = "short_status")]
    status: JwtSecretPolicyStatus,
}

/// Others' annotations, such as kubectl's copy of the whole manifest, would only take up memory.
fn own_annotations<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Meta, D::Error> {
    let mut meta = Meta::deserialize(deserializer)?;
    meta.annotations.retain(|key, _| key.starts_with(annotation::PREFIX));
    Ok(meta)
}

/// A status that cannot be decoded is as good as none.
fn short_status<'de, D: Deserializer<'de>>(deserializer: D) -> Result<JwtSecretPolicyStatus, D::Error> {
    Ok(shortened(serde_json::from_value(Value::deserialize(deserializer)?).unwrap_or_default()))
}

/// A status with only the last entry of its history, which is enough to tell whether that has grown.
pub fn shortened(mut status: JwtSecretPolicyStatus) -> JwtSecretPolicyStatus {
    status.history.drain(..status.history.len().saturating_sub(1));
    status
}

impl Cached for RawPolicy {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn links(&self) -> Vec<Id> {
        Vec::new()
    }

    /// A burst of new policies must not hold up a revocation or a deadline of an existing one.
    fn can_wait(&self) -> bool {
        self.status.current_kid.is_none()
    }
}

#[derive(Clone)]
pub struct Policy {
    pub id: Id,
    pub meta: Meta,
    /// Fields that could not be decoded have their defaults.
    pub spec: JwtSecretPolicySpec,
    /// As [`shortened`] leaves it.
    pub status: JwtSecretPolicyStatus,
    pub intent: ValidatedSpec,
    /// Set if it is not even known where the keys should go. Nothing but the status is then written.
    pub unusable: Option<Finding>,
}

impl From<RawPolicy> for Policy {
    fn from(RawPolicy { metadata: meta, spec, status }: RawPolicy) -> Self {
        let (spec, errors) = match JwtSecretPolicySpec::deserialize(&spec) {
            Ok(typed) if spec.as_object().is_some_and(|it| !it.iter().any(is_stray_list)) => (typed, Vec::new()),
            _ => salvage(spec),
        };
        let mut intent = ValidatedSpec::of(&meta.name, &meta.annotations, &spec);
        errors.iter().for_each(|error| intent.distrust(error));

        let source = spec.import.as_ref().map(|import| import.secret_name.clone());
        let names = [Some(spec.secret_name(&meta.name).to_owned()), spec.config_map_name(&meta.name), source];
        let misnamed = !names.iter().flatten().all(|name| validate::is_object_name(name));
        let lost =
            |error: &&FieldError| ["spec", "spec.secret", "spec.publish", "spec.share"].contains(&error.field.as_str());
        let unusable = match errors.iter().find(lost) {
            Some(error) => Some(Reason::InvalidSpec.because(error.to_string())),
            None if spec.names_keyring(&meta.name) => {
                Some(Reason::InvalidSpec.because(validate::messages::SECRET_IS_KEYRING))
            }
            None => intent.findings.first().filter(|_| misnamed).cloned(),
        };
        Self { id: meta.id(Kind::Policy), meta, spec, status, intent, unusable }
    }
}

/// serde would take a list's items for a struct's fields, in order.
fn is_stray_list((name, value): (&String, &Value)) -> bool {
    value.is_array() && name != "revoke"
}

/// Decodes each field on its own, so that keys still expire and revocations still act under a spec that is partly bad.
fn salvage(spec: Value) -> (JwtSecretPolicySpec, Vec<FieldError>) {
    let mut errors = Vec::new();
    let mut fields = match spec {
        Value::Object(fields) => fields,
        Value::Null => Map::new(),
        _ => return (JwtSecretPolicySpec::default(), vec![FieldError::new("spec", "must be an object")]),
    };
    fields.retain(|name, value| {
        let alone = Value::Object(Map::from_iter([(name.clone(), value.clone())]));
        let error = match JwtSecretPolicySpec::deserialize(alone) {
            Ok(typed) => {
                (is_stray_list((name, value)) && typed != Default::default()).then(|| "must not be a list".into())
            }
            Err(error) => (!value.is_null()).then(|| clip(&error.to_string(), 300)),
        };
        errors.extend(error.as_ref().map(|error| FieldError::new(format!("spec.{name}"), error)));
        error.is_none() && !value.is_null()
    });
    (JwtSecretPolicySpec::deserialize(Value::Object(fields)).unwrap_or_default(), errors)
}

impl Policy {
    /// The owner of the objects that the operator creates, if they are to go with the policy.
    pub fn owner(&self) -> Option<&Meta> {
        (self.spec.deletion_policy == DeletionPolicy::Delete).then_some(&self.meta)
    }

    /// Whether the last report says that the outputs of this very spec were all written.
    pub fn was_delivered(&self) -> bool {
        let status = &self.status;
        status.observed_generation == self.meta.generation
            && status.is_true(condition::READY)
            && !status.is_true(condition::DEGRADED)
    }
}
