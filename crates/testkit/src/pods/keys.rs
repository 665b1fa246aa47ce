//! The keys that an app has, going by its entries. A key is known by its kid or by its HMAC text.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use crate::steps::*;

/// The key that an app with these entries signs with.
pub fn signing_key(entries: &Entries) -> Option<String> {
    let plain = ["JWT_SECRET", "current.kid", "current.key"].iter().find_map(|entry| entries.get(*entry).cloned());
    plain.or_else(|| Some(text(&parse(entries.get("current.jwk")?)["kid"])))
}

/// The keys that it accepts. An app with `JWT_SECRET` uses only its two variables. `None` means that it only signs.
pub fn accepted_keys(entries: &Entries) -> Option<BTreeSet<String>> {
    if let Some(key) = entries.get("JWT_SECRET") {
        return Some(entries.get("JWT_SECRET_PREVIOUS").into_iter().chain([key]).cloned().collect());
    }
    let jwks: Value = serde_json::from_str(entries.get("jwks.json")?).unwrap_or_default();
    let hmac_text = |key: &Value| String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(key["k"].as_str()?).ok()?).ok();
    Some(items(&jwks["keys"]).iter().flat_map(|key| hmac_text(key).into_iter().chain([text(&key["kid"])])).collect())
}
