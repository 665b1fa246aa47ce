//! What must be remembered of a key file to write it again with other keys.

use std::mem::discriminant;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Form, KeyContainer, KeyFile, Part, Syntax, json::Style, lines, wrapper::Wrapper};
use crate::{Base64Bytes, Material};

/// A key is rarely in a file more often than as a private key, a public key and a certificate.
const MAX_FORMS: usize = 4;
/// The limit on a shape in JSON.
const MAX_STORED_BYTES: usize = 2048;

/// How a file is laid out. It has no key material and is small, so it can be in an annotation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) wrappers: Vec<Wrapper>,
    pub(super) container: KeyContainer,
    /// The forms in which the file has its only key, or the key that signs.
    pub(super) forms: Vec<Form>,
    /// Absent if the file has room for only one key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) set: Option<Set>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Set {
    /// The forms of the keys that do not sign.
    pub other_forms: Vec<Form>,
    /// Some apps sign with the last key of a set, and most with the first.
    pub signer_is_last: bool,
    /// What is between two keys.
    pub gap: String,
}

/// Everything in a file that is not a signing key. It may be secret, as an encryption key is.
#[serde_with::apply(Vec => #[serde(skip_serializing_if = "Vec::is_empty")])]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Extras {
    /// The text before and after a set. For a single key, it is the text before, between and after the key's parts.
    pub(super) texts: Vec<Base64Bytes>,
    /// The JWKs that are not signing keys, each with its place in the list.
    pub(super) others: Vec<(usize, Base64Bytes)>,
    /// Each signing key's fingerprint, with the other members of its JWK. The key that signed comes first.
    pub(super) members: Vec<(String, Map<String, Value>)>,
}

impl Shape {
    /// The shape of `bytes`, which are the text of an HMAC secret. `is_encoded` says that the app decodes them.
    pub fn of_secret(bytes: &[u8], is_encoded: bool) -> Self {
        let upper_case = !bytes.iter().any(u8::is_ascii_lowercase);
        let padded = bytes.contains(&b'=');
        let digits = bytes.iter().filter(|byte| byte.is_ascii_graphic()).count();
        let unpadded = is_encoded && !padded && !digits.is_multiple_of(4);
        let container = KeyContainer::Secret { padded, unpadded, upper_case };
        let wrapper = Wrapper::of_bytes(bytes).filter(|_| is_encoded).map(|(wrapper, _)| wrapper);
        Self { wrappers: wrapper.into_iter().collect(), container, forms: vec![Form::SECRET], set: None }
    }

    /// Reads `bytes`, which should be a file of this shape.
    pub fn read(&self, bytes: &[u8]) -> Option<KeyFile> {
        match self.container {
            KeyContainer::Secrets { .. } => KeyFile::read_secrets(bytes, true),
            _ => KeyFile::read_within(bytes, &self.wrappers).ok()?,
        }
    }

    /// The same shape for the public halves of its keys.
    pub fn for_verifying(&self) -> Self {
        let mut shape = self.clone();
        shape.forms.truncate(1);
        let others = shape.set.iter_mut().flat_map(|set| &mut set.other_forms);
        shape.forms.iter_mut().chain(others).for_each(|form| (form.private, form.label) = (false, None));
        shape
    }

    fn all_forms(&self) -> impl Iterator<Item = &Form> {
        self.forms.iter().chain(self.set.iter().flat_map(|set| &set.other_forms))
    }

    /// Whether the two have the same encodings. White space and quotes around a file do not count.
    pub fn is_wrapped_like(&self, other: &Self) -> bool {
        let layers = |shape: &Self| -> Vec<_> {
            shape.wrappers.iter().filter(|it| !matches!(it, Wrapper::Around { .. })).map(discriminant).collect()
        };
        layers(self) == layers(other)
    }

    /// A shape may come from an annotation that a tenant can edit, and must not make the operator write without end.
    pub fn is_within_limits(&self) -> bool {
        self.forms.len() <= MAX_FORMS
            && self.set.as_ref().is_none_or(|set| set.other_forms.len() <= MAX_FORMS)
            && serde_json::to_vec(self).is_ok_and(|json| json.len() <= MAX_STORED_BYTES)
    }

    pub fn is_set(&self) -> bool {
        self.set.is_some()
    }

    pub fn is_secret_text(&self) -> bool {
        matches!(self.container, KeyContainer::Secret { .. })
    }

    pub fn has_private_keys(&self) -> bool {
        self.all_forms().any(|form| form.private)
    }

    pub fn has_certificates(&self) -> bool {
        self.all_forms().any(|form| matches!(form.syntax, Syntax::Certificate | Syntax::JwkWithCertificate))
    }

    pub fn has_kids(&self) -> bool {
        matches!(self.container, KeyContainer::Json(_))
    }

