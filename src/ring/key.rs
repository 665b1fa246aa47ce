//! One key, and the clocks that run on it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Retirement, Settings, UnixTime};
use crate::{
    api::Algorithm,
    jose::{KeyKind, Material},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Key {
    pub kid: String,
    pub algorithm: Algorithm,
    #[serde(rename = "jwk")]
    pub material: Arc<Material>,
    /// Its place in the order in which keys entered the ring.
    pub serial: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub imported: bool,
    pub created_at: UnixTime,
    /// Since when every output has had the key. It is absent until that is known, and is cleared if an output is found
    /// without the key.
    #[serde(rename = "publishedAt", default, skip_serializing_if = "Option::is_none")]
    pub delivered_at: Option<UnixTime>,
    /// When it last began to sign.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub activated_at: Option<UnixTime>,
    /// The longest `ttl` in force while it signed.
    #[serde(default)]
    pub longest_ttl: u32,
    /// Only Retired and Expired keys have this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retirement: Option<Retirement>,
    /// The deadline that an Expired key had when it expired.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expired_at: Option<UnixTime>,
    /// When a revocation takes effect. The key is accepted until then at the latest, and is never promoted again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<UnixTime>,
}

impl Key {
    pub(super) fn new(kid: String, algorithm: Algorithm, material: Material, serial: u64, now: UnixTime) -> Self {
        Self {
            kid,
            algorithm,
            material: Arc::new(material),
            serial,
            imported: false,
            created_at: now,
            delivered_at: None,
            activated_at: None,
            longest_ttl: 0,
            retirement: None,
            expired_at: None,
            revoked_at: None,
        }
    }

    pub fn kind(&self) -> KeyKind {
        KeyKind { algorithm: self.algorithm, bits: self.material.rsa_bits() }
    }

    /// When the key stopped signing. A hold counts for at most `maxRetention`, so that a broken output cannot keep
    /// a key alive for ever.
    pub fn retired_at(&self, settings: &Settings) -> Option<UnixTime> {
        self.retirement
            .map(|retirement| retirement.time() + if retirement.is_held() { settings.max_retention } else { 0 })
    }

    /// When the last token that the key can have signed has expired, according to the present settings.
    pub fn expires_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.retired_at(settings)? + settings.propagation_delay + settings.retention.max(self.longest_ttl))
    }

    /// When even the slowest consumer accepts the key, so that it is safe to sign with.
    pub fn propagated_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.delivered_at? + settings.propagation_delay)
    }
}
