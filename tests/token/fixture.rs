//! Keys, Secrets and tokens, made without the library under test.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::encoding::AsBigEndian;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey};
use keywheel::token::Keys;
use serde_json::{Value, json};
use testkit::volume::{Entries, Volume};

pub const TTL: u64 = 600;

pub struct Key {
    pub public: Value,
    pub private: Value,
    algorithm: Algorithm,
    signing: EncodingKey,
}

impl Key {
    pub fn hmac(kid: &str) -> Self {
        Self::hmac_of(kid, format!("a secret of a decent length, for {kid}").as_bytes())
    }

    pub fn hmac_of(kid: &str, secret: &[u8]) -> Self {
        let public = json!({"kty": "oct", "kid": kid, "alg": "HS256", "use": "sig", "k": b64(secret)});
        let signing = EncodingKey::from_secret(secret).unwrap();
        Self { private: public.clone(), public, algorithm: Algorithm::HS256, signing }
    }

    pub fn es256(kid: &str) -> Self {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
        let public = json!({"kty": "EC", "kid": kid, "alg": "ES256", "crv": "P-256", "x": b64(x), "y": b64(y)});
        let private = with(&public, "d", b64(pair.private_key().as_be_bytes().unwrap().as_ref()));
        let signing = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
        Self { public, private, algorithm: Algorithm::ES256, signing }
    }

    pub fn ed25519(kid: &str) -> Self {
        let pair = Ed25519KeyPair::generate().unwrap();
        let public = json!({"kty": "OKP", "kid": kid, "alg": "EdDSA", "crv": "Ed25519", "x": b64(pair.public_key())});
        let private = with(&public, "d", b64(pair.seed().unwrap().as_be_bytes().unwrap().as_ref()));
        let signing = EncodingKey::from_ed_der(pair.to_pkcs8v1().unwrap().as_ref());
        Self { public, private, algorithm: Algorithm::EdDSA, signing }
    }

    /// A good token that names this key.
    pub fn token(&self) -> String {
        self.token_with(&claims())
    }

    pub fn token_with(&self, claims: &Value) -> String {
        self.forge(&json!({"kid": self.public["kid"]}), claims)
    }

    /// Signs any header. It gets this key's `alg` unless it has one.
    pub fn forge(&self, header: &Value, claims: &Value) -> String {
        let header = with(header, "alg", header.get("alg").unwrap_or(&self.public["alg"]).clone());
        self.sign_text(&header.to_string(), &claims.to_string())
    }

    pub fn sign_text(&self, header: &str, claims: &str) -> String {
        let message = format!("{}.{}", b64(header), b64(claims));
        let signature = jsonwebtoken::crypto::sign(message.as_bytes(), &self.signing, self.algorithm).unwrap();
        format!("{message}.{signature}")
    }
}

pub fn b64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

pub fn claims() -> Value {
    json!({"sub": "user-1", "exp": now() + TTL})
}

pub fn with(object: &Value, name: &str, value: impl Into<Value>) -> Value {
    let mut object = object.clone();
    object[name] = value.into();
    object
}

/// What a verifier gets: `jwks.json` alone.
pub fn public(keys: &[&Key]) -> Entries {
    let jwks = json!({"keys": keys.iter().map(|key| &key.public).collect::<Vec<_>>()});
    BTreeMap::from([("jwks.json".into(), jwks.to_string().into())])
}

/// A whole Secret. The first key is Current.
pub fn secret(keys: &[&Key]) -> Entries {
    let mut entries = public(keys);
    entries.insert("current.jwk".into(), keys[0].private.to_string().into());
    entries.insert("current.kid".into(), keys[0].public["kid"].as_str().unwrap().into());
    entries.insert("ttl".into(), TTL.to_string().into());
    entries
}

pub fn edited(mut entries: Entries, name: &str, bytes: impl Into<Vec<u8>>) -> Entries {
    entries.insert(name.into(), bytes.into());
    entries
}

pub fn mount(entries: &Entries) -> (Volume, Keys) {
    let volume = Volume::new(entries);
    let keys = Keys::open(volume.path()).unwrap();
    (volume, keys)
}

/// Mounts a Secret with one HMAC key.
pub fn mount_hmac(kid: &str) -> (Key, Volume, Keys) {
    let key = Key::hmac(kid);
    let (volume, keys) = mount(&secret(&[&key]));
    (key, volume, keys)
}
