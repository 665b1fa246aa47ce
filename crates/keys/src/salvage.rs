//! Finds the private keys and the certificates in what templates have rendered, and in imported entries.
//!
//! When a key ring is lost, those entries are the only place left that has them. They are found wherever they are PEM or
//! a JWK, also inside JSON or base64.

use crate::SecretCodec;
use keywheel_formats::HmacEncoding;
use serde_json::Value;

use super::{Jwk, KeyFile, Material, SecretBytes, der, keyfile::key_in_der};

/// A template can wrap a key in JSON or base64 several times over, but hardly more often than this.
const MAX_LAYERS: usize = 4;

#[derive(Default)]
pub struct Salvage {
    pub private_keys: Vec<Material>,
    /// In DER.
    certificates: Vec<Vec<u8>>,
}

impl Salvage {
    pub fn of<'a>(entries: impl IntoIterator<Item = &'a SecretBytes>) -> Self {
        let mut found = Self::default();
        for entry in entries {
            found.search(entry.expose(), MAX_LAYERS);
            if let Ok(Some(file)) = KeyFile::read(entry.expose()) {
                found.certificates.extend(file.certificates());
                file.keys.into_iter().for_each(|key| found.add_key(Some(key.material)));
            }
        }
        found
    }

    /// The certificate that was found for `key`, in PEM.
    pub fn certificate_of(&self, key: &Material) -> Option<String> {
        let found = self.certificates.iter().find(|certificate| key.is_in_certificate(certificate))?;
        Some(der::to_pem("CERTIFICATE", found))
    }

    fn search(&mut self, bytes: &[u8], layers: usize) {
        let Some(layers) = layers.checked_sub(1) else { return };
        if let Ok(json) = serde_json::from_slice(bytes) {
            return self.search_json(&json, layers);
        }
        let mut encodings = [HmacEncoding::Base64, HmacEncoding::Base64Url].into_iter();
        if let Some(decoded) = encodings.find_map(|encoding| encoding.decode(bytes).ok()) {
            return self.search(decoded.expose(), layers);
        }
        // In YAML or in an env file, the line breaks of a PEM may be written as `\n`.
        let text = zeroize::Zeroizing::new(String::from_utf8_lossy(bytes).replace("\\n", "\n"));
        for block in pem::parse_many(text.as_bytes()).unwrap_or_default() {
            match block.tag() {
                "CERTIFICATE" => self.certificates.push(block.into_contents()),
                _ => self.add_key(key_in_der(block.contents())),
            }
        }
    }

    fn search_json(&mut self, json: &Value, layers: usize) {
        match json {
            Value::Object(members) if members.contains_key("kty") => {
                let jwk = serde_json::from_value::<Jwk>(json.clone()).ok();
                self.add_key(jwk.and_then(|jwk| jwk.try_into().ok()));
                let chain = json["x5c"][0].as_str().and_then(|text| HmacEncoding::Base64.decode(text.as_bytes()).ok());
                self.certificates.extend(chain.map(|certificate| certificate.expose().to_vec()));
            }
            Value::Object(members) => members.values().for_each(|member| self.search_json(member, layers)),
            Value::Array(items) => items.iter().for_each(|item| self.search_json(item, layers)),
            Value::String(text) => self.search(text.as_bytes(), layers),
            _ => {}
        }
    }

    fn add_key(&mut self, key: Option<Material>) {
        let key = key.filter(|key| key.can_sign() && !self.private_keys.contains(key) && key.check().is_ok());
        self.private_keys.extend(key);
    }
}
