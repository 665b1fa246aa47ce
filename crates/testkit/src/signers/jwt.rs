//! The other end of a program's tokens: an issuer for those that only verify, and a verifier for those that sign.

use jsonwebtoken::{DecodingKey, Validation};
use serde_json::{Value, json};

use crate::imports::{merged, token_with};
use crate::{Entries, items, steps::now};

/// Signs with a Secret's Current ES256 key. Unless `claims` has an `exp`, the token outlives the test, so that only the
/// removal of its key can get it refused.
pub fn sign(secret: &Entries, claims: Value) -> String {
    let claims = merged(json!({"iat": now(), "nbf": now(), "exp": now() + 3600}), claims);
    token_with(&secret["current.key"], "ES256", json!({"typ": "JWT", "kid": secret["current.kid"]}), claims)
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
