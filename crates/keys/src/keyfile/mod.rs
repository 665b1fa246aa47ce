//! Reads key files as people keep them, and writes other keys in the same way.
//!
//! A key file is a *container* inside any number of *wrappers*. The container is PEM, DER, a JWK, or a list of JWKs
//! or of secrets. A wrapper is something that happened to it on its way into a Secret, such as UTF-16, quotes or
//! another layer of base64.
//!
//! [`KeyFile::read`] takes the wrappers off and finds the signing keys. What it learns about the file's looks is a
//! [`Shape`], and everything else that the file held is its [`Extras`]. Those two and some keys make a new file.

mod asn1;
#[cfg(any(test, feature = "fuzzing"))]
pub mod invariants;
mod json;
mod lines;
mod list;
mod pem;
mod shape;
mod unusable;
mod wrapper;
mod write;

use std::ops::Range;

use keywheel_formats::Algorithm;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use zeroize::Zeroizing;

pub use shape::{Extras, Shape};
pub use write::ShownKey;

use self::{lines::Lines, wrapper::Wrapper};
use super::{KeyError, Material};

const MAX_BYTES: usize = 256 * 1024;
const MAX_KEYS: usize = 32;
/// The limit on a file's PEM blocks or JWKs, whether or not they are signing keys.
const MAX_PARTS: usize = 128;
const MAX_WRAPPERS: usize = 12;

pub struct KeyFile {
    /// The signing keys, in the file's order. A key that is in several PEM blocks is listed once.
    pub keys: Vec<FileKey>,
    /// What the file has that looks like a signing key and was not taken for one.
    pub warnings: Vec<String>,
    /// Outermost first.
    wrappers: Vec<Wrapper>,
    container: KeyContainer,
    /// The container's text. It is empty for DER.
    text: Zeroizing<String>,
    parts: Vec<Part>,
    /// Something about the file that would be lost or go stale if its keys were replaced.
    obstacle: Option<&'static str>,
}

pub struct FileKey {
    pub material: Material,
    pub kid: Option<String>,
    /// The algorithm that the file gives for it.
    pub algorithm: Option<Algorithm>,
    /// It is an RSA key that the file allows only the PS algorithms.
    pub is_pss: bool,
    /// It has a certificate that some other key has signed.
    pub has_issued_certificate: bool,
    /// The members of its JWK, apart from the key itself. A certificate in PEM or DER is here as `x5c`.
    members: Map<String, Value>,
}

/// A PEM block, a JWK, or the whole of a DER file.
struct Part {
    /// Where it is in the container's text.
    span: Range<usize>,
    /// Which of the signing keys it holds and in what form, unless it holds something else.
    key: Option<(usize, Form)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum KeyContainer {
    /// The text of an HMAC secret. The flags matter only if the app decodes it.
    Secret {
        padded: bool,
        /// It was base64 of a length that calls for padding, and had none.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        unpadded: bool,
        upper_case: bool,
    },
    /// A list of HMAC secrets.
    Secrets {
        is_json: bool,
    },
    Der,
    Pem(Lines),
    Json(json::Style),
}

/// One way to write a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Form {
    syntax: Syntax,
    private: bool,
    /// What follows `-----BEGIN`, if that is not the usual label for the syntax.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    label: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Syntax {
    /// PKCS#8 for a private key, and SPKI for a public one.
    Standard,
    /// PKCS#1 for RSA, and SEC1 for EC.
    Traditional,
    /// As `Standard`, under the RSA-PSS identifier, whose parameters are given in DER.
    Pss(Vec<u8>),
    Certificate,
    Jwk,
    JwkWithCertificate,
}

impl KeyFile {
    /// Returns `None` if `bytes` are not any kind of key file, and so may be an HMAC secret. What is recognised and
    /// cannot be used is an error, which never quotes it.
    pub fn read(bytes: &[u8]) -> Result<Option<Self>, KeyError> {
        Self::read_within(bytes, &[])
    }

