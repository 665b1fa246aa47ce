//! The tokens that pods exchange. A token stands for the key that signed it, known by its kid or by its HMAC text.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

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

#[derive(Default)]
pub struct Traffic {
    /// When the last token of each signer and key expires.
    tokens: BTreeMap<(String, String), Instant>,
    /// Each signer and verifier between which a valid token was refused.
    pub refusals: BTreeSet<(String, String)>,
    /// How many tokens one pod has accepted from another.
    pub accepted: usize,
}

impl Traffic {
    /// Has each of `pods` sign a token, and verify every token that is still valid. They were looked at after `since`,
    /// and their tokens count from then, so a stalled test never makes a token outlive its `ttl`.
    pub fn exchange(&mut self, pods: &BTreeMap<String, Entries>, since: Instant, ttl: Duration) {
        for (signer, entries) in pods {
            self.tokens.extend(signing_key(entries).map(|key| ((signer.clone(), key), since + ttl)));
        }
        self.tokens.retain(|_, expiry| *expiry > Instant::now());
        for (verifier, keys) in pods.iter().filter_map(|(name, entries)| Some((name, accepted_keys(entries)?))) {
            for (signer, key) in self.tokens.keys().filter(|(signer, _)| signer != verifier) {
                match keys.contains(key) {
                    true => self.accepted += 1,
                    false => drop(self.refusals.insert((signer.clone(), verifier.clone()))),
                }
            }
        }
    }
}
