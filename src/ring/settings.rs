//! The numbers that govern keys, and what happens to a ring when an edit changes them.

use serde::{Deserialize, Serialize};

use super::{Key, planner::Planner, requests::PendingRotation};
use crate::{
    api::{JwtSecretPolicySpec, reason::Reason, validate::check_family_change},
    jose::KeyKind,
};

/// The spec's numbers, with durations in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub kind: KeyKind,
    pub ttl: u32,
    pub retention: u32,
    pub max_retention: u32,
    pub cleanup_interval: u32,
    pub propagation_delay: u32,
    pub max_keys: usize,
}

impl Settings {
    /// `spec` must have passed validation.
    pub(super) fn of(spec: &JwtSecretPolicySpec) -> Self {
        let bits = spec.algorithm.is_rsa().then(|| spec.key_size.map_or(2048, i32::unsigned_abs));
        let (ttl, max_retention) = (spec.ttl.seconds(), spec.max_retention.seconds());
        Self {
            kind: KeyKind { algorithm: spec.algorithm, bits },
            ttl,
            retention: multiply(ttl, spec.retention_factor).unwrap_or(u32::MAX).min(max_retention),
            max_retention,
            cleanup_interval: spec.cleanup_interval.seconds(),
            propagation_delay: spec.propagation_delay.seconds(),
            max_keys: spec.max_keys.unsigned_abs() as usize,
        }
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
            && let Err(error) = check_family_change(new.is_two_key(), current.algorithm, new.kind.algorithm)
        {
            self.findings.push(Reason::InvalidSpec.because(error.to_string()));
            new.kind = current.kind();
        }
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
        let may_sign = |key: &&mut Key| key.retired_at(&new).is_none_or(|at| now <= at + new.propagation_delay);
        for key in self.ring.current.iter_mut().chain(&mut self.ring.retired).filter(may_sign) {
            key.longest_ttl = key.longest_ttl.max(new.ttl);
        }
    }
}
