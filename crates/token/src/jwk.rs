//! Turns one JWK into a key that verifies or a key that signs.

use std::borrow::Cow;
use std::sync::Arc;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, RsaEncoding};
use aws_lc_rs::{hmac, rsa};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use zeroize::Zeroizing;

/// The shortest HMAC key that keywheel imports.
const MIN_HMAC_LEN: usize = 16;

/// A parsed JWK. Its members borrow from the entry's bytes, so that key material is not copied to memory that is never
/// wiped.
#[derive(Deserialize)]
pub(super) struct ParsedJwk<'a> {
    pub kid: Cow<'a, str>,
    pub alg: Algorithm,
    kty: &'a str,
    #[serde(rename = "use")]
    purpose: Option<&'a str>,
    crv: Option<&'a str>,
    k: Option<&'a str>,
    n: Option<&'a str>,
    e: Option<&'a str>,
    x: Option<&'a str>,
    y: Option<&'a str>,
    d: Option<&'a str>,
    p: Option<&'a str>,
    q: Option<&'a str>,
    dp: Option<&'a str>,
    dq: Option<&'a str>,
    qi: Option<&'a str>,
}

enum Scheme {
    Hmac(hmac::Algorithm),
    Rsa(&'static dyn RsaEncoding),
    Ecdsa(&'static EcdsaSigningAlgorithm),
    Ed25519,
}

impl ParsedJwk<'_> {
    /// The signature scheme, or `None` if the key is not for signatures or its type does not fit its algorithm. That
    /// check keeps a public key from being used as an HMAC secret.
    fn scheme(&self) -> Option<Scheme> {
        if self.purpose.is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        Some(match (self.alg, self.kty, self.crv) {
            (Algorithm::HS256, "oct", _) => Scheme::Hmac(hmac::HMAC_SHA256),
            (Algorithm::HS384, "oct", _) => Scheme::Hmac(hmac::HMAC_SHA384),
            (Algorithm::HS512, "oct", _) => Scheme::Hmac(hmac::HMAC_SHA512),
            (Algorithm::RS256, "RSA", _) => Scheme::Rsa(&signature::RSA_PKCS1_SHA256),
            (Algorithm::RS384, "RSA", _) => Scheme::Rsa(&signature::RSA_PKCS1_SHA384),
            (Algorithm::RS512, "RSA", _) => Scheme::Rsa(&signature::RSA_PKCS1_SHA512),
            (Algorithm::PS256, "RSA", _) => Scheme::Rsa(&signature::RSA_PSS_SHA256),
            (Algorithm::PS384, "RSA", _) => Scheme::Rsa(&signature::RSA_PSS_SHA384),
            (Algorithm::PS512, "RSA", _) => Scheme::Rsa(&signature::RSA_PSS_SHA512),
            (Algorithm::ES256, "EC", Some("P-256")) => Scheme::Ecdsa(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            (Algorithm::ES384, "EC", Some("P-384")) => Scheme::Ecdsa(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            (Algorithm::EdDSA, "OKP", Some("Ed25519")) => Scheme::Ed25519,
            _ => return None,
        })
    }

    pub fn verifying_key(&self) -> Option<VerifyingKey> {
        let key = match self.scheme()? {
            Scheme::Hmac(_) => DecodingKey::from_secret(&decode(self.k).filter(|k| k.len() >= MIN_HMAC_LEN)?),
            Scheme::Rsa(_) => DecodingKey::from_rsa_components(self.n?, self.e?),
            Scheme::Ecdsa(_) => DecodingKey::from_ec_components(self.x?, self.y?),
            Scheme::Ed25519 => DecodingKey::from_ed_components(self.x?),
        };
        Some(VerifyingKey { kid: self.kid.as_ref().into(), algorithm: self.alg, key: key.ok()? })
    }

    /// Builds the signing key directly with aws-lc-rs, jsonwebtoken's back end, because jsonwebtoken cannot read a
    /// private JWK.
    pub fn signing_key(&self) -> Option<SigningKey> {
        Some(match self.scheme()? {
            Scheme::Hmac(digest) => SigningKey::Hmac(Box::new(hmac::Key::new(digest, &decode(self.k)?))),
            Scheme::Rsa(padding) => {
                let components = rsa::KeyPairComponents {
                    public_key: rsa::PublicKeyComponents { n: decode(self.n)?, e: decode(self.e)? },
                    d: decode(self.d)?,
                    p: decode(self.p)?,
                    q: decode(self.q)?,
                    dP: decode(self.dp)?,
                    dQ: decode(self.dq)?,
                    qInv: decode(self.qi)?,
                };
                SigningKey::Rsa(rsa::KeyPair::from_components(&components).ok()?, padding)
            }
            Scheme::Ecdsa(curve) => {
                const UNCOMPRESSED: &[u8] = &[4];
                let point = [UNCOMPRESSED, &decode(self.x)?, &decode(self.y)?].concat();
                SigningKey::Ecdsa(EcdsaKeyPair::from_private_key_and_public_key(curve, &decode(self.d)?, &point).ok()?)
            }
            Scheme::Ed25519 => {
                SigningKey::Ed25519(Ed25519KeyPair::from_seed_and_public_key(&decode(self.d)?, &decode(self.x)?).ok()?)
            }
        })
    }
}

fn decode(member: Option<&str>) -> Option<Zeroizing<Vec<u8>>> {
    URL_SAFE_NO_PAD.decode(member?).ok().map(Zeroizing::new)
}

pub(super) struct VerifyingKey {
    pub kid: Arc<str>,
    pub algorithm: Algorithm,
    key: DecodingKey,
}

impl VerifyingKey {
    pub fn verifies(&self, message: &[u8], signature: &Vec<u8>) -> bool {
        // The provider is named because the process-wide default panics in an app that also enables `rust_crypto`.
        (DEFAULT_PROVIDER.verifier_factory)(&self.algorithm, &self.key)
            .is_ok_and(|verifier| verifier.verify(message, signature).is_ok())
    }
}

pub(super) enum SigningKey {
    Hmac(Box<hmac::Key>),
    Rsa(rsa::KeyPair, &'static dyn RsaEncoding),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl SigningKey {
    pub fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        Some(match self {
            Self::Hmac(key) => hmac::sign(key, message).as_ref().to_vec(),
            Self::Rsa(key, padding) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(*padding, &SystemRandom::new(), message, &mut signature).ok()?;
                signature
            }
            Self::Ecdsa(key) => key.sign(&SystemRandom::new(), message).ok()?.as_ref().to_vec(),
            Self::Ed25519(key) => key.try_sign(message).ok()?.as_ref().to_vec(),
        })
    }
}
