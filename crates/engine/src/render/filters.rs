//! The filters that keywheel adds to minijinja's own.

use std::{collections::BTreeMap, fmt, sync::Arc};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use keywheel_keys::SecretBytes;
use minijinja::{
    Environment, Error, ErrorKind, State, Value,
    value::{Kwargs, Object, ObjectRepr, StringInput, ValueKind},
};

const MAX_JSON_DEPTH: usize = 32;

pub fn add_to(environment: &mut Environment) {
    environment.add_filter("tojson", tojson);
    environment.add_filter("b64encode", |value: &Value| bytes_of(value).map(|bytes| STANDARD.encode(bytes)));
    environment.add_filter("b64urlencode", |value: &Value| bytes_of(value).map(|bytes| URL_SAFE_NO_PAD.encode(bytes)));
    environment.add_filter("unix", unix);
    environment.add_filter("join", join);
    environment.add_filter("merge", merge);
}

/// An imported HMAC key that is not UTF-8. Only the base64 filters can read it, because making text of it would change it.
#[derive(Debug)]
pub struct BinaryKey(pub SecretBytes);

impl BinaryKey {
    /// What it turns into when it is used as text. Unicode keeps this character for such internal use, and a template
    /// whose output has it fails.
    pub const AS_TEXT: char = '\u{fdd0}';
}

impl Object for BinaryKey {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Self::AS_TEXT)
    }
}

fn bytes_of(value: &Value) -> Result<&[u8], Error> {
    let text = value.as_str().filter(|text| !text.contains(BinaryKey::AS_TEXT)).map(str::as_bytes);
    let kind = if value.is_undefined() { ErrorKind::UndefinedError } else { ErrorKind::InvalidOperation };
    text.or_else(|| Some(value.downcast_object_ref::<BinaryKey>()?.0.expose())).ok_or(kind.into())
}

/// The members of `object` with those of `more` and the keyword arguments added, or put in their place.
fn merge(state: &State, object: &Value, more: Option<&Value>, named: Kwargs) -> Result<Value, Error> {
    let mut members = BTreeMap::new();
    for source in [Some(object), more, Some(&named.into())].into_iter().flatten() {
        if source.kind() != ValueKind::Map {
            return Err(
                if source.is_undefined() { ErrorKind::UndefinedError } else { ErrorKind::InvalidOperation }.into()
            );
        }
        for name in source.try_iter()? {
            state.consume_fuel(1)?;
            members.insert(name.clone(), source.get_item(&name)?);
        }
    }
    Ok(members.into())
}

fn unix(time: &str) -> Result<i64, Error> {
    time.parse::<jiff::Timestamp>().map(|time| time.as_second()).map_err(|_| ErrorKind::InvalidOperation.into())
}

/// Wraps minijinja's `join` to fail on an item that is undefined or none. The original would join an undefined item as
/// empty text, and so hide a mistake.
fn join(state: &mut State, items: &Value, joiner: Option<StringInput>, options: Kwargs) -> Result<Value, Error> {
    let attribute: Option<&str> = options.peek("attribute")?;
    for item in items.try_iter()? {
        state.consume_fuel(1)?;
        let item =
            attribute.map_or(Ok(item.clone()), |name| name.split('.').try_fold(item, |it, part| it.get_attr(part)))?;
        if item.is_undefined() || item.is_none() {
            return Err(ErrorKind::UndefinedError.into());
        }
    }
    minijinja::filters::join(state, items, joiner, None, options)
}

/// Replaces minijinja's `tojson`, which writes `null` for an undefined name, escapes its output for HTML, and is
/// charged fuel only after it has done the work.
fn tojson(state: &State, value: &Value) -> Result<String, Error> {
    Ok(to_json(state, value, 0)?.to_string())
}

fn to_json(state: &State, value: &Value, depth: usize) -> Result<serde_json::Value, Error> {
    state.consume_fuel(1 + value.as_str().map_or(0, |text| text.len() as u64 / 32))?;
    let inner = |value: Value| to_json(state, &value, depth + 1);
    match value.kind() {
        _ if depth > MAX_JSON_DEPTH => Err(ErrorKind::BadSerialization.into()),
        ValueKind::Undefined => Err(ErrorKind::UndefinedError.into()),
        ValueKind::Seq | ValueKind::Iterable => value.try_iter()?.map(inner).collect(),
        ValueKind::Map => {
            let member = |name: Value| match inner(name.clone())? {
                serde_json::Value::String(text) => Ok((text, inner(value.get_item(&name)?)?)),
                scalar => Ok((scalar.to_string(), inner(value.get_item(&name)?)?)),
            };
            value.try_iter()?.map(member).collect()
        }
        _ => serde_json::to_value(value).map_err(|_| ErrorKind::BadSerialization.into()),
    }
}
