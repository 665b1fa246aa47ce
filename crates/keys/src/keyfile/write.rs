//! Writes keys into a file of a given shape.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD, Engine};
use data_encoding::HEXUPPER;
use keywheel_formats::{Algorithm, Family, HmacEncoding};
use serde_json::{Map, Value, json};
use zeroize::Zeroizing;

use super::{
    Extras, Form, KeyContainer, Shape, Syntax, asn1,
    json::{self, KEY_MEMBERS, List, Style},
    pem::{BEGIN, DASHES, END},
};
use crate::{Jwk, KeyError, Material, SecretBytes, SecretCodec, der, encoding::decode_any_base64};

/// No Secret could hold more.
const MAX_BYTES: usize = 1024 * 1024;
/// These members are true only of the key that had them, so a new key does not inherit them.
const NOT_INHERITED: [&str; 4] = ["kid", "iat", "nbf", "exp"];
/// These can be what tells an app which key of a set signs, so they go with the role and not with the key.
const ROLE_MEMBERS: [&str; 4] = ["key_ops", "active", "primary", "status"];

/// A key to write.
pub struct ShownKey<'a> {
    pub material: &'a Material,
    pub kid: &'a str,
    pub algorithm: Algorithm,
    pub encoding: HmacEncoding,
    /// In PEM.
    pub certificate: Option<&'a str>,
    pub is_signer: bool,
}

impl Shape {
    /// The file with these keys, each of which it must be able to hold. The key that signs is given first.
    pub fn write(&self, extras: &Extras, keys: &[ShownKey]) -> Result<SecretBytes, KeyError> {
        let mut parts = Vec::new();
        let signer_is_last = self.set.as_ref().is_some_and(|set| set.signer_is_last);
        let ordered: Vec<_> = if signer_is_last { keys.iter().rev().collect() } else { keys.iter().collect() };
        for key in ordered {
            let forms = self.set.as_ref().filter(|_| !key.is_signer).map_or(&self.forms, |set| &set.other_forms);
            for form in forms {
                parts.push(self.part(key, form, extras)?);
            }
        }
        for (place, other) in &extras.others {
            parts.insert(parts.len().min(*place), other.0.clone());
        }
        self.wrappers.iter().rev().try_fold(self.join(&parts, extras), |inner, wrapper| {
            Some(wrapper.wrap(inner.expose()))
                .filter(|it| it.expose().len() <= MAX_BYTES)
                .ok_or("it is too large".into())
        })
    }

    /// Puts the parts between the texts that were around them. Those are missing only if a ring was rebuilt from a Secret
    /// in which the entry was damaged.
    fn join(&self, parts: &[SecretBytes], extras: &Extras) -> SecretBytes {
        let (before, gap, after) = match &self.container {
            KeyContainer::Json(Style { list: Some(List::Jwks), .. }) => ("{\"keys\":[", "", "]}"),
            KeyContainer::Json(Style { list: Some(List::Array), .. }) | KeyContainer::Secrets { is_json: true } => {
                ("[", "", "]")
            }
            KeyContainer::Pem(lines) => ("", lines.close.as_str(), lines.close.as_str()),
            _ => ("", "", ""),
        };
        let gap = self.set.as_ref().map_or(gap, |set| &set.gap).as_bytes();
        let texts: Vec<&[u8]> = extras.texts.iter().map(|text| text.0.expose()).collect();
        let (before, between, after) = match &texts[..] {
            [before, between @ .., after] => (*before, between, *after),
            _ => (before.as_bytes(), &[][..], after.as_bytes()),
        };
        let (mut pieces, mut between) = (vec![before], between.iter().copied());
        for (index, part) in parts.iter().enumerate() {
            pieces.extend((index > 0).then(|| between.next().unwrap_or(gap)));
            pieces.push(part.expose());
        }
        pieces.extend(between.chain([after]));
        pieces.concat().into()
    }

    fn part(&self, key: &ShownKey, form: &Form, extras: &Extras) -> Result<SecretBytes, KeyError> {
        // A key that was imported without its private half, or that lost it with its ring, can only be public.
        let lacks_half = form.private && !key.material.can_sign();
        let form = &if lacks_half { Form { private: false, label: None, ..form.clone() } } else { form.clone() };
        Ok(match &self.container {
            KeyContainer::Secret { padded, unpadded, upper_case } => {
                let secret = key.material.signing_text()?;
                match key.encoding {
                    HmacEncoding::Base64Url if *padded => BASE64_URL_SAFE.encode(secret.expose()).into(),
                    HmacEncoding::Base64 if *unpadded => BASE64_STANDARD_NO_PAD.encode(secret.expose()).into(),
                    HmacEncoding::Hex if *upper_case => HEXUPPER.encode(secret.expose()).into(),
                    encoding => encoding.encode(&secret),
                }
            }
            KeyContainer::Secrets { is_json } => {
                let text = key.encoding.encode(&key.material.signing_text()?);
                if *is_json { json!(String::from_utf8_lossy(text.expose())).to_string().into() } else { text }
            }
            KeyContainer::Der => form.der(key, extras)?,
            KeyContainer::Pem(lines) => {
                let label = form.label.clone().unwrap_or_else(|| format!(" {}", form.usual_label(key.material)));
                let body = lines.fold(&Zeroizing::new(BASE64_STANDARD.encode(form.der(key, extras)?.expose())));
                [BEGIN, &label, DASHES, &body, END, &label, DASHES].concat().into()
            }
            KeyContainer::Json(style) => {
                let jwk = Value::from(jwk(key, form, style, extras, self.is_set())?);
                match style.line_break.as_str() {
                    "" => jwk.to_string().into(),
                    line_break => format!("{jwk:#}").replace('\n', line_break).into(),
                }
            }
        })
    }
}

