//! Signs RS256 tokens with any claims. The token library would not do, because it never signs for longer than `ttl`.

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::imports::{der, merged};
use crate::{Entries, steps::parse, text};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

/// A copy of a policy's Current key, under the kid that it had when the copy was made.
#[derive(Clone)]
pub struct SigningKey {
    pub kid: String,
    /// The JWK's `n`. It tells keys apart, whereas one key can have several kids.
    pub modulus: String,
    /// The policy's `ttl`, in seconds.
    pub ttl: u64,
    pair: Rc<RsaKeyPair>,
}

impl SigningKey {
    pub fn from_secret(entries: &Entries) -> Self {
        let (kid, modulus) = (entries["current.kid"].clone(), text(&parse(&entries["current.jwk"])["n"]));
        let pair = RsaKeyPair::from_pkcs8(&der(&entries["current.key"])).unwrap();
        Self { kid, modulus, ttl: entries["ttl"].parse().unwrap(), pair: pair.into() }
    }

    /// No two tokens are alike, so a verifier cannot answer from a cache of tokens, such as kube-apiserver has.
    pub fn sign(&self, claims: &Value, issued_at: u64, expires_at: u64) -> String {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed).to_string();
        let claims = merged(claims.clone(), json!({"jti": serial, "iat": issued_at, "exp": expires_at}));

        let header = json!({"alg": "RS256", "kid": self.kid, "typ": "JWT"});
        let message = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.pair.public_modulus_len()];
        self.pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature).unwrap();
        format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
    }
}

pub fn unix_now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}
