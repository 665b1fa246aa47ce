//! Reads a list of HMAC secrets, which is how Django and Flask apps are given their fallback keys.

use serde_json::value::RawValue;

use super::{FileKey, Form, KeyContainer, KeyFile, MAX_BYTES, MAX_KEYS, Part, json::span_in};
use crate::Material;

const MIN_SECRET_LENGTH: usize = 16;

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.trim().split([',', ' ']).filter(|item| !item.is_empty())
}

impl KeyFile {
    /// Whether `text` is several secrets with commas or spaces between them. One secret may have those characters too, but
    /// its pieces would hardly all be long and also be alike.
    pub fn is_plain_list(text: &str) -> bool {
        let items: Vec<&str> = items(text).collect();
        let is_word = |item: &&str| item.chars().all(|c| c.is_ascii_alphanumeric() || "+/-_=".contains(c));
        items.len() > 1
            && items.iter().all(|item| item.len() >= MIN_SECRET_LENGTH && !item.contains('\n'))
            && (items.iter().all(|item| item.len() == items[0].len()) || items.iter().all(is_word))
    }

    /// Reads a JSON array of strings, or secrets with commas or spaces between them. `is_known` says that the entry is known
    /// to be a list, so that a single secret is one too.
    pub fn read_secrets(bytes: &[u8], is_known: bool) -> Option<Self> {
        let text = str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_BYTES)?;
        let array = serde_json::from_str::<Vec<&RawValue>>(text).ok();
        let secrets: Vec<(&str, String)> = match &array {
            Some(array) => array
                .iter()
                .map(|item| Some((item.get(), serde_json::from_str(item.get()).ok()?)))
                .collect::<Option<_>>()?,
            None if is_known || Self::is_plain_list(text) => items(text).map(|item| (item, item.into())).collect(),
            None => return None,
        };
        let mut file = Self::new(KeyContainer::Secrets { is_json: array.is_some() }, text);
        let warning = "its entry is read as a list of secrets; if the whole text is one secret, it needs format: Text";
        file.warnings.extend(array.is_none().then(|| warning.to_owned()));
        for (item, secret) in secrets {
            let is_secret = file.keys.len() < MAX_KEYS && matches!(Self::read(secret.as_bytes()), Ok(None));
            is_secret.then_some(())?;
            file.parts.push(Part { span: span_in(text, item), key: Some((file.keys.len(), Form::SECRET)) });
            file.keys.push(FileKey::new(Material::Hmac(secret.into())));
        }
        if file.parts.is_empty() {
            let inside = text.find('[')? + 1;
            file.parts.push(Part { span: inside..inside, key: None });
        }
        Some(file)
    }
}
