//! A policy as the engine reads it.
//!
//! A policy may have been stored under a looser schema than today's. Such a policy must not stop the watch, and its keys
//! must still expire. So its spec is kept as JSON, and decoded as far as it can be.

use keywheel_api::{
    DeletionPolicy, JwtSecretPolicy, JwtSecretPolicySpec, JwtSecretPolicyStatus,
    names::{self, annotation, condition},
    reason::{Finding, Reason, clip},
    validate::{self, FieldError},
};
use keywheel_ring::ValidatedSpec;
use kube::ResourceExt;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::IgnoredAny};
use serde_json::{Map, Value, json};

use super::{Id, Kind, Meta, json::Json};

/// The longest status, in bytes, that is cached with all of its history. Shortening a smaller one would save little memory.
const MAX_WHOLE_STATUS: usize = 2048;

/// A policy with its spec and its status not yet decoded. Most versions of a policy only pass through the cache.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RawPolicy {
    #[serde(deserialize_with = "own_annotations")]
    pub metadata: Meta,
    spec: Json,
    #[serde(serialize_with = "shorten_status")]
    status: Json,
}

/// Drops other tools' annotations, such as kubectl's copy of the whole manifest, which would only take up memory.
fn own_annotations<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Meta, D::Error> {
    let mut meta = Meta::deserialize(deserializer)?;
    meta.annotations.retain(|key, _| key.starts_with(annotation::PREFIX));
    Ok(meta)
}

fn shorten_status<S: Serializer>(status: &Json, serializer: S) -> Result<S::Ok, S::Error> {
    match status.text().len() {
        ..=MAX_WHOLE_STATUS => status.serialize(serializer),
        _ => decode_status(status).serialize(serializer),
    }
}

/// A status that cannot be decoded is treated as empty, since the next reconcile writes all of it again.
fn decode_status(status: &Json) -> JwtSecretPolicyStatus {
    with_short_history(status.decode::<Option<_>>().ok().flatten().unwrap_or_default())
}

/// Drops most of the history, to save memory. Its last entry is enough to tell whether it has grown, and its revocations
/// are what a restored ring must be told of.
pub fn with_short_history(mut status: JwtSecretPolicyStatus) -> JwtSecretPolicyStatus {
    let last = status.history.pop();
    status
        .history
        .retain(|entry| matches!(Reason::parse(&entry.action), Some(Reason::KeyRevoked | Reason::RevocationScheduled)));
    status.history.extend(last);
    status
}

impl RawPolicy {
    /// Whether its status names a signing key.
    pub fn has_keys(&self) -> bool {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct StatusOutline {
            current_kid: Option<IgnoredAny>,
        }
        matches!(self.status.decode(), Ok(Some(StatusOutline { current_kid: Some(_) })))
    }

    /// The requests that must not wait for anything: revocations and forced rotations.
    pub fn urgent_requests(&self) -> (Value, Vec<(&String, &String)>) {
        #[derive(Deserialize)]
        struct Spec {
            #[serde(default)]
            revoke: Value,
        }
        let revoke = self.spec.decode::<Option<Spec>>().ok().flatten().map(|spec| spec.revoke).unwrap_or_default();
        let is_urgent = |name: &str| {
            [annotation::REVOKE_ALL, annotation::FORCE_ROTATE].contains(&name)
                || name.starts_with(annotation::REVOCATION_PREFIX)
        };
        (revoke, self.metadata.annotations.iter().filter(|(name, _)| is_urgent(name)).collect())
    }
}

#[derive(Clone)]
pub struct Policy {
    pub id: Id,
    pub meta: Meta,
    /// Fields that could not be decoded have their defaults.
    pub spec: JwtSecretPolicySpec,
    pub validated: ValidatedSpec,
    /// Its history is as `with_short_history` leaves it.
    pub status: JwtSecretPolicyStatus,
    /// Set if the spec does not even say where the keys should go. Nothing but the status is then written.
    pub unusable: Option<Finding>,
}

