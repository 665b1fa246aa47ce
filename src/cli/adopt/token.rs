//! The tokens that an app has issued, which show what signs them and how long they live.

use std::{sync::LazyLock, time::SystemTime};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywheel_api::{Algorithm, names::IMPORTED_KID_PREFIX};
use keywheel_keys::{Jwk, Material, decode_text};
use keywheel_token::{Checks, KeySet, VerifyError};
use regex_lite::Regex;
use serde_json::{Map, Value, json};

/// A signed JWT. It is a credential, so nothing prints it.
pub struct Token {
    text: String,
    /// Absent if keywheel has no algorithm of that name.
    pub algorithm: Option<Algorithm>,
    pub kid: Option<String>,
    /// Its `iat`, or else its `nbf`.
    pub issued_at: Option<i64>,
    pub expires_at: Option<i64>,
}

impl Token {
    /// Every token in `bytes`, whatever is around it: a header's name, quotes, JSON or a file of settings.
    pub fn find_all(bytes: &[u8]) -> Vec<Self> {
        // The header and the claims are JSON objects, and this is how those begin in base64.
        static JWT: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r"e[wy][\w-]+\.e[wy3][\w-]+\.[\w-]+").expect("the pattern is a constant"));
        JWT.find_iter(&decode_text(bytes)).filter_map(|found| Self::parse(found.as_str())).collect()
    }

    fn parse(text: &str) -> Option<Self> {
        let object = |part| serde_json::from_slice::<Map<_, _>>(&URL_SAFE_NO_PAD.decode(part).ok()?).ok();
        let mut parts = text.split('.');
        let (header, claims) = (object(parts.next()?)?, object(parts.next()?)?);
        let time = |name: &str| Some(claims.get(name)?.as_f64()?.ceil() as i64);
        Some(Self {
            text: text.into(),
            algorithm: Jwk::algorithm_named(header.get("alg")?.as_str()?),
            // Apps that number their keys write the kid as a JSON number.
            kid: header.get("kid").and_then(|kid| match kid {
                Value::String(kid) => Some(kid.clone()),
                Value::Number(kid) => Some(kid.to_string()),
                _ => None,
            }),
            issued_at: time("iat").or_else(|| time("nbf")),
            expires_at: time("exp"),
        })
    }

    /// Whether its signature is right for `key`. It may have expired.
    pub fn is_signed_by(&self, key: &Material) -> bool {
        use VerifyError::{BadSignature, Malformed, TooLarge, UnknownKey, WrongAlgorithm};
        let Some(algorithm) = self.algorithm.filter(|algorithm| algorithm.family() == key.family()) else {
            return false;
        };
        // The library tries a key with such a kid on a token with any kid.
        let jwks = json!({"keys": [Jwk::verifying(key).named(IMPORTED_KID_PREFIX, algorithm)]}).to_string();
        let Ok(keys) = KeySet::from_entries(|name| (name == "jwks.json").then_some(jwks.as_bytes())) else {
            return false;
        };
        let verdict = keys.verify::<Value>(&self.text, &Checks::default(), SystemTime::now());
        !matches!(verdict, Err(TooLarge | Malformed(_) | UnknownKey { .. } | WrongAlgorithm | BadSignature))
    }
}
