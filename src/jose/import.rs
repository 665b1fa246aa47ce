//! Parses and validates keys that were made elsewhere: HMAC text, PEM, a JWK or a JWKS.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{Jwk, Jwks, KeyError, Material, der, strength};
use crate::api::{Algorithm, HmacEncoding, validate::MAX_KID_LENGTH};

const MAX_BYTES: usize = 256 * 1024;
const MAX_KEYS: usize = 32;
const HMAC_BYTES: std::ops::RangeInclusive<usize> = 16..=512;
const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=4096;

/// The format in which a Secret's entry stored its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Format {
    /// HMAC text or PEM.
    Text,
    Jwk,
    Jwks,
}

#[derive(Clone, Debug)]
pub struct Found {
    pub material: Material,
    /// The JWK's own kid.
    pub kid: Option<String>,
    /// What is doubtful about the key, though it is usable.
    pub warnings: Vec<String>,
}

/// Reads every signing key in `bytes`, each of which must fit `algorithm`. HMAC text is decoded by `encoding`.
pub fn parse(bytes: &[u8], algorithm: Algorithm, encoding: HmacEncoding) -> Result<(Format, Vec<Found>), KeyError> {
    if bytes.len() > MAX_BYTES {
        return Err("it is over 256 KiB, which is too large for a key".into());
    }
    let text = decode_text(bytes);
    let (format, keys) = if text.contains("-----BEGIN ") {
        (Format::Text, vec![(from_pem(&text)?, None)])
    } else if text.trim_start().starts_with('{') && (text.contains("\"kty\"") || text.contains("\"keys\"")) {
        from_json(&text, algorithm)?
    } else if algorithm.is_hmac() {
        // Plain text is never trimmed: the app's tokens were signed with these very bytes.
        (Format::Text, vec![(Material::Hmac(encoding.decode(bytes)?), None)])
    } else {
        let advice = "for HMAC text, import it under an HS algorithm and change the algorithm afterwards";
        return Err(KeyError(format!("it is not the PEM or JWK that {algorithm} needs; {advice}")));
    };
    let found =
        keys.into_iter().map(|(material, kid)| Ok(Found { warnings: validate(&material, algorithm)?, material, kid }));
    Ok((format, found.collect::<Result<_, KeyError>>()?))
}

/// Decodes PEM or JSON however an editor saved it: as UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = match bytes {
        [0, 1..=127, ..] => encoding_rs::UTF_16BE,
        [1..=127, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    encoding.decode(bytes).0
}

fn from_pem(text: &str) -> Result<Material, KeyError> {
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
        return Err("it is an encrypted PEM; decrypt it first, for example with `openssl pkey`".into());
    }
    let blocks = pem::parse_many(text).map_err(|_| "its PEM is damaged; each line must end in a real line break")?;
    // Tools put curve parameters, certificates and public keys beside the private key, so other blocks are ignored. A
    // public key is used only if there is no private one.
    let with = |tag: &str| blocks.iter().filter(|block| block.tag().ends_with(tag)).collect::<Vec<_>>();
    let keys = Some(with("PRIVATE KEY")).filter(|keys| !keys.is_empty()).unwrap_or_else(|| with("PUBLIC KEY"));
    let [key] = keys[..] else { return Err("its PEM must hold exactly one private or public key".into()) };
    from_pem_block(key)
}

pub(super) fn from_pem_block(key: &pem::Pem) -> Result<Material, KeyError> {
    match key.tag() {
        "PRIVATE KEY" => der::from_pkcs8(key.contents()),
        "RSA PRIVATE KEY" => der::from_pkcs1(key.contents()),
        "EC PRIVATE KEY" => der::from_sec1_or_pkcs8(key.contents()),
        "PUBLIC KEY" => der::from_spki(key.contents()),
        "RSA PUBLIC KEY" => der::from_pkcs1_public(key.contents()),
        _ => Err("its PEM is not PKCS#1, PKCS#8 or SEC1; convert it to one of those".into()),
    }
}

type KeyWithKid = (Material, Option<String>);

fn from_json(text: &str, algorithm: Algorithm) -> Result<(Format, Vec<KeyWithKid>), KeyError> {
    let (format, mut jwks) = match (serde_json::from_str::<Jwks>(text), serde_json::from_str::<Jwk>(text)) {
        (Ok(set), _) => (Format::Jwks, set.keys),
        (_, Ok(jwk)) => (Format::Jwk, vec![jwk]),
        _ => return Err("it looks like JSON, but is not a valid JWK or JWKS".into()),
    };
    jwks.retain(|jwk| jwk.usage.as_deref() != Some("enc"));
    if !(1..=MAX_KEYS).contains(&jwks.len()) {
        return Err(KeyError(format!("it must hold 1 to {MAX_KEYS} signing keys")));
    }
    let named = |mut jwk: Jwk| {
        if jwk.alg.is_some() && jwk.algorithm() != Some(algorithm) {
            return Err(KeyError(format!(
                "its JWK is for another algorithm than {algorithm}; set spec.algorithm to that"
            )));
        }
        let kid = jwk.kid.take().filter(|kid| !kid.is_empty());
        if kid.as_ref().is_some_and(|kid| kid.chars().count() > MAX_KID_LENGTH) {
            return Err(KeyError(format!("the kid of its JWK has over {MAX_KID_LENGTH} characters")));
        }
        Ok((Material::try_from(jwk)?, kid))
    };
    Ok((format, jwks.into_iter().map(named).collect::<Result<_, _>>()?))
}

/// Refuses a key that does not fit, and returns the warnings for one that does.
fn validate(material: &Material, algorithm: Algorithm) -> Result<Vec<String>, KeyError> {
    let (found, needed) = (material.family(), algorithm.family());
    if found != needed {
        let advice = "set spec.algorithm to the one that the app uses today";
        return Err(KeyError(format!("it is an {found} key, but {algorithm} needs {needed}; {advice}")));
    }
    if let Some(bits) = material.rsa_bits().filter(|bits| !RSA_BITS.contains(bits)) {
        return Err(KeyError(format!("it is an RSA key of {bits} bits; 2048 to 4096 are supported")));
    }
    der::check(material)?;
    let Material::Hmac(secret) = material else { return Ok(Vec::new()) };
    let secret = secret.expose();
    if !HMAC_BYTES.contains(&secret.len()) {
        return Err("HMAC text must have 16 to 512 bytes; give the app a strong key, or start without import".into());
    }
    if strength::is_obviously_weak(secret) {
        return Err("it is easy to guess, so its tokens can be forged; start without import".into());
    }
    let hash_bytes = match algorithm {
        Algorithm::HS384 => 48,
        Algorithm::HS512 => 64,
        _ => 32,
    };
    let mut warnings = Vec::new();
    if secret.ends_with(b"\n") {
        warnings
            .push("it ends in a newline, which is kept as part of the key; check that the app does not trim it".into());
    }
    if secret.len() < hash_bytes {
        warnings.push(format!("it is shorter than the {hash_bytes} bytes that {algorithm} calls for; rotate it soon"));
    }
    Ok(warnings)
}