impl From<RawPolicy> for Policy {
    fn from(RawPolicy { metadata, spec, status }: RawPolicy) -> Self {
        let (spec, errors) = decode_spec(&spec);
        let mut policy = Self { status: decode_status(&status), ..Self::new(metadata, spec) };
        errors.iter().for_each(|error| policy.validated.add_decoding_error(error));
        policy.unusable = policy.why_unusable(&errors);
        policy
    }
}

/// For a policy from a file or from the command line's own read. Its status is left out.
impl From<&JwtSecretPolicy> for Policy {
    fn from(policy: &JwtSecretPolicy) -> Self {
        let (name, namespace) = (policy.name_any(), policy.namespace().unwrap_or_default());
        Self::new(
            Meta { name, namespace, annotations: policy.annotations().clone(), ..Meta::default() },
            policy.spec.clone(),
        )
    }
}

impl Policy {
    pub fn new(meta: Meta, spec: JwtSecretPolicySpec) -> Self {
        let validated = ValidatedSpec::of(&meta.namespace, &meta.name, &meta.annotations, &spec);
        Self { id: meta.id(Kind::Policy), meta, spec, validated, status: Default::default(), unusable: None }
    }

    pub fn secret_id(&self) -> Id {
        self.id.beside(Kind::Secret, self.spec.secret_name(&self.meta.name))
    }

    pub fn keyring_id(&self) -> Id {
        self.id.beside(Kind::Secret, &names::keyring(&self.meta.name))
    }

    pub fn import_source_id(&self) -> Option<Id> {
        self.spec.import.as_ref().map(|import| self.id.beside(Kind::Secret, &import.secret_name))
    }

    /// The owner of the objects that the operator creates, if they are to be deleted with the policy.
    pub fn owner(&self) -> Option<&Meta> {
        (self.spec.deletion_policy == DeletionPolicy::Delete).then_some(&self.meta)
    }

    /// Whether it has been deleted, and some finalizer keeps it. It goes on working until it is gone.
    pub fn is_being_deleted(&self) -> bool {
        self.meta.deletion_timestamp.is_some()
    }

    /// Whether the status describes the present spec.
    pub fn is_observed(&self) -> bool {
        self.status.observed_generation == self.meta.generation
    }

    /// Whether the status says that the outputs of this very spec were all written.
    pub fn was_delivered(&self) -> bool {
        self.is_observed() && self.status.is_true(condition::READY) && !self.status.is_true(condition::DEGRADED)
    }

    fn why_unusable(&self, decoding_errors: &[FieldError]) -> Option<Finding> {
        let (name, spec) = (&self.meta.name, &self.spec);
        let names_outputs =
            |error: &&FieldError| ["spec", "spec.secret", "spec.publish", "spec.share"].contains(&&*error.field);
        if let Some(error) = decoding_errors.iter().find(names_outputs) {
            return Some(Reason::InvalidSpec.because(error.to_string()));
        }
        if spec.names_keyring(name) {
            return Some(Reason::InvalidSpec.because(validate::messages::SECRET_IS_KEYRING));
        }
        let source = spec.import.as_ref().map(|import| import.secret_name.clone());
        let names =
            [Some(spec.secret_name(name).to_owned()), spec.config_map_name(name), spec.escrow_name(name), source];
        let is_misnamed = || !names.iter().flatten().all(|name| validate::is_object_name(name));
        self.validated.findings().first().filter(|_| is_misnamed()).cloned()
    }
}

/// The spec as far as it can be decoded, and what is wrong with the rest.
fn decode_spec(spec: &Json) -> (JwtSecretPolicySpec, Vec<FieldError>) {
    match spec.decode::<Value>() {
        Ok(spec) => decode(&spec).map_or_else(|_| salvage(spec), |spec| (spec, Vec::new())),
        Err(error) => (JwtSecretPolicySpec::default(), vec![FieldError::new("spec", error.to_string())]),
    }
}

