//! Reads a JWK, a JWKS or an array of JWKs, and tells the signing keys from the other members.

use std::ops::Range;

use keywheel_formats::MAX_KID_LENGTH;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, value::RawValue};

use super::{
    FileKey, Form, KeyContainer, KeyFile, MAX_PARTS, Part, Syntax, asn1::Certificate, lines::limited, pem, unusable,
};
use crate::{Jwk, KeyError, Material, encoding::decode_any_base64};

/// The members that are the key itself.
pub(super) const KEY_MEMBERS: [&str; 14] =
    ["kty", "crv", "k", "n", "e", "x", "y", "d", "p", "q", "dp", "dq", "qi", "oth"];
/// How the names of the algorithms of JWE begin (RFC 7518, sections 4.1 and 5.1).
const ENCRYPTION_ALGORITHMS: [&str; 8] = ["RSA1_5", "RSA-OAEP", "A128", "A192", "A256", "dir", "ECDH-", "PBES2-"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Style {
    pub list: Option<List>,
    /// The line break and the indentation before a key's closing brace. It is empty if each key is on one line.
    pub line_break: String,
    /// The members are in standard base64 with padding, and not in base64url as they should be.
    pub standard_base64: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum List {
    Jwks,
    Array,
}

#[derive(Deserialize)]
struct RawKeySet<'a> {
    #[serde(borrow)]
    keys: &'a RawValue,
}

/// Whether a JWK may be somewhere in `text`, however it is quoted.
pub(super) fn mentions_jwk(text: &str) -> bool {
    ["\"kty\"", "\"kty\\", "'kty'", "kty:"].iter().any(|word| text.contains(word))
}

pub(super) fn read(text: &str) -> Result<Option<KeyFile>, KeyError> {
    let Ok(whole) = serde_json::from_str::<&RawValue>(text) else { return Ok(None) };
    let (list, holder) = match whole.get().as_bytes()[0] {
        b'[' => (Some(List::Array), whole),
        b'{' => serde_json::from_str(whole.get()).map_or((None, whole), |RawKeySet { keys }| (Some(List::Jwks), keys)),
        _ => return Ok(None),
    };
    let items = if list.is_some() { serde_json::from_str(holder.get()).unwrap_or_default() } else { vec![whole] };
    if items.len() > MAX_PARTS {
        return Err(KeyError(format!("its JSON lists over {MAX_PARTS} items; keep only the keys")));
    }
    let objects = items.iter().map(|item| serde_json::from_str::<Map<_, _>>(item.get()).ok());
    let Some(jwks) = objects.map(|jwk| jwk.filter(|jwk| jwk.contains_key("kty"))).collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    if jwks.is_empty() && holder.get().replace(char::is_whitespace, "") != "[]" {
        return Ok(None);
    }

    let style = Style {
        list,
        line_break: items.first().map(|item| line_break(item.get())).unwrap_or_default(),
        standard_base64: jwks.iter().filter(|jwk| is_for_signing(jwk)).any(has_standard_base64),
    };
    let mut file = KeyFile::new(KeyContainer::Json(style), text);
    if items.is_empty() {
        // An empty part marks the place in the list where keys would go.
        let inside = span_in(text, holder.get()).start + 1;
        file.parts.push(Part { span: inside..inside, key: None });
    }
    for (item, jwk) in items.into_iter().zip(jwks) {
        let key = is_for_signing(&jwk).then(|| read_key(jwk)).transpose()?.map(|key| {
            if key.members.contains_key("x5u") || key.members.values().any(|it| it.to_string().contains(pem::BEGIN)) {
                file.obstacle = Some("its JWK has an x5u or a PEM in it, which describes the present key");
            }
            let syntax = if key.members.contains_key("x5c") { Syntax::JwkWithCertificate } else { Syntax::Jwk };
            let form = Form { syntax, private: key.material.can_sign(), label: None };
            file.keys.push(key);
            (file.keys.len() - 1, form)
        });
        file.parts.push(Part { span: span_in(text, item.get()), key });
    }
    Ok(Some(file))
}

/// Where `slice`, which is borrowed from `text`, is in it.
pub(super) fn span_in(text: &str, slice: &str) -> Range<usize> {
    let start = slice.as_ptr().addr() - text.as_ptr().addr();
    start..start + slice.len()
}

fn line_break(object: &str) -> String {
    let inside = object.trim_end_matches('}');
    let blank = &inside[inside.trim_end().len()..];
    if blank.contains('\n') { limited(blank) } else { String::new() }
}

fn has_standard_base64(jwk: &Map<String, Value>) -> bool {
    let encoded = || KEY_MEMBERS[2..].iter().filter_map(|name| jwk.get(*name)?.as_str());
    encoded().any(|text| text.contains(['+', '/', '='])) && !encoded().any(|text| text.contains(['-', '_']))
}

fn is_for_signing(jwk: &Map<String, Value>) -> bool {
    let text = |name: &str| jwk.get(name).and_then(Value::as_str).unwrap_or_default();
    let operations = jwk.get("key_ops").and_then(Value::as_array).filter(|operations| !operations.is_empty());
    text("use") != "enc"
        && !["X25519", "X448"].contains(&text("crv"))
        && !ENCRYPTION_ALGORITHMS.iter().any(|start| text("alg").starts_with(start))
        && operations.is_none_or(|operations| operations.iter().any(|it| it == "sign" || it == "verify"))
}

fn read_key(mut members: Map<String, Value>) -> Result<FileKey, KeyError> {
    // Apps that number their keys write the kid as a JSON number.
    let mut parsed = members.clone();
    if let Some(kid) = parsed.get_mut("kid").filter(|kid| kid.is_number()) {
        *kid = kid.to_string().into();
    }
    // serde's own message may quote a key.
    let invalid = |_| "it is not a valid JWK: each member must be a string, and those of the key must be in base64";
    let jwk: Jwk = serde_json::from_value(parsed.into()).map_err(invalid)?;
    unusable::check_jwk(&members)?;
    let (kid, algorithm) = (jwk.kid.clone().filter(|kid| !kid.is_empty()), jwk.algorithm());
    if jwk.alg.is_some() && algorithm.is_none() {
        return Err(unusable::key_type("a JWK whose alg keywheel does not have"));
    }
    if kid.as_ref().is_some_and(|kid| kid.chars().count() > MAX_KID_LENGTH) {
        return Err(KeyError(format!("the kid of its JWK has over {MAX_KID_LENGTH} characters")));
    }
    let material = Material::try_from(jwk)?;
    if algorithm.is_some_and(|algorithm| algorithm.family() != material.family()) {
        return Err(KeyError(format!("its JWK is an {} key, and its alg is for another type", material.family())));
    }
    members.retain(|name, _| !KEY_MEMBERS.contains(&name.as_str()));
    let certificate = certificate(&members).and_then(|der| Certificate::read(&der));
    let has_issued_certificate = certificate.is_some_and(|certificate| certificate.is_issued());
    Ok(FileKey { material, kid, algorithm, is_pss: false, has_issued_certificate, members })
}

/// The key's own certificate among a JWK's members, in DER.
pub(super) fn certificate(members: &Map<String, Value>) -> Option<Vec<u8>> {
    Some(decode_any_base64(members.get("x5c")?[0].as_str()?)?.expose().to_vec())
}