impl Form {
    pub(super) fn usual_label(&self, key: &Material) -> &'static str {
        match (&self.syntax, key.family(), self.private) {
            (Syntax::Certificate, ..) => "CERTIFICATE",
            (Syntax::Traditional, Family::Rsa, true) => "RSA PRIVATE KEY",
            (Syntax::Traditional, Family::Rsa, false) => "RSA PUBLIC KEY",
            (Syntax::Traditional, Family::P256 | Family::P384, true) => "EC PRIVATE KEY",
            (.., true) => "PRIVATE KEY",
            (.., false) => "PUBLIC KEY",
        }
    }

    /// After a change of algorithm, a syntax that the new type of key does not have gives way to PKCS#8 or SPKI.
    fn der(&self, key: &ShownKey, extras: &Extras) -> Result<SecretBytes, KeyError> {
        let Material::Pair(public, private) = key.material else { return Err("an HMAC key has no DER".into()) };
        let private = private.as_ref().filter(|_| self.private);
        let standard = || private.map_or_else(|| Ok(der::spki(public)?.as_ref().into()), |it| der::pkcs8(public, it));
        match &self.syntax {
            Syntax::Certificate => certificate(key, extras).map(Into::into),
            Syntax::Traditional => der::traditional(public, private)?.map_or_else(standard, |(_, der)| Ok(der)),
            Syntax::Pss(parameters) if key.algorithm.is_pss() => {
                asn1::with_pss_identifier(standard()?.expose(), self.private, parameters)
            }
            _ => standard(),
        }
    }
}

/// The members that `key` had in the file, if it was there.
fn own_members<'a>(key: &ShownKey, extras: &'a Extras) -> Option<&'a Map<String, Value>> {
    let fingerprint = key.material.fingerprint();
    let own = extras.members.iter().filter(|(of, _)| *of == fingerprint).map(|(_, members)| members);
    own.min_by_key(|members| members.get("kid").is_none_or(|kid| kid != key.kid))
}

/// The certificate that the file had for `key`, or else the ring's, in DER.
fn certificate(key: &ShownKey, extras: &Extras) -> Result<Vec<u8>, KeyError> {
    let from_ring = || Some(pem::parse(key.certificate?).ok()?.into_contents());
    own_members(key, extras).and_then(json::certificate).or_else(from_ring).ok_or("it has no certificate".into())
}

/// A key that was in the file keeps its members, and inherits any others of the key whose place it takes.
fn jwk(
    key: &ShownKey,
    form: &Form,
    style: &Style,
    extras: &Extras,
    in_set: bool,
) -> Result<Map<String, Value>, KeyError> {
    let of_role = |index: usize| extras.members.get(index).map(|(_, members)| members);
    let is_other = in_set && !key.is_signer;
    let model = of_role(usize::from(is_other)).or(of_role(0)).cloned().unwrap_or_default();
    let own = own_members(key, extras);
    let mut members = own.cloned().unwrap_or_default();
    // A key that had no kid of its own is given one in the ring, but the app's tokens do not carry that.
    let has_kid = |kid: &Value| kid.as_str().map_or_else(|| kid.to_string(), Into::into) == key.kid;
    if own.is_none() || !(key.kid.starts_with("imported-") || members.get("kid").is_some_and(has_kid)) {
        members.insert("kid".into(), key.kid.into());
    }
    if own.is_none() || key.is_signer {
        let mut inherited = model.clone();
        inherited.retain(|name, _| !NOT_INHERITED.contains(&name.as_str()) && !members.contains_key(name));
        let is_same = |name: &Value| name == "Ed25519" && key.algorithm == Algorithm::EdDSA;
        if let Some(name) = inherited.get_mut("alg").filter(|name| !is_same(name)) {
            *name = key.algorithm.to_string().into();
        }
        let der = (form.syntax == Syntax::JwkWithCertificate).then(|| certificate(key, extras)).transpose()?;
        describe_certificate(&mut inherited, der.as_deref());
        inherited.extend(members);
        members = inherited;
    }
    for name in ROLE_MEMBERS.into_iter().filter(|_| in_set) {
        members.remove(name);
        members.extend(model.get(name).map(|value| (name.into(), value.clone())));
    }
    // If the set had only its signing key, the others must still be told apart from that one.
    let may_verify = members.get("key_ops").and_then(Value::as_array).is_some_and(|it| it.contains(&"verify".into()));
    if is_other && of_role(1).is_none() && may_verify {
        members.insert("key_ops".into(), json!(["verify"]));
    }

    let jwk = if form.private { Jwk::signing(key.material) } else { Jwk::verifying(key.material) };
    let Value::Object(of_key) = json!(jwk) else { unreachable!("a JWK is an object") };
    for (name, value) in of_key {
        let is_encoded = style.standard_base64 && KEY_MEMBERS[2..].contains(&name.as_str());
        let bytes = value.as_str().filter(|_| is_encoded).and_then(decode_any_base64);
        members.insert(name, bytes.map_or(value, |bytes| BASE64_STANDARD.encode(bytes.expose()).into()));
    }
    Ok(members)
}

/// Makes the members that describe a certificate describe this one, or removes them.
fn describe_certificate(members: &mut Map<String, Value>, certificate: Option<&[u8]>) {
    for (name, hash) in [("x5t", &SHA1_FOR_LEGACY_USE_ONLY), ("x5t#S256", &SHA256)] {
        if let (Some(_), Some(der)) = (members.remove(name), certificate) {
            members.insert(name.into(), BASE64_URL_SAFE_NO_PAD.encode(digest(hash, der).as_ref()).into());
        }
    }
    members.remove("x5c");
    members.extend(certificate.map(|der| ("x5c".into(), json!([BASE64_STANDARD.encode(der)]))));
}
