//! Generates, parses and encodes key material.
//!
//! [`Material`] holds a key as its JWK members. Secret members are [`SecretBytes`]; a [`PublicKey`] has none.

mod certificate;
mod der;
mod encoding;
mod generate;
pub mod import;
mod jwk;
mod keyfile;
mod kid;
mod salvage;
mod strength;
#[cfg(test)]
mod tests;
mod text;

use std::fmt;

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_STANDARD, Engine};
use keywheel_formats::Family;
use serde::{Deserialize, Serialize};
use zeroize::zeroize_bytes;

pub use encoding::{Base64Bytes, SecretCodec};
pub use generate::{GeneratedKey, HMAC_KEY_BYTES, KeyKind, MIN_NEW_SECRET_BYTES};
pub use jwk::{Jwk, Jwks};
#[cfg(feature = "fuzzing")]
pub use keyfile::invariants;
pub use keyfile::{Extras, KeyFile, Shape, ShownKey};
pub use salvage::Salvage;
pub use text::{decode_text, decode_text_checked};

/// Secret bytes: wiped on drop, absent from `Debug`, and readable only through [`SecretBytes::expose`].
#[derive(Clone, Default, PartialEq, Eq)]
pub struct SecretBytes(Vec<u8>);

/// `Zeroizing` would do the same, but one byte at a time.
impl Drop for SecretBytes {
    fn drop(&mut self) {
        self.0.resize(self.0.capacity(), 0);
        zeroize_bytes(&mut self.0);
    }
}

impl SecretBytes {
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl<T: Into<Vec<u8>>> From<T> for SecretBytes {
    fn from(bytes: T) -> Self {
        Self(bytes.into())
    }
}

impl fmt::Debug for SecretBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

/// Why some bytes are not a usable key. It never quotes them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(String);

impl From<&str> for KeyError {
    fn from(message: &str) -> Self {
        Self(message.to_owned())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Jwk", into = "Jwk")]
pub enum Material {
    Hmac(SecretBytes),
    /// An asymmetric key. Without its private half, it can only verify.
    Pair(PublicKey, Option<PrivateKey>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    Rsa { n: Vec<u8>, e: Vec<u8> },
    Ec { curve: Curve, x: Vec<u8>, y: Vec<u8> },
    Ed25519 { x: Vec<u8> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrivateKey {
    d: SecretBytes,
    /// The Chinese remainder parameters of an RSA key: p, q, dp, dq and qi. Other keys have none.
    crt: Option<Box<[SecretBytes; 5]>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
}

impl Curve {
    /// The bytes in a coordinate or a private scalar, leading zeros included.
    fn width(self) -> usize {
        match self {
            Self::P256 => 32,
            Self::P384 => 48,
        }
    }
}

impl Material {
    /// Reads a public key that is SPKI in PEM, or the 32 bytes of an Ed25519 key in base64.
    pub fn from_public_text(text: &str) -> Result<Self, KeyError> {
        let material = match pem::parse(text) {
            Ok(block) => der::from_spki(block.contents())?,
            Err(_) => {
                let x = BASE64_STANDARD.decode(text.as_bytes()).map_err(der::invalid_key)?;
                Self::Pair(PublicKey::Ed25519 { x }, None)
            }
        };
        material.check().map(|()| material)
    }

    /// Checks that a key from outside is sound, and that its halves belong together.
    pub fn check(&self) -> Result<(), KeyError> {
        let Self::Pair(public, private) = self else { return Ok(()) };
        der::spki(public)?;
        let Some(private) = private else { return Ok(()) };
        let pkcs8 = der::pkcs8(public, private)?;
        if private.crt.is_some() {
            aws_lc_rs::rsa::KeyPair::from_pkcs8(pkcs8.expose()).map_err(der::invalid_key)?;
        }
        Ok(())
    }

    pub fn family(&self) -> Family {
        match self.public() {
            None => Family::Hmac,
            Some(PublicKey::Rsa { .. }) => Family::Rsa,
            Some(PublicKey::Ec { curve: Curve::P256, .. }) => Family::P256,
            Some(PublicKey::Ec { curve: Curve::P384, .. }) => Family::P384,
            Some(PublicKey::Ed25519 { .. }) => Family::Ed25519,
        }
    }

    pub fn public(&self) -> Option<&PublicKey> {
        match self {
            Self::Hmac(_) => None,
            Self::Pair(public, _) => Some(public),
        }
    }

    pub fn can_sign(&self) -> bool {
        !matches!(self, Self::Pair(_, None))
    }

    pub fn rsa_bits(&self) -> Option<u32> {
        let PublicKey::Rsa { n, .. } = self.public()? else { return None };
        Some(u32::try_from(n.len()).ok()?.saturating_mul(8) - n.first()?.leading_zeros())
    }

    /// The key as apps take it to sign: HMAC text, or PKCS#8 PEM.
    pub fn signing_text(&self) -> Result<SecretBytes, KeyError> {
        match self {
            Self::Hmac(secret) => Ok(secret.clone()),
            Self::Pair(public, Some(private)) => {
                Ok(der::to_pem("PRIVATE KEY", der::pkcs8(public, private)?.expose()).into())
            }
            Self::Pair(_, None) => Err("it has no private half".into()),
        }
    }

    /// The key as apps take it to verify: HMAC text, or SPKI PEM.
    pub fn verifying_text(&self) -> Result<SecretBytes, KeyError> {
        match self {
            Self::Hmac(secret) => Ok(secret.clone()),
            Self::Pair(public, _) => Ok(der::to_pem("PUBLIC KEY", der::spki(public)?.as_ref()).into()),
        }
    }

    /// The key in the PEM that is particular to its family: PKCS#1 for RSA, and SEC1 for EC. Without `private`, it is the
    /// public half, which for EC is SPKI because SEC1 has no PEM for a public key.
    pub fn traditional_text(&self, private: bool) -> Result<SecretBytes, KeyError> {
        let Self::Pair(public, half) = self else { return Err("an HMAC key has no PEM".into()) };
        match (der::traditional(public, if private { half.as_ref() } else { None })?, public) {
            (Some((label, der)), _) => Ok(der::to_pem(label, der.expose()).into()),
            (None, PublicKey::Ed25519 { .. }) => Err("an Ed25519 key has only PKCS#8".into()),
            (None, _) => self.verifying_text(),
        }
    }

    /// A one-way name for the key, the same whatever its encoding and whether or not it has its private half.
    /// Imported kids are made from it, so it must never change.
    pub fn fingerprint(&self) -> String {
        let parts: [&[u8]; 3] = match self {
            Self::Hmac(secret) => [b"oct", secret.expose(), b""],
            Self::Pair(PublicKey::Rsa { n, e }, _) => [b"RSA", n, e],
            Self::Pair(PublicKey::Ec { x, y, .. }, _) => [b"EC", x, y],
            Self::Pair(PublicKey::Ed25519 { x }, _) => [b"OKP", x, b""],
        };
        digest(parts)
    }
}

/// The first 80 bits of a SHA-256 over `parts`, in hex. Rings store these, so it must never change.
pub fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut hash = Context::new(&SHA256);
    hash.update(b"keywheel");
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    data_encoding::HEXLOWER.encode(&hash.finish().as_ref()[..10])
}