fn decode(json: &Value) -> Result<JwtSecretPolicySpec, String> {
    let spec = JwtSecretPolicySpec::deserialize(json).map_err(|error| clip(&error.to_string(), 300))?;
    if is_list_for_object(json, &json!(spec)) {
        return Err("must not be a list".into());
    }
    Ok(spec)
}

/// Whether `given` has a list anywhere that `decoded` has an object. serde takes the items of such a list for the fields
/// of a struct, in order, which is never what the user meant.
fn is_list_for_object(given: &Value, decoded: &Value) -> bool {
    match (given, decoded) {
        (Value::Array(_), Value::Object(_)) => true,
        (Value::Array(given), Value::Array(decoded)) => {
            given.iter().zip(decoded).any(|(a, b)| is_list_for_object(a, b))
        }
        (Value::Object(given), _) => given.iter().any(|(name, value)| is_list_for_object(value, &decoded[name])),
        _ => false,
    }
}

/// Decodes each field on its own, so that keys still expire and revocations still act under a spec that is partly bad.
fn salvage(spec: Value) -> (JwtSecretPolicySpec, Vec<FieldError>) {
    let mut fields = match spec {
        Value::Object(fields) => fields,
        Value::Null => Map::new(),
        _ => return (JwtSecretPolicySpec::default(), vec![FieldError::new("spec", "must be an object")]),
    };
    fields.retain(|_, value| !value.is_null());
    let mut errors = Vec::new();
    for (name, value) in std::mem::take(&mut fields) {
        match decode(&json!({&name: value})) {
            Ok(_) => drop(fields.insert(name, value)),
            Err(why) => errors.push(FieldError::new(format!("spec.{name}"), why)),
        }
    }
    (decode(&Value::Object(fields)).expect("each of these fields decodes on its own"), errors)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_history_is_cut_for_the_cache_and_reads_as_a_short_one_does() {
        let entry = |action| json!({"at": "2030-01-01T00:00:00Z", "action": action, "kid": "a"});
        for count in [1, 50] {
            let history = [vec![entry("KeyRevoked")], vec![entry("KeyStaged"); count], vec![entry("KeyRotated")]];
            let raw = json!({"status": {"currentKid": "a", "history": history.concat()}});
            let cached = Json::of(&Json::of(&raw).decode::<RawPolicy>().unwrap());
            assert!(cached.text().len() < 400, "{}", cached.text());
            let cached = cached.decode::<RawPolicy>().unwrap();
            assert!(cached.has_keys());
            let actions: Vec<_> = Policy::from(cached).status.history.into_iter().map(|it| it.action).collect();
            assert_eq!(actions, ["KeyRevoked", "KeyRotated"]);
        }
    }

    #[test]
    fn no_spec_or_status_keeps_a_policy_from_being_read() {
        let deep = format!("{}{}", "[".repeat(200), "]".repeat(200));
        for text in ["7", r#""text""#, r#"{"secret": 1e999, "conditions": 1}"#, &deep] {
            let raw: RawPolicy = serde_json::from_str(&format!(r#"{{"spec": {text}, "status": {text}}}"#)).unwrap();
            let policy = Policy::from(raw);
            assert!(policy.unusable.is_some() && policy.status == Default::default(), "{text}");
        }
    }

    #[test]
    fn a_list_in_the_place_of_an_object_is_refused_at_any_depth() {
        for (spec, field) in [
            (json!({"rotation": ["1h", null, null, null, null]}), "spec.rotation"),
            (json!({"revoke": [["a-kid", null]]}), "spec.revoke"),
            (json!({"import": {"secretName": "old", "current": ["KEY", null]}}), "spec.import"),
        ] {
            let policy = Policy::from(RawPolicy { spec: Json::of(&spec), ..RawPolicy::default() });
            assert_eq!(policy.validated.findings()[0].message, format!("{field}: must not be a list"));
        }
        let spec = json!({"revoke": [{"kid": "a"}], "share": {"secret": ["b"]}, "newerField": [1]});
        assert_eq!(Policy::from(RawPolicy { spec: Json::of(&spec), ..RawPolicy::default() }).validated.findings(), []);
    }
}
