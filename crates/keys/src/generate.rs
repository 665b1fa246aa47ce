//! Generates new keys, with randomness from the operating system.

use std::fmt;

use aws_lc_rs::{
    encoding::{AsDer, Pkcs8V1Der},
    rsa::{KeyPair, KeySize},
    signature::{EcdsaKeyPair, Ed25519KeyPair},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywheel_formats::{Algorithm, Family, KeyStore};
use rand::{TryRng, rngs::SysRng};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Curve, KeyError, Material, der};

const SUFFIX_LENGTH: usize = 12;
/// The random bytes in a generated HMAC key. One for HS512 has more.
pub const HMAC_KEY_BYTES: usize = 48;
const LONGEST_HMAC_KEY: usize = 64;
/// No new secret is shorter, however short the imported one that it follows.
pub const MIN_NEW_SECRET_BYTES: usize = 32;

/// What sort of key to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyKind {
    pub algorithm: Algorithm,
    /// The size of an RSA key. It is `None` for every other algorithm.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bits: Option<u32>,
    #[serde(default, skip_serializing_if = "KeyStore::is_secret")]
    pub store: KeyStore,
}

/// A new key that is not yet in any ring, with the random part of its kid.
#[derive(Clone, Debug)]
pub struct GeneratedKey {
    pub kind: KeyKind,
    pub material: Material,
    pub suffix: String,
    /// It only stands in for a key, in a dry run. Several may have the same material, so no kid is derived from it.
    pub is_sample: bool,
    /// The name of the Transit key that has its private half.
    pub transit: Option<String>,
}

impl GeneratedKey {
    /// The Transit key of this name. Only the public half of `material` is kept.
    pub fn in_transit(kind: KeyKind, material: &Material, name: String) -> Option<Self> {
        let fits = material.family() == kind.algorithm.family() && material.rsa_bits() == kind.bits;
        let material = Material::Pair(material.public().filter(|_| fits)?.clone(), None);
        let suffix = name.rsplit('_').next()?.chars().take(SUFFIX_LENGTH).collect();
        Some(Self { kind, material, suffix, is_sample: false, transit: Some(name) })
    }
}

impl KeyKind {
    /// A kind whose keys are kept in the ring.
    pub fn new(algorithm: Algorithm, bits: Option<u32>) -> Self {
        Self { algorithm, bits, store: KeyStore::Secret }
    }

    /// Whether [`KeyKind::generate`] takes long enough to need a thread of its own.
    pub fn is_slow(self) -> bool {
        self.algorithm.is_rsa()
    }

    pub fn generate(self) -> Result<GeneratedKey, KeyError> {
        // One call to the system gives the bytes for the kid's suffix and, apart from those, for an HMAC key.
        let mut random = Zeroizing::new(vec![0; SUFFIX_LENGTH + LONGEST_HMAC_KEY]);
        SysRng.try_fill_bytes(&mut random).map_err(failed)?;
        let (for_suffix, for_key) = random.split_at(SUFFIX_LENGTH);
        let material = match self.algorithm.family() {
            // The HMAC key is the base64url text itself, not the bytes that it encodes. An app that reads the key as a
            // string and one that reads the JWKS therefore use the same key.
            Family::Hmac => {
                let length = if self.algorithm == Algorithm::HS512 { LONGEST_HMAC_KEY } else { HMAC_KEY_BYTES };
                Material::Hmac(URL_SAFE_NO_PAD.encode(&for_key[..length]).into())
            }
            Family::Rsa => rsa(self.bits)?,
            Family::P256 => ec(Curve::P256)?,
            Family::P384 => ec(Curve::P384)?,
            Family::Ed25519 => der::from_ed25519(&Ed25519KeyPair::generate().map_err(failed)?)?,
        };
        // 32 divides 256, so each of the 12 characters carries 5 unbiased bits.
        let letters = b"0123456789abcdefghjkmnpqrstvwxyz";
        let suffix = for_suffix.iter().map(|byte| char::from(letters[usize::from(byte % 32)])).collect();
        Ok(GeneratedKey { kind: self, material, suffix, is_sample: false, transit: None })
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bits {
            Some(bits) => write!(f, "{} with {bits} bits", self.algorithm)?,
            None => self.algorithm.fmt(f)?,
        }
        f.write_str(if self.store.is_secret() { "" } else { " in Transit" })
    }
}

fn rsa(bits: Option<u32>) -> Result<Material, KeyError> {
    let size = match bits {
        Some(4096) => KeySize::Rsa4096,
        Some(3072) => KeySize::Rsa3072,
        _ => KeySize::Rsa2048,
    };
    let pkcs8: Pkcs8V1Der = KeyPair::generate(size).and_then(|pair| pair.as_der()).map_err(failed)?;
    der::from_pkcs8(pkcs8.as_ref())
}

fn ec(curve: Curve) -> Result<Material, KeyError> {
    der::from_ecdsa(curve, &EcdsaKeyPair::generate(der::ecdsa(curve)).map_err(failed)?)
}

fn failed(error: impl fmt::Display) -> KeyError {
    KeyError(format!("the system's random generator failed: {error}"))
}
