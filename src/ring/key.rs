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
    /// The `propagationDelay` that its last signers ran under, if that has since been lowered. Otherwise it is zero.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub longest_delay: u32,
    /// When its retention was first held since it last signed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held_since: Option<UnixTime>,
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

fn is_zero(seconds: &u32) -> bool {
    *seconds == 0
}

impl Key {
    pub fn new(kid: String, algorithm: Algorithm, material: Material, serial: u64, now: UnixTime) -> Self {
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
            longest_delay: 0,
            held_since: None,
            retirement: None,
            expired_at: None,
            revoked_at: None,
        }
    }

    pub fn kind(&self) -> KeyKind {
        KeyKind { algorithm: self.algorithm, bits: self.material.rsa_bits() }
    }

    /// When `spec.maxHold` ends a hold on the key, if that is set.
    pub fn hold_limit(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.held_since.or(self.retirement.map(Retirement::time))? + settings.max_hold?)
    }

    /// When the key stopped signing. For a held key this is in the future, so that its deadline is too.
    pub fn retired_at(&self, settings: &Settings) -> Option<UnixTime> {
        let retirement = self.retirement?;
        if !retirement.is_held() {
            return Some(retirement.time());
        }
        Some((retirement.time() + settings.max_retention).min(self.hold_limit(settings).unwrap_or(UnixTime::MAX)))
    }

    /// When even the slowest consumer has stopped signing with the key.
    pub fn last_signs_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.retired_at(settings)? + settings.propagation_delay.max(self.longest_delay))
    }

    /// When the last token that the key can have signed has expired, according to the present settings.
    pub fn expires_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.last_signs_at(settings)? + settings.retention.max(self.longest_ttl))
    }

    /// When even the slowest consumer accepts the key, so that it is safe to sign with.
    pub fn propagated_at(&self, settings: &Settings) -> Option<UnixTime> {
        let delivered_at = self.delivered_at?;
        let under_old_delay = settings.before_lowering.map(|old| (delivered_at + old.propagation_delay).min(old.until));
        (delivered_at + settings.propagation_delay).max(under_old_delay.unwrap_or(delivered_at)).into()
    }
}