    /// `known` are the wrappers that the file is expected to have, from the outside in.
    fn read_within(bytes: &[u8], known: &[Wrapper]) -> Result<Option<Self>, KeyError> {
        if bytes.len() > MAX_BYTES {
            return Err("it is over 256 KiB, which is too large for a key".into());
        }
        let file = Self::unwrap(bytes, known, MAX_WRAPPERS)?;
        if file.as_ref().is_some_and(|file| file.keys.len() > MAX_KEYS) {
            return Err(KeyError(format!("it holds over {MAX_KEYS} signing keys; remove those that no token needs")));
        }
        Ok(file)
    }

    fn unwrap(bytes: &[u8], known: &[Wrapper], wrappers_left: usize) -> Result<Option<Self>, KeyError> {
        let within = |wrapper: Wrapper, inner: &[u8]| {
            let too_deep = "it is inside too many layers of quotes or base64; store the key file itself";
            let file =
                Self::unwrap(inner, known.get(1..).unwrap_or_default(), wrappers_left.checked_sub(1).ok_or(too_deep)?);
            let mut file = file.map_err(|error| wrapper.explain(error))?;
            file.iter_mut().for_each(|file| file.wrappers.insert(0, wrapper.clone()));
            Ok::<_, KeyError>(file)
        };
        unusable::check_binary(bytes)?;
        if asn1::is_der(bytes) {
            return asn1::read_file(bytes).map(Some);
        }
        let decoded = Wrapper::of_bytes(bytes).or_else(|| known.first()?.of_unmarked(bytes));
        if let Some((wrapper, inner)) = &decoded
            && let Some(file) = within(wrapper.clone(), inner.expose())?
        {
            return Ok(Some(file));
        }
        let text = Zeroizing::new(String::from_utf8_lossy(bytes).into_owned());
        if let Some(file) = json::read(&text)? {
            return Ok(Some(file));
        }
        if let Some(mut file) = pem::read(&text)? {
            if text.as_bytes() != bytes {
                file.obstacle = Some("the text around its PEM is not UTF-8");
            }
            return Ok(Some(file));
        }
        if decoded.is_none()
            && let Some((wrapper, inner)) = Wrapper::of_text(&text)
            && let Some(file) = within(wrapper, inner.expose())?
        {
            return Ok(Some(file));
        }
        unusable::check_text(&text).map(|()| None)
    }

    fn new(container: KeyContainer, text: &str) -> Self {
        let (keys, warnings, wrappers, parts) = Default::default();
        Self { keys, warnings, wrappers, container, text: text.to_owned().into(), parts, obstacle: None }
    }

    /// Whether it is a JWK, or a set of them.
    pub fn is_jwk(&self) -> bool {
        matches!(self.container, KeyContainer::Json(_))
    }

    /// Whether it has keys, and all of them are for encryption.
    pub fn is_only_for_encryption(&self) -> bool {
        self.keys.is_empty() && self.parts.iter().any(|part| !part.span.is_empty())
    }

    /// The certificates of the signing keys, in DER.
    pub(super) fn certificates(&self) -> impl Iterator<Item = Vec<u8>> {
        self.keys.iter().filter_map(|key| json::certificate(&key.members))
    }
}

/// The key in one DER structure, whichever kind that is.
pub(super) fn key_in_der(bytes: &[u8]) -> Option<Material> {
    Some(asn1::read_key(bytes).ok()?.0.material)
}

impl Form {
    const SECRET: Self = Self { syntax: Syntax::Standard, private: true, label: None };
}

impl FileKey {
    fn new(material: Material) -> Self {
        Self { material, kid: None, algorithm: None, is_pss: false, has_issued_certificate: false, members: Map::new() }
    }

    pub fn has_certificate(&self) -> bool {
        self.members.contains_key("x5c")
    }

    /// Whether its JWK says what the key is for. A key that does not may be for encryption.
    pub fn is_marked(&self) -> bool {
        ["use", "alg", "key_ops"].iter().any(|name| self.members.contains_key(*name))
    }

    /// Whether its JWK's `key_ops`, if it has any, allow signing.
    pub fn is_allowed_to_sign(&self) -> bool {
        self.members.get("key_ops").and_then(Value::as_array).is_none_or(|allowed| allowed.contains(&"sign".into()))
    }

    /// Whether its JWK calls EdDSA by the name that RFC 9864 gives it.
    pub fn says_ed25519(&self) -> bool {
        self.members.get("alg").is_some_and(|name| name == "Ed25519")
    }
}
