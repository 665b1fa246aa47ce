//! Repeats offline the checks that the API server makes on a new policy. Fields and types are checked against the CRD's
//! own schema first, and the rules on values after that.

use std::sync::LazyLock;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use keywheel_api::{
    Duration, DurationError, JwtSecretPolicy, JwtSecretPolicySpec,
    names::annotation,
    reason::clip,
    schema,
    validate::{self, FieldError},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::KIND;

const MAX_ANNOTATION_BYTES: usize = 256 * 1024;
const UNKNOWN: &str = "unknown field";

static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let mut root = schema::crd()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
    root["properties"]["apiVersion"] = json!({"type": "string", "enum": ["keywheel.dev/v1"]});
    root["properties"]["kind"] = json!({"type": "string", "enum": [KIND]});
    let inline = schemars::generate::SchemaSettings::openapi3().with(|settings| settings.inline_subschemas = true);
    root["properties"]["metadata"] = inline.into_generator().into_root_schema_for::<ObjectMeta>().into();
    root
});

pub fn policy(mut object: Value) -> Result<JwtSecretPolicy, Vec<FieldError>> {
    let mut errors = Vec::new();
    walk(&mut object, &SCHEMA, "", &mut errors);
    // The API server discards the status of a new object, once it has looked for unknown fields.
    errors.retain(|error| !error.field.starts_with("status") || error.message.starts_with(UNKNOWN));
    if !errors.is_empty() {
        return Err(errors);
    }
    let part = |name: &str| object.get(name).cloned().unwrap_or(json!({}));
    let undecodable = |field, error: serde_json::Error| vec![FieldError::new(field, clip(&error.to_string(), 200))];
    let metadata = ObjectMeta::deserialize(part("metadata")).map_err(|error| undecodable("metadata", error))?;
    let spec = JwtSecretPolicySpec::deserialize(part("spec")).map_err(|error| undecodable("spec", error))?;
    errors.extend(check_metadata(&metadata));
    errors.extend(validate::errors(metadata.name.as_deref().unwrap_or_default(), &spec));
    errors.extend(validate::empty_key_set(&spec));
    // A status that does not decode is dropped instead of refused, because the API server would discard it too.
    let status = serde_json::from_value(part("status")).ok();
    if errors.is_empty() { Ok(JwtSecretPolicy { metadata, spec, status }) } else { Err(errors) }
}

/// Checks `value` against `schema`, and normalises it as applying it would: null fields are removed, and 2.0 becomes 2
/// where an integer is expected.
fn walk(value: &mut Value, schema: &Value, path: &str, errors: &mut Vec<FieldError>) {
    let kind = schema["type"].as_str().unwrap_or_default();
    if let Some(number) = value.as_f64().filter(|it| kind == "integer" && it.fract() == 0.0 && it.abs() < 1e15) {
        *value = json!(number as i64);
    }
    match value {
        Value::Object(fields) if kind == "object" => walk_fields(fields, schema, path, errors),
        Value::Array(items) if kind == "array" => {
            for (index, item) in items.iter_mut().enumerate() {
                walk(item, &schema["items"], &format!("{path}[{index}]"), errors);
            }
        }
        _ => errors.extend(type_error(value, schema, kind).map(|message| FieldError::new(path, message))),
    }
}

fn walk_fields(fields: &mut Map<String, Value>, schema: &Value, path: &str, errors: &mut Vec<FieldError>) {
    let inside = |name: &str| if path.is_empty() { clip(name, 80) } else { format!("{path}.{}", clip(name, 80)) };
    let known = schema["properties"].as_object();
    fields.retain(|_, value| !value.is_null());
    for (name, value) in fields.iter_mut() {
        match (schema["properties"].get(name).or(schema.get("additionalProperties")), known) {
            (Some(schema), _) => walk(value, schema, &inside(name), errors),
            (None, Some(known)) => errors.push(FieldError::new(inside(name), unknown(name, known))),
            (None, None) => {}
        }
    }
    let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    errors.extend(
        required.filter(|name| !fields.contains_key(*name)).map(|name| FieldError::new(inside(name), "must be set")),
    );
}

fn unknown(name: &str, known: &Map<String, Value>) -> String {
    let plain = |name: &str| name.to_lowercase().replace(['_', '-'], "");
    match known.keys().find(|other| plain(other) == plain(name)) {
        Some(other) => format!("{UNKNOWN}; write {other}"),
        None => format!("{UNKNOWN}; the fields here are {}", known.keys().cloned().collect::<Vec<_>>().join(", ")),
    }
}

fn type_error(value: &Value, schema: &Value, kind: &str) -> Option<String> {
    // In this CRD, only the schema of a duration uses `anyOf`.
    if schema.get("anyOf").is_some() {
        return Duration::deserialize(value).is_err().then(|| DurationError.to_string());
    }
    if let Some(allowed) = schema["enum"].as_array() {
        let names: Vec<String> = allowed.iter().map(|it| it.to_string().replace('"', "")).collect();
        return (!allowed.contains(value)).then(|| format!("must be one of: {}", names.join(", ")));
    }
    let (fits, wanted) = match kind {
        _ if schema["format"] == "date-time" => {
            (value.as_str().is_some_and(validate::is_time), "a time such as 2027-01-01T12:00:00Z")
        }
        "string" => (value.is_string(), "a string; put quotes around what YAML would read as a number or a boolean"),
        "integer" => (value.is_i64(), "a whole number, with no quotes"),
        "number" => (value.is_number(), "a number, with no quotes"),
        "boolean" => (value.is_boolean(), "true or false, with no quotes"),
        "array" => (false, "a list"),
        "object" => (false, "a mapping"),
        _ => (true, ""),
    };
    (!fits).then(|| format!("must be {wanted}"))
}

fn check_metadata(metadata: &ObjectMeta) -> Vec<FieldError> {
    let mut errors = Vec::new();
    if !metadata.name.as_deref().is_some_and(validate::is_object_name) {
        errors.push(FieldError::new("metadata.name", "must be set, to lower-case letters, digits, '-' and '.'"));
    }
    let fits =
        |name: &str| name.is_empty() || (validate::is_object_name(name) && name.len() < 64 && !name.contains('.'));
    if !metadata.namespace.as_deref().is_none_or(fits) {
        errors.push(FieldError::new("metadata.namespace", "must be at most 63 lower-case letters, digits and '-'"));
    }
    // The rules are those for the Secret's labels, except that a policy may use keywheel's own prefix.
    let without_own_prefix =
        |key: &str| key.strip_prefix(annotation::PREFIX).map_or(key.into(), |name| format!("other/{name}"));
    for (key, value) in metadata.labels.iter().flatten() {
        let error = validate::bad_label(&without_own_prefix(key), value);
        errors.extend(error.map(|error| FieldError::new(format!("metadata.labels[{key:?}]"), error.message)));
    }
    let annotations = || metadata.annotations.iter().flatten();
    for (key, _) in annotations() {
        let error = validate::bad_annotation(&without_own_prefix(&key.to_lowercase()), "");
        errors.extend(error.map(|error| FieldError::new(format!("metadata.annotations[{key:?}]"), error.message)));
    }
    if annotations().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_ANNOTATION_BYTES {
        errors.push(FieldError::new("metadata.annotations", "must have at most 256 KiB in all"));
    }
    errors
}
