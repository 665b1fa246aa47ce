//! Secret bytes as text: in JSON, and for apps that decode their HMAC secret before they use it.

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD, Engine};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use keywheel_formats::HmacEncoding;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroizing;

use super::{KeyError, Material, SecretBytes, decode_text};

/// Secret bytes that are serialised as base64url.
#[derive(Clone, Debug, PartialEq)]
pub struct Base64Bytes(pub SecretBytes);

impl Serialize for Base64Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(BASE64_URL_SAFE_NO_PAD.encode(self.0.expose())))
    }
}

impl<'de> Deserialize<'de> for Base64Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Zeroizing::new(String::deserialize(deserializer)?);
        decode_any_base64(&text).map(Self).ok_or_else(|| de::Error::custom("not base64"))
    }
}

/// Decodes base64 in either alphabet, with or without padding.
pub(super) fn decode_any_base64(text: &str) -> Option<SecretBytes> {
    let alphabet = if text.contains(['+', '/']) { &BASE64_STANDARD_NO_PAD } else { &BASE64_URL_SAFE_NO_PAD };
    alphabet.decode(text.trim_end_matches('=').as_bytes()).ok().map(Into::into)
}

/// Turns an HMAC secret into the text that an app reads, and back.
pub trait SecretCodec {
    fn encode(self, secret: &SecretBytes) -> SecretBytes;

    /// The secret in an entry. One that the app decodes may have been saved as UTF-16 or with a byte-order mark. Plain
    /// text is never changed, because the app's tokens were signed with these very bytes.
    fn decode_entry(self, bytes: &[u8]) -> Result<SecretBytes, KeyError>;

    /// The secret that `text` stands for. As in most decoders, white space and padding do not matter.
    fn decode(self, text: &[u8]) -> Result<SecretBytes, KeyError>;
}

impl SecretCodec for HmacEncoding {
    fn encode(self, secret: &SecretBytes) -> SecretBytes {
        match self {
            Self::Text => secret.clone(),
            Self::Base64 => BASE64_STANDARD.encode(secret.expose()).into(),
            Self::Base64Url => BASE64_URL_SAFE_NO_PAD.encode(secret.expose()).into(),
            Self::Hex => HEXLOWER.encode(secret.expose()).into(),
        }
    }

    fn decode_entry(self, bytes: &[u8]) -> Result<SecretBytes, KeyError> {
        match self {
            Self::Text => Ok(bytes.into()),
            _ => self.decode(Zeroizing::new(decode_text(bytes).into_owned()).as_bytes()),
        }
    }

    fn decode(self, text: &[u8]) -> Result<SecretBytes, KeyError> {
        let mut digits: Vec<u8> = text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
        while digits.pop_if(|byte| *byte == b'=').is_some() {}
        let digits = SecretBytes::from(digits);
        let secret = match self {
            Self::Text => Some(text.to_vec()),
            Self::Base64 => BASE64_STANDARD_NO_PAD.decode(digits.expose()).ok(),
            Self::Base64Url => BASE64_URL_SAFE_NO_PAD.decode(digits.expose()).ok(),
            Self::Hex => HEXLOWER_PERMISSIVE.decode(digits.expose()).ok(),
        };
        secret.map(Into::into).ok_or_else(|| {
            KeyError(format!("it is not valid {self:?}; set spec.hmacEncoding to the way in which the app decodes it"))
        })
    }
}

impl Material {
    /// A generated key, made ready to be written in `encoding`.
    ///
    /// A generated HMAC key is base64url text, so that an app can use it as it is. For an app that decodes its secret, the
    /// key is the random bytes behind that text.
    pub fn generated_for(&self, encoding: HmacEncoding) -> Self {
        match self {
            Self::Hmac(text) if encoding != HmacEncoding::Text => {
                HmacEncoding::Base64Url.decode(text.expose()).map_or_else(|_| self.clone(), Self::Hmac)
            }
            _ => self.clone(),
        }
    }

    /// A secret of the first `length` random bytes of these generated HMAC keys, for an app that decodes its secret.
    pub fn secret_from<'a>(generated: impl Iterator<Item = &'a Self>, length: usize) -> Self {
        let mut secret = Vec::with_capacity(length);
        for key in generated {
            if let Self::Hmac(bytes) = key.generated_for(HmacEncoding::Base64Url) {
                secret.extend(bytes.expose().iter().take(length - secret.len()));
            }
        }
        Self::Hmac(secret.into())
    }
}