    /// Whether a file of this shape has a place for `key`. An HMAC secret has none among public keys.
    pub fn can_hold(&self, key: &Material) -> bool {
        let is_hmac = key.public().is_none();
        match self.container {
            KeyContainer::Secret { .. } | KeyContainer::Secrets { .. } => is_hmac,
            KeyContainer::Der | KeyContainer::Pem(_) => !is_hmac,
            KeyContainer::Json(_) => !is_hmac || self.has_private_keys(),
        }
    }
}

impl Extras {
    /// Whether the file held something of value besides its signing keys.
    pub fn has_other_keys(&self) -> bool {
        let has_block = |text: &Base64Bytes| String::from_utf8_lossy(text.0.expose()).contains("KEY-----");
        !self.others.is_empty() || self.texts.iter().any(has_block)
    }
}

impl KeyFile {
    fn key_parts(&self) -> impl Iterator<Item = &Part> {
        self.parts.iter().filter(|part| part.key.is_some())
    }

    fn forms_of(&self, index: usize) -> Vec<Form> {
        self.parts.iter().filter_map(|part| part.key.clone()).filter(|it| it.0 == index).map(|it| it.1).collect()
    }

    /// The text between each two of `parts`.
    fn gaps<'a>(&'a self, parts: &'a [&Part]) -> impl Iterator<Item = &'a str> {
        parts.windows(2).map(|pair| &self.text[pair[0].span.end..pair[1].span.start])
    }

    /// The file's shape, or what keeps it from being written again. `signer` is the index of the key that the app signs
    /// with, if the file has that key.
    pub fn shape(&self, signer: Option<usize>) -> Result<Shape, &'static str> {
        self.obstacle.map_or(Ok(()), Err)?;
        let first = signer.unwrap_or(0);
        let mut forms = self.forms_of(first);
        if forms.is_empty() {
            let public_jwk = Form { syntax: Syntax::Jwk, private: false, label: None };
            forms.push(if matches!(self.container, KeyContainer::Json(_)) { public_jwk } else { Form::SECRET });
        }
        // If any other key has its private half, so will the keys that take its place. An HMAC key always has.
        let others = (0..self.keys.len()).filter(|index| Some(*index) != signer);
        let others = others.filter(|index| self.keys[*index].material.public().is_some());
        let other = others.min_by_key(|index| !self.keys[*index].material.can_sign());
        let other_forms = other.map_or_else(|| forms.clone(), |index| self.forms_of(index));
        let gap = match &self.container {
            KeyContainer::Json(Style { list: Some(_), line_break, .. }) => Some(format!(",{line_break}")),
            KeyContainer::Secrets { is_json: true } => Some(",".into()),
            KeyContainer::Secrets { .. } => self.gaps(&self.key_parts().collect::<Vec<_>>()).next().map(lines::limited),
            KeyContainer::Pem(_) if self.keys.len() > 1 => {
                let parts: Vec<&Part> = self.key_parts().collect();
                if !self.gaps(&parts).all(lines::is_blank) {
                    return Err("it has text or other blocks between its keys");
                }
                self.gaps(&parts).min_by_key(|gap| gap.len()).map(lines::limited)
            }
            _ => None,
        };
        let signer_is_last = self.keys.len() > 1 && signer == Some(self.keys.len() - 1);
        let set = gap.map(|gap| Set { other_forms, signer_is_last, gap });
        let shape = Shape { wrappers: self.wrappers.clone(), container: self.container.clone(), forms, set };
        shape.is_within_limits().then_some(shape).ok_or("it has too many layers, or the same key too many times")
    }

    /// What the file has besides its signing keys. Returns `None` if it is not a file of this `shape`.
    pub fn extras(&self, shape: &Shape, signer: Option<usize>) -> Option<Extras> {
        let is_list = match (&self.container, &shape.container) {
            (KeyContainer::Json(own), KeyContainer::Json(wanted)) if own.list == wanted.list => own.list.is_some(),
            (KeyContainer::Secrets { is_json }, KeyContainer::Secrets { is_json: wanted }) if is_json == wanted => true,
            (KeyContainer::Pem(_), KeyContainer::Pem(_)) | (KeyContainer::Der, KeyContainer::Der) => false,
            _ => return None,
        };
        let parts: Vec<&Part> = if is_list { self.parts.iter().collect() } else { self.key_parts().collect() };
        let (before, after) = (&self.text[..parts.first()?.span.start], &self.text[parts.last()?.span.end..]);
        let between = self.gaps(&parts).filter(|_| !shape.is_set());
        let keep = |text: &str| Base64Bytes(text.into());
        let others = parts.iter().enumerate().filter(|(_, part)| part.key.is_none() && !part.span.is_empty());
        let mut keys: Vec<_> = self.keys.iter().enumerate().collect();
        keys.sort_by_key(|(index, _)| Some(*index) != signer);
        Some(Extras {
            texts: [before].into_iter().chain(between).chain([after]).map(keep).collect(),
            others: others.map(|(place, part)| (place, keep(&self.text[part.span.clone()]))).collect(),
            members: keys.into_iter().map(|(_, key)| (key.material.fingerprint(), key.members.clone())).collect(),
        })
    }
}
