//! Decides whether what an entry holds can be imported, and under which algorithm.

use std::sync::LazyLock;

use crate::SecretCodec;
use base64::prelude::{BASE64_STANDARD, Engine};
use keywheel_formats::{Algorithm, Family, HmacEncoding};
use regex_lite::Regex;

use super::{
    Jwk, KeyError, MIN_NEW_SECRET_BYTES, Material, SecretBytes, decode_text,
    encoding::decode_any_base64,
    keyfile::{FileKey, KeyFile},
    strength,
};

const MIN_HMAC_BYTES: usize = 16;
const MAX_HMAC_BYTES: usize = 512;
/// Under `format: Text`, the secret may be something as long as a PEM.
const MAX_DECLARED_HMAC_BYTES: usize = 8 * 1024;
const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=4096;

/// The end of a refusal of something that an app could, by mistake or on purpose, be using as its HMAC secret.
pub const UNLESS_TEXT: &str =
    "only if the app uses this whole text, undecoded and unparsed, as its HMAC secret, set format: Text beside key";

/// What the policy says about an entry.
#[derive(Clone, Copy)]
pub struct Expected {
    pub algorithm: Algorithm,
    pub encoding: HmacEncoding,
    /// The entry is an HMAC secret, whatever it looks like.
    pub is_text: bool,
    /// The entry is for keys that do not sign, so it may be a list of HMAC secrets.
    pub may_be_list: bool,
}

/// What an entry holds.
pub struct Contents {
    /// Absent if the entry is the text of an HMAC secret.
    pub file: Option<KeyFile>,
    /// The signing keys, in the order of the file's.
    pub keys: Vec<Found>,
}

#[derive(Clone, Debug)]
pub struct Found {
    pub material: Material,
    /// The algorithm that the file gives. If it gives none, this is the policy's, or for a key that does not fit that, the
    /// usual one for the key's type.
    pub algorithm: Algorithm,
    /// The JWK's own kid.
    pub kid: Option<String>,
    /// What is doubtful about the key, though it is usable.
    pub warnings: Vec<String>,
}

/// Reads and checks every signing key in `bytes`. They need not fit the expected algorithm.
pub fn parse(bytes: &[u8], expected: Expected) -> Result<Contents, KeyError> {
    if is_blank(bytes) {
        return Err(KeyError("it is empty; put the key in it, or name the entry that has the key".into()));
    }
    let is_hmac = expected.algorithm.is_hmac();
    let refused = |error: KeyError| match is_hmac && bytes.len() <= MAX_DECLARED_HMAC_BYTES {
        true => KeyError(format!("{error}; {UNLESS_TEXT}")),
        false => error,
    };
    let may_be_list = expected.may_be_list && is_hmac && expected.encoding == HmacEncoding::Text;
    let file = match (!expected.is_text).then(|| KeyFile::read(bytes)) {
        None => None,
        Some(Ok(Some(file))) if !file.keys.is_empty() => Some(file),
        Some(read) => match may_be_list.then(|| KeyFile::read_secrets(bytes, false)).flatten() {
            None => read.map_err(refused)?,
            list => list,
        },
    };
    let keys = match &file {
        Some(file) => file.keys.iter().map(|key| found_in_file(key, expected.algorithm)).collect::<Result<_, _>>()?,
        None => vec![secret(bytes, expected)?],
    };
    Ok(Contents { file, keys })
}

/// Whether an entry has nothing but white space, in whichever encoding it was saved.
pub fn is_blank(bytes: &[u8]) -> bool {
    decode_text(bytes).trim().is_empty()
}

fn usual_algorithm(family: Family) -> Algorithm {
    match family {
        Family::Hmac => Algorithm::HS256,
        Family::Rsa => Algorithm::RS256,
        Family::P256 => Algorithm::ES256,
        Family::P384 => Algorithm::ES384,
        Family::Ed25519 => Algorithm::EdDSA,
    }
}

