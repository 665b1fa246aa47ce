//! The other end of a program's tokens: an issuer for those that only verify, and a verifier for those that sign.

use crate::{Entries, items};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{DecodingKey, Validation};
use serde_json::{Value, json};

/// Signs with a Secret's Current ES256 key. Unless `claims` has an `exp`, the token outlives the test, so that only the
/// removal of its key can get it refused.
pub fn sign(secret: &Entries, mut claims: Value) -> String {
    let now = jiff::Timestamp::now().as_second();
    for (claim, time) in [("iat", now), ("nbf", now), ("exp", now + 3600)] {
        claims.as_object_mut().unwrap().entry(claim).or_insert(time.into());
    }
    let header = json!({"typ": "JWT", "alg": "ES256", "kid": secret["current.kid"]});
    let message = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let der = pem::parse(&secret["current.key"]).unwrap();
    let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, der.contents()).unwrap();
    let signature = key.sign(&SystemRandom::new(), message.as_bytes()).unwrap();
    format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

/// The kid in a signed JWT's header. A session cookie has none.
pub fn kid(token: &str) -> Option<String> {
    jsonwebtoken::decode_header(token).ok()?.kid
}

/// Whether the `jsonwebtoken` crate accepts a token, given the key of `jwks` that has the token's kid.
pub fn verifies(token: &str, jwks: &Value) -> bool {
    let kid = kid(token).unwrap();
    let Some(jwk) = items(&jwks["keys"]).iter().find(|jwk| jwk["kid"] == kid) else { return false };
    let key = DecodingKey::from_jwk(&serde_json::from_value(jwk.clone()).unwrap()).unwrap();
    let mut validation = Validation::new(jwk["alg"].as_str().unwrap().parse().unwrap());
    validation.validate_aud = false;
    jsonwebtoken::decode::<Value>(token, &key, &validation).is_ok()
}
