//! The control: rotation as it is usually done, with no operator.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::Api;

/// Signs with a new key at once, and keeps the previous one for verifying.
pub fn overwrite(ns: &Api, secret: &str, ttl: u64) {
    let material = BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>());
    let current = json!({"kty": "oct", "alg": "HS256", "kid": rand::random::<u64>().to_string(), "k": material});
    let previous = ns.secret(secret).map(|entries| serde_json::from_str::<Value>(&entries["current.jwk"]).unwrap());
    let keys: Vec<_> = [&current].into_iter().chain(&previous).collect();
    ns.apply(json!({
        "kind": "Secret", "metadata": {"name": secret},
        "stringData": {"current.jwk": current.to_string(), "jwks.json": json!({"keys": keys}).to_string(), "ttl": ttl.to_string()},
    }));
}