fn found_in_file(key: &FileKey, expected: Algorithm) -> Result<Found, KeyError> {
    let (material, family) = (key.material.clone(), key.material.family());
    if let Some(bits) = material.rsa_bits().filter(|bits| !RSA_BITS.contains(bits)) {
        return Err(KeyError(format!("it is an RSA key of {bits} bits; 2048 to 4096 are supported")));
    }
    material.check()?;
    // The key ring stores a key as a JWK, in which a member that is zero counts as missing. DER allows one.
    if Material::try_from(Jwk::signing(&material)).is_err() {
        return Err("a part of its key is all zeros, so it is a placeholder; put the app's real key in it".into());
    }
    let fits = expected.family() == family && (expected.is_pss() || !key.is_pss);
    let usual = if key.is_pss { Algorithm::PS256 } else { usual_algorithm(family) };
    let algorithm = key.algorithm.unwrap_or(if fits { expected } else { usual });
    let mut warnings = match &material {
        Material::Hmac(secret) => check_secret(secret, algorithm, MAX_HMAC_BYTES)?,
        Material::Pair(..) => Vec::new(),
    };
    if key.algorithm.is_none() && !fits && matches!(family, Family::Hmac | Family::Rsa) {
        warnings.push(guessed(algorithm));
    }
    if key.says_ed25519() {
        let advice = "keywheel and its library take both names, but check any other verifier that reads jwks.json";
        warnings.push(format!("its alg is Ed25519, which jwks.json calls EdDSA; {advice}"));
    }
    Ok(Found { material, algorithm, kid: key.kid.clone(), warnings })
}

fn guessed(algorithm: Algorithm) -> String {
    format!("it names no algorithm, and is accepted for {algorithm}; for another, import it as a JWK that has alg")
}

/// Reads the text of an HMAC secret.
fn secret(bytes: &[u8], expected: Expected) -> Result<Found, KeyError> {
    let Expected { algorithm: wanted, encoding, is_text, .. } = expected;
    let text = zeroize::Zeroizing::new(decode_text(bytes).into_owned());
    // Random bytes can look like anything once they are forced into text.
    let is_binary = text.contains(char::REPLACEMENT_CHARACTER) && wanted.is_hmac();
    if !is_text && !is_binary {
        check_is_one_secret(text.trim(), wanted)?;
    }
    let secret = encoding.decode_entry(bytes)?;
    let algorithm = if wanted.is_hmac() { wanted } else { Algorithm::HS256 };
    let mut warnings =
        check_secret(&secret, algorithm, if is_text { MAX_DECLARED_HMAC_BYTES } else { MAX_HMAC_BYTES })?;
    warnings.extend((!wanted.is_hmac()).then(|| guessed(algorithm)));
    if encoding == HmacEncoding::Text {
        warnings.extend(doubt_about_text(bytes, &text).map(Into::into));
    }
    Ok(Found { material: Material::Hmac(secret), algorithm, kid: None, warnings })
}

/// Refuses text that is not a key file, if it is more likely to be something else than one secret.
fn check_is_one_secret(text: &str, wanted: Algorithm) -> Result<(), KeyError> {
    let what = if text.starts_with('"') && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() {
        "it is a JSON string, or still has the quotes of an env file; if the app takes them off, store it without them"
    } else if text.contains('\0') && (!wanted.is_hmac() || text.trim_start_matches('\0').starts_with(['{', '['])) {
        "it has zero bytes in it, as UTF-16 with no byte-order mark does; save it as UTF-8"
    } else if is_settings(text) {
        "it looks like a file of settings; put the key alone in another entry, import that, and have a template in \
         spec.secret.templates write the file"
    } else if KeyFile::is_plain_list(text) {
        "it looks like a list of secrets; put the one that signs in an entry of its own, and import the list as previous"
    } else if !wanted.is_hmac() && !is_random_text(text, wanted) {
        return Err(not_a_key_file(wanted));
    } else {
        return Ok(());
    };
    Err(KeyError(format!("{what}; {UNLESS_TEXT}")))
}

/// Whether `text` is lines such as `NAME=value` or `name: value`. One line counts only with a name such as `JWT_SECRET`.
fn is_settings(text: &str) -> bool {
    static PATTERNS: LazyLock<[Regex; 2]> = LazyLock::new(|| {
        [r"^\s*(export )?[\w.-]+ ?[=:] ?[^=\s]", r"^(export )?[A-Z]{2,}(_[A-Z0-9]+)+=[^=]"]
            .map(|pattern| Regex::new(pattern).expect("the pattern is a constant"))
    });
    let ([setting, variable], start) = (&*PATTERNS, &text[..text.floor_char_boundary(MAX_DECLARED_HMAC_BYTES)]);
    variable.is_match(start) || (start.lines().count() > 1 && start.lines().any(|line| setting.is_match(line)))
}

