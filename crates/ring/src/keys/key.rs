//! One key, and the clocks that run on it.

use std::sync::Arc;

use fieldwork::Fieldwork;
use keywheel_api::{Algorithm, HmacEncoding, KeyStore};
use keywheel_keys::{KeyError, KeyKind, Material, SecretBytes, SecretCodec};
use serde::{Deserialize, Serialize};

use crate::{Retirement, Settings, UnixTime, storage::format::is_default};

/// A key under one kid. A key that has been renamed has one of these for each kid, all with the same serial.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Fieldwork)]
#[serde(rename_all = "camelCase")]
#[fieldwork(get)]
pub struct Key {
    pub(crate) kid: String,
    #[field(copy)]
    pub(crate) algorithm: Algorithm,
    #[serde(rename = "jwk")]
    pub(crate) material: Arc<Material>,
    /// The name of the Transit key that has its private half. `material` is then the public half alone.
    pub(crate) transit: Option<String>,
    /// How apps are given an HMAC key as text.
    #[serde(default, skip_serializing_if = "is_default")]
    #[field(copy)]
    pub(crate) encoding: HmacEncoding,
    /// In PEM. It is made when a template first asks for it, and is stored because making it again would give another.
    pub(crate) certificate: Option<Arc<str>>,
    /// Its place in the order in which keys entered the ring.
    pub(crate) serial: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) imported: bool,
    #[field(copy)]
    pub(crate) created_at: UnixTime,
    /// Since when every output has had the key. It is absent until that is known, and is cleared if an output is found
    /// without the key.
    #[serde(rename = "publishedAt")]
    #[field(copy)]
    pub(crate) delivered_at: Option<UnixTime>,
    /// When it last began to sign.
    #[field(copy)]
    pub(crate) activated_at: Option<UnixTime>,
    /// The longest `ttl` in force while it signed.
    #[serde(default)]
    pub(crate) longest_ttl: u32,
    /// The `propagationDelay` that its last signers ran under, if that has since been lowered. Otherwise it is zero.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) longest_delay: u32,
    /// When its retention was first held since it last signed.
    pub(crate) held_since: Option<UnixTime>,
    /// Only Retired and Expired keys have this.
    #[field(copy)]
    pub(crate) retirement: Option<Retirement>,
    /// The opening of the window that a Retired key's expiry waits for, after its retention has ended.
    #[field(copy)]
    pub(crate) waits_until: Option<UnixTime>,
    /// The deadline that an Expired key had when it expired.
    pub(crate) expired_at: Option<UnixTime>,
    /// When a revocation takes effect. The key is accepted until then at the latest, and is never promoted again.
    #[field(copy)]
    pub(crate) revoked_at: Option<UnixTime>,
}

impl Key {
    pub fn new(kid: String, algorithm: Algorithm, material: Material, serial: u64, now: UnixTime) -> Self {
        Self {
            kid,
            algorithm,
            material: Arc::new(material),
            encoding: HmacEncoding::Text,
            transit: None,
            certificate: None,
            serial,
            imported: false,
            created_at: now,
            delivered_at: None,
            activated_at: None,
            longest_ttl: 0,
            longest_delay: 0,
            held_since: None,
            retirement: None,
            waits_until: None,
            expired_at: None,
            revoked_at: None,
        }
    }

    /// The key with `encoding` as the form of its text, if it is an HMAC key.
    pub fn encoded(self, encoding: HmacEncoding) -> Self {
        Self { encoding: if self.algorithm.is_hmac() { encoding } else { HmacEncoding::Text }, ..self }
    }

    /// The key as apps take it to sign: HMAC text, or PKCS#8 PEM.
    pub fn signing_text(&self) -> Result<SecretBytes, KeyError> {
        self.material.signing_text().map(|text| self.encoding.encode(&text))
    }

    /// The key as apps take it to verify: HMAC text, or SPKI PEM.
    pub fn verifying_text(&self) -> Result<SecretBytes, KeyError> {
        self.material.verifying_text().map(|text| self.encoding.encode(&text))
    }

    pub fn kind(&self) -> KeyKind {
        let store = if self.transit.is_some() { KeyStore::Transit } else { KeyStore::Secret };
        KeyKind { store, ..KeyKind::new(self.algorithm, self.material.rsa_bits()) }
    }

    /// Whether it has a private half, here or in Transit.
    pub fn can_sign(&self) -> bool {
        self.transit.is_some() || self.material.can_sign()
    }

    /// Takes the private half from `other`, which is the same key, if this has none.
    pub(crate) fn complete_from(&mut self, other: &Self) {
        if !self.can_sign() {
            (self.material, self.transit) = (other.material.clone(), other.transit.clone());
        }
    }

    /// When `spec.maxHold` ends a hold on the key, if that is set.
    pub fn hold_limit(&self, settings: &Settings) -> Option<UnixTime> {
        if self.retirement.is_some_and(Retirement::is_awaiting_resume) {
            return None;
        }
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
    pub(crate) fn retention_ends_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.last_signs_at(settings)? + settings.retention.max(self.longest_ttl))
    }

    /// When the key expires: at the end of its retention, or in the window that it waits for.
    pub fn expires_at(&self, settings: &Settings) -> Option<UnixTime> {
        Some(self.retention_ends_at(settings)?).max(self.waits_until)
    }

    /// Whether its deadline is final, and has come by `now`.
    pub(crate) fn has_expired_by(&self, now: UnixTime, settings: &Settings) -> bool {
        self.retirement.is_some_and(Retirement::is_confirmed) && self.expires_at(settings) <= Some(now)
    }

    /// When even the slowest consumer accepts the key, so that it is safe to sign with.
    pub fn propagated_at(&self, settings: &Settings) -> Option<UnixTime> {
        let delivered_at = self.delivered_at?;
        let under_old_delay = settings.before_lowering.map(|old| (delivered_at + old.propagation_delay).min(old.until));
        (delivered_at + settings.propagation_delay).max(under_old_delay.unwrap_or(delivered_at)).into()
    }
}
