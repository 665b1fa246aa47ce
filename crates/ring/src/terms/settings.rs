//! The numbers that govern keys, and what happens to a ring when an edit changes them.

use keywheel_api::{
    Duration, HmacEncoding, JwtSecretPolicySpec, KidFormat, PrivateKeys,
    reason::Reason,
    validate::{FieldError, check_family_change, messages},
};
use keywheel_keys::KeyKind;
use serde::{Deserialize, Serialize};

use crate::{
    AdoptedEntry, Key, Retirement, UnixTime,
    planning::{planner::Planner, requests::PendingRotation},
    storage::format::is_default,
};

/// The spec's numbers and formats, with durations in seconds.
#[serde_with::skip_serializing_none]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub kind: KeyKind,
    pub ttl: u32,
    pub retention: u32,
    pub max_retention: u32,
    pub(crate) cleanup_interval: u32,
    pub propagation_delay: u32,
    pub max_keys: usize,
    pub max_hold: Option<u32>,
    pub(crate) before_lowering: Option<OldSettings>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) kid_format: KidFormat,
    #[serde(default, skip_serializing_if = "is_default")]
    pub hmac_encoding: HmacEncoding,
    #[serde(default, skip_serializing_if = "is_default")]
    pub private_keys: PrivateKeys,
}

/// The `ttl` and `propagationDelay` from before an edit that lowered one of them.
///
/// Consumers learn of an edit no sooner than they learn of a key. So until the edit itself has propagated, some of them
/// still lag by the old delay and issue tokens with the old ttl.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OldSettings {
    pub ttl: u32,
    pub propagation_delay: u32,
    pub until: UnixTime,
}

impl Settings {
    /// `spec` must have passed validation.
    pub(crate) fn of(spec: &JwtSecretPolicySpec) -> Self {
        let bits = spec.algorithm.is_rsa().then(|| spec.key_size.map_or(2048, i32::unsigned_abs));
        let (ttl, max_retention) = (spec.ttl.seconds(), spec.max_retention.seconds());
        Self {
            kind: KeyKind { algorithm: spec.algorithm, bits, store: spec.key_store.unwrap_or_default() },
            ttl,
            retention: multiply(ttl, spec.retention_factor).unwrap_or(u32::MAX).min(max_retention),
            max_retention,
            cleanup_interval: spec.cleanup_interval.seconds(),
            propagation_delay: spec.propagation_delay.seconds(),
            max_keys: spec.max_keys.unsigned_abs() as usize,
            max_hold: spec.max_hold.as_ref().map(Duration::seconds),
            before_lowering: None,
            kid_format: spec.kid_format.unwrap_or_default(),
            hmac_encoding: spec.hmac_encoding.unwrap_or_default(),
            private_keys: spec.secret.as_ref().and_then(|secret| secret.private_keys).unwrap_or_default(),
        }
    }

    /// The settings from before a lowering, if some consumer may still run with them at `now`.
    pub(crate) fn old_in_force(&self, now: UnixTime) -> Option<OldSettings> {
        self.before_lowering.filter(|old| now < old.until)
    }

    /// Whether the policy is for apps that know only two keys: the signing key and one other.
    pub fn is_two_key(&self) -> bool {
        self.max_keys == 2
    }

    /// Advice for a rotation that waits for room. It never tells the owner of a two-key app to raise `maxKeys`, since
    /// the app would then miss keys and refuse their tokens.
    pub fn how_to_make_room(&self) -> &'static str {
        if self.is_two_key() { "shorten retention or rotate less often" } else { "raise maxKeys or rotate less often" }
    }
}

/// Multiplies `seconds` by the decimal that the user typed, and rounds up. Floating point would be a second too long
/// for some factors: there, 3600 × 1.1 is a little over 3960.
fn multiply(seconds: u32, factor: f64) -> Option<u32> {
    let decimal = factor.to_string();
    let (whole, fraction) = decimal.split_once('.').unwrap_or((&decimal, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    digits.checked_mul(seconds.into())?.div_ceil(scale).try_into().ok()
}

impl Planner<'_> {
    /// Copies the spec's settings into the ring. While the spec is invalid, the ring keeps those that it has.
    pub fn apply_settings(&mut self) {
        let old = self.ring.settings;
        let mut new = self.spec.settings.unwrap_or(old);
        if let Some(current) = &self.ring.current
            && let Err(error) = self.check_algorithm_change(current, &new)
        {
            self.findings.push(Reason::InvalidSpec.because(error.to_string()));
            new.kind = current.kind();
        }
        new.before_lowering = self.protect_from_lowering(&old, &new);
        self.ring.settings = new;

        if new.kind != old.kind && !self.spec.follows {
            let migrate = self.ring.current.as_ref().is_some_and(|current| current.kind() != new.kind);
            self.ring.pending = PendingRotation::with_migration(self.ring.pending.take(), migrate, self.now);
        }
        // The entry `secondary.key` appears only now, so two-key apps have not had time to see the Next key in it.
        if let Some(next) = self.ring.next.as_mut().filter(|_| new.is_two_key() && !old.is_two_key()) {
            next.delivered_at = None;
        }
        // A raised ttl applies to every key that may still sign. That includes a key that has just been retired, since a
        // pod that lags behind the Secret still signs with it.
        let now = self.now;
        let may_sign = |key: &&mut Key| {
            !key.retirement.is_some_and(Retirement::is_confirmed) || Some(now) <= key.last_signs_at(&new)
        };
        for key in self.ring.current.iter_mut().chain(&mut self.ring.retired).filter(may_sign) {
            key.longest_ttl = key.longest_ttl.max(new.ttl);
        }
    }

    /// Refuses an algorithm whose keys some consumer could not be given.
    fn check_algorithm_change(&self, current: &Key, new: &Settings) -> Result<(), FieldError> {
        check_family_change(new.is_two_key(), current.algorithm, new.kind.algorithm)?;
        if new.kind.algorithm.is_hmac() && self.inputs.delivery.has_public_outputs {
            return Err(FieldError::new("spec.algorithm", messages::HMAC_IS_NOT_PUBLIC));
        }
        if new.kind.algorithm.is_hmac() && self.ring.adopted.values().any(AdoptedEntry::needs_public_signer) {
            return Err(FieldError::new("spec.algorithm", messages::HMAC_IN_PUBLIC_ENTRY));
        }
        if !new.kind.store.is_secret() && !self.ring.adopted.is_empty() {
            return Err(FieldError::new("spec.keyStore", messages::TRANSIT_IMPORTED_ENTRIES));
        }
        Ok(())
    }

    /// Keeps an edit from bringing a deadline before the end of a token that could already have been issued. Returns the
    /// settings that stay in force until the edit has propagated.
    fn protect_from_lowering(&mut self, old: &Settings, new: &Settings) -> Option<OldSettings> {
        if new.propagation_delay >= old.propagation_delay && new.ttl >= old.ttl {
            return old.before_lowering;
        }
        if new.propagation_delay < old.propagation_delay {
            for key in &mut self.ring.retired {
                key.longest_delay = key.longest_delay.max(old.propagation_delay);
            }
        }
        let (ttl, propagation_delay, until) = (old.ttl, old.propagation_delay, self.now + 1 + old.propagation_delay);
        Some(old.old_in_force(self.now).map_or(OldSettings { ttl, propagation_delay, until }, |older| OldSettings {
            ttl: ttl.max(older.ttl),
            propagation_delay: propagation_delay.max(older.propagation_delay),
            until: until.max(older.until),
        }))
    }
}