pub fn not_a_key_file(wanted: Algorithm) -> KeyError {
    KeyError(format!(
        "it is not the PEM, DER or JWK that {wanted} needs; only if the header of the app's tokens says HS256, HS384 or \
         HS512 is it an HMAC secret, which takes that spec.algorithm, or format: Text if it is the previous key"
    ))
}

/// Whether `text` looks like a generated secret, as opposed to a URL, a placeholder or a bare public key for `algorithm`.
/// Anyone could sign tokens with one of those.
fn is_random_text(text: &str, algorithm: Algorithm) -> bool {
    let bytes = HmacEncoding::Hex.decode(text.as_bytes()).ok().or_else(|| decode_any_base64(text));
    let is_public_key = |bytes: &SecretBytes| match (algorithm.family(), bytes.expose()) {
        (Family::Ed25519, bytes) => bytes.len() == 32,
        (Family::Rsa, bytes) => bytes.len() >= 256,
        (_, bytes @ [2..=4, ..]) => [33, 49, 65, 97].contains(&bytes.len()),
        _ => false,
    };
    text.len() >= 32 && !text.starts_with('/') && bytes.is_some_and(|bytes| !is_public_key(&bytes))
}

/// Why the app may not be using these very bytes as its secret.
fn doubt_about_text(bytes: &[u8], text: &str) -> Option<&'static str> {
    let digits = zeroize::Zeroizing::new(text.replace(char::is_whitespace, ""));
    // Short text of letters and digits alone is base64 by chance, and so is all hex.
    let is_base64 = BASE64_STANDARD.decode(digits.as_bytes()).is_ok()
        && (digits.contains(['+', '/', '=']) || digits.len() >= 44)
        && !digits.chars().all(|c| c.is_ascii_hexdigit());
    let is_public_key = |file: KeyFile| file.keys.iter().any(|key| !key.material.can_sign());
    Some(match () {
        _ if KeyFile::read(bytes).is_ok_and(|file| file.is_some_and(is_public_key)) => {
            "it is a public key, so anyone who has that can forge the app's tokens; revoke it"
        }
        _ if !text.contains(char::REPLACEMENT_CHARACTER) && (text.as_bytes() != bytes || text.contains('\0')) => {
            "it has a byte-order mark or is UTF-16, and its bytes are kept as they are; check that the app keeps them too"
        }
        _ if text.trim().starts_with('\'') && text.trim().ends_with('\'') => {
            "it is in quotes, which are kept as part of the key; check that the app does not take them off"
        }
        _ if is_base64 => {
            "it looks like base64, and is taken as text; if the app decodes it, set spec.hmacEncoding: Base64 before the \
             first rotation, or the app will be unable to decode new keys"
        }
        _ => return None,
    })
}

/// Refuses a secret that is unfit, and returns the warnings for one that is not.
fn check_secret(secret: &SecretBytes, algorithm: Algorithm, max_bytes: usize) -> Result<Vec<String>, KeyError> {
    let secret = secret.expose();
    if !(MIN_HMAC_BYTES..=max_bytes).contains(&secret.len()) {
        let advice = "give the app a strong key, or start without import";
        return Err(KeyError(format!("HMAC text must have {MIN_HMAC_BYTES} to {max_bytes} bytes; {advice}")));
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
    if secret.ends_with(b"\n") && str::from_utf8(secret).is_ok() {
        warnings
            .push("it ends in a newline, which is kept as part of the key; check that the app does not trim it".into());
    }
    if secret.len() < hash_bytes {
        let advice = if secret.len() < MIN_NEW_SECRET_BYTES { "; rotate it soon" } else { "" };
        warnings.push(format!("it is shorter than the {hash_bytes} bytes that {algorithm} calls for{advice}"));
    }
    Ok(warnings)
}
