//! The text of an HMAC secret, for apps that decode it before they use it.

use data_encoding::{BASE64, BASE64_NOPAD, BASE64URL_NOPAD, HEXLOWER, HEXLOWER_PERMISSIVE};

use super::{KeyError, Material, SecretBytes};
use crate::api::HmacEncoding;

impl HmacEncoding {
    pub(crate) fn encode(self, secret: &SecretBytes) -> SecretBytes {
        match self {
            Self::Text => secret.clone(),
            Self::Base64 => BASE64.encode(secret.expose()).into(),
            Self::Base64Url => BASE64URL_NOPAD.encode(secret.expose()).into(),
            Self::Hex => HEXLOWER.encode(secret.expose()).into(),
        }
    }

    /// The secret that `text` stands for. As in most decoders, white space and padding do not matter.
    pub(crate) fn decode(self, text: &[u8]) -> Result<SecretBytes, KeyError> {
        let alphabet = match self {
            Self::Text => return Ok(text.into()),
            Self::Base64 => BASE64_NOPAD,
            Self::Base64Url => BASE64URL_NOPAD,
            Self::Hex => HEXLOWER_PERMISSIVE,
        };
        let mut digits: Vec<u8> = text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
        while digits.pop_if(|byte| *byte == b'=').is_some() {}
        alphabet.decode(SecretBytes::from(digits).expose()).map(Into::into).map_err(|_| {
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
}
