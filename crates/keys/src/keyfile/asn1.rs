//! Tells the DER structures that hold keys from each other, by their contents. A PEM's label is often wrong.

use base64::prelude::{BASE64_STANDARD, Engine};
use keywheel_formats::Algorithm;
use pkcs1::RsaPssParamsOwned;
use pkcs8::{
    AlgorithmIdentifierRef, ObjectIdentifier, PrivateKeyInfoRef, SubjectPublicKeyInfoRef,
    der::{AnyRef, Decode, Encode, Tag, Tagged},
};
use serde_json::{Map, json};

use super::{FileKey, Form, KeyContainer, KeyFile, Part, Syntax, unusable};
use crate::{KeyError, Material, SecretBytes, der};

const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
const PSS_HASHES: [(ObjectIdentifier, Algorithm); 3] = [
    (ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.1"), Algorithm::PS256),
    (ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.2"), Algorithm::PS384),
    (ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.3"), Algorithm::PS512),
];
const MAX_PSS_PARAMETERS: usize = 80;

/// Whether `bytes` begin as a key, a certificate or a key store does. Only the beginning is looked at, so that a file
/// which was cut short is still recognised. Fewer than one in ten million random secrets begin so.
pub(super) fn is_der(bytes: &[u8]) -> bool {
    fn inside_sequence(bytes: &[u8]) -> Option<&[u8]> {
        match bytes {
            [0x30, 0..=0x80, rest @ ..] | [0x30, 0x81, _, rest @ ..] | [0x30, 0x82, _, _, rest @ ..] => Some(rest),
            _ => None,
        }
    }
    let is_identifier = |bytes: &[u8]| matches!(bytes, [6, 3..=11, 0x2a | 0x2b, ..]);
    inside_sequence(bytes).is_some_and(|first| match inside_sequence(first) {
        // This is an algorithm's identifier, or the version or serial number of a certificate.
        Some(inner) => is_identifier(inner) || matches!(inner, [0xa0, 3, 2, ..] | [2, 1..=21, ..]),
        // This is a version, a modulus or a content type.
        None => matches!(first, [2, 1, 0..=3, ..] | [2, 0x81, _, 0, ..] | [2, 0x82, 1..=8, ..]) || is_identifier(first),
    })
}

pub(super) fn read_file(bytes: &[u8]) -> Result<KeyFile, KeyError> {
    let (key, form) = read_key(bytes)?;
    if AnyRef::from_der_partial(bytes).is_ok_and(|(_, rest)| !rest.trim_ascii().is_empty()) {
        return Err("more bytes follow its DER; keep one key in an entry, or several in PEM".into());
    }
    let parts = vec![Part { span: 0..0, key: Some((0, form)) }];
    Ok(KeyFile { keys: vec![key], parts, ..KeyFile::new(KeyContainer::Der, "") })
}

/// The first structure in `bytes`, and its fields.
fn fields(bytes: &[u8]) -> Option<(&[u8], Vec<AnyRef<'_>>)> {
    let (whole, rest) = AnyRef::from_der_partial(bytes).ok()?;
    Some((&bytes[..bytes.len() - rest.len()], whole.decode_as().ok()?))
}

/// The key in the first structure of `bytes`.
pub(super) fn read_key(bytes: &[u8]) -> Result<(FileKey, Form), KeyError> {
    use Tag::{BitString, Integer, OctetString, Sequence};
    let damaged = || unusable::damaged_der(bytes);
    let (bytes, fields) = fields(bytes).ok_or_else(damaged)?;
    let tags: Vec<Tag> = fields.iter().map(Tagged::tag).collect();
    let certificate = Certificate::read(bytes);
    let read = match (&tags[..], &certificate) {
        (_, Some(certificate)) => standard(&certificate.spki, false),
        ([Integer, Sequence, OctetString, ..], _) => standard(bytes, true),
        ([Sequence, BitString], _) => standard(bytes, false),
        ([Integer, OctetString, ..], _) => der::from_sec1_or_pkcs8(bytes).map(|key| (key, Syntax::Traditional)),
        ([Integer, Integer], _) => der::from_pkcs1_public(bytes).map(|key| (key, Syntax::Traditional)),
        ([Integer, Integer, ..], _) if tags.len() >= 9 => der::from_pkcs1(bytes).map(|key| (key, Syntax::Traditional)),
        ([Integer, Integer, ..], _) if tags.len() == 6 => return Err(unusable::key_type("a DSA key")),
        ([Sequence, OctetString], _) => return Err(unusable::encrypted("PKCS#8 key")),
        ([Sequence, Sequence, BitString], _) => return Err(unusable::certificate_request()),
        _ => return Err(damaged()),
    };
    let described = certificate.as_ref().map_or(bytes, |certificate| &certificate.spki);
    let (material, syntax) = read.map_err(|error| unusable::key_in_der(described).unwrap_or(error))?;
    let algorithm = match &syntax {
        Syntax::Pss(parameters) if !parameters.is_empty() => Some(pss_algorithm(parameters)?),
        _ => None,
    };
    let key = FileKey {
        algorithm,
        is_pss: matches!(syntax, Syntax::Pss(_)),
        has_issued_certificate: certificate.as_ref().is_some_and(Certificate::is_issued),
        members: Map::from_iter(certificate.as_ref().map(|_| ("x5c".into(), json!([BASE64_STANDARD.encode(bytes)])))),
        ..FileKey::new(material)
    };
    let syntax = if certificate.is_some() { Syntax::Certificate } else { syntax };
    let form = Form { syntax, private: key.material.can_sign(), label: None };
    Ok((key, form))
}

/// Reads PKCS#8 or SPKI.
fn standard(bytes: &[u8], private: bool) -> Result<(Material, Syntax), KeyError> {
    let (algorithm, inner) = match private {
        true => PrivateKeyInfoRef::from_der(bytes).map(|info| (info.algorithm, info.private_key.as_bytes())),
        false => SubjectPublicKeyInfoRef::from_der(bytes).map(|it| (it.algorithm, it.subject_public_key.raw_bytes())),
    }
    .map_err(der::invalid_key)?;
    if algorithm.oid != RSA_PSS {
        return Ok((if private { der::from_pkcs8(bytes) } else { der::from_spki(bytes) }?, Syntax::Standard));
    }
    let parameters = algorithm.parameters.filter(|parameters| !parameters.is_null());
    let parameters = parameters.map(|parameters| parameters.to_der()).transpose().map_err(der::invalid_key)?;
    let key = if private { der::from_pkcs1(inner) } else { der::from_pkcs1_public(inner) }?;
    Ok((key, Syntax::Pss(parameters.unwrap_or_default())))
}

fn pss_algorithm(parameters: &[u8]) -> Result<Algorithm, KeyError> {
    let parsed = RsaPssParamsOwned::from_der(parameters).ok().filter(|_| parameters.len() <= MAX_PSS_PARAMETERS);
    let known = parsed.and_then(|parsed| PSS_HASHES.iter().find(|(oid, _)| *oid == parsed.hash.oid));
    known.map(|(_, algorithm)| *algorithm).ok_or_else(|| unusable::key_type("an RSA-PSS key for another hash"))
}

/// Puts the RSA-PSS identifier on a key in PKCS#8 or SPKI.
pub(super) fn with_pss_identifier(bytes: &[u8], private: bool, parameters: &[u8]) -> Result<SecretBytes, KeyError> {
    let algorithm = AlgorithmIdentifierRef { oid: RSA_PSS, parameters: AnyRef::from_der(parameters).ok() };
    let encoded = match private {
        true => PrivateKeyInfoRef::from_der(bytes).and_then(|info| PrivateKeyInfoRef { algorithm, ..info }.to_der()),
        false => {
            SubjectPublicKeyInfoRef::from_der(bytes).and_then(|it| SubjectPublicKeyInfoRef { algorithm, ..it }.to_der())
        }
    };
    encoded.map(Into::into).map_err(der::invalid_key)
}

/// The three fields of an X.509 certificate that matter here, each in DER. Its signature and dates are not checked,
/// because a verifier of tokens takes only the key from it.
pub(super) struct Certificate {
    pub issuer: Vec<u8>,
    pub subject: Vec<u8>,
    spki: Vec<u8>,
}

impl Certificate {
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let signed: Vec<AnyRef> = fields(bytes)?.1.first()?.decode_as().ok()?;
        // Version 1 has no field for its version.
        let unversioned = &signed[usize::from(signed.first()?.tag().is_context_specific())..];
        let [_serial, _algorithm, issuer, _validity, subject, spki, ..] = unversioned else { return None };
        Some(Self { issuer: issuer.to_der().ok()?, subject: subject.to_der().ok()?, spki: spki.to_der().ok()? })
    }

    /// Whether it comes from an authority, as opposed to being self-signed.
    pub fn is_issued(&self) -> bool {
        self.issuer != self.subject
    }
}
