//! One key, and the clocks that run on it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Settings, UnixTime};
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
    /// Since when every output has carried it. Absent until that is known, and again if an output is found without it.
    #[serde(rename = "publishedAt", default, skip_serializing_if = "Option::is_none")]
    pub delivered_at: Option<UnixTime>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub activated_at: Option<UnixTime>,
    /// The longest `ttl` in force while it signed.
    #[serde(default)]
    pub longest_ttl: u32,
    /// On Retired and Expired keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retirement: Option<Retirement>,
    /// On Expired keys: the deadline that it expired under.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expired_at: Option<UnixTime>,
    /// It is accepted until then at the latest, and never again begins to sign.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<UnixTime>,
}

/// When a key stopped signing. That is when its replacement was delivered, which is not known when it is decided.
///
/// So the decision stores a forecast, and the next plan confirms or moves it. A forecast that holds leaves the outputs
/// as they are, which saves writing each of them twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retirement {
    /// The delivery, or when `held`, the start of the hold.
    pub at: UnixTime,
    /// An output or a rollout is yet to follow.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub held: bool,
    /// No delivery has been tried yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forecast: bool,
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

    /// A hold counts for at most `maxRetention`, so a broken output cannot keep a key alive for ever.
    pub fn retired_at(&self, settings: &Settings) -> Option<UnixTime> {
        self.retirement.map(|retirement| retirement.at + if retirement.held { settings.max_retention } else { 0 })
    }

    /// When the last token that it can have signed is gone. It follows the present terms.
    pub fn expires_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.retired_at(settings)? + settings.propagation_delay + settings.retention.max(self.longest_ttl))
    }

    /// When even the slowest consumer accepts it.
    pub fn propagated_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.delivered_at? + settings.propagation_delay)
    }
}
