//! A policy, as the planner needs it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::UnixTime;
use crate::{
    api::{
        Duration, JwtSecretPolicySpec,
        names::annotation,
        reason::{Finding, Reason},
        schedule::Schedule,
        validate::{self, FieldError},
    },
    jose::KeyKind,
};

/// The numbers that govern keys, with durations in seconds.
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
    /// `spec` must be free of [`validate::refusals`].
    fn of(spec: &JwtSecretPolicySpec) -> Self {
        let bits = spec.algorithm.is_rsa().then(|| spec.key_size.map_or(2048, i32::unsigned_abs));
        let (ttl, max_retention) = (spec.ttl.seconds(), spec.max_retention.seconds());
        Self {
            kind: KeyKind { algorithm: spec.algorithm, bits },
            ttl,
            retention: times(ttl, spec.retention_factor).unwrap_or(u32::MAX).min(max_retention),
            max_retention,
            cleanup_interval: spec.cleanup_interval.seconds(),
            propagation_delay: spec.propagation_delay.seconds(),
            max_keys: spec.max_keys.unsigned_abs() as usize,
        }
    }

    pub fn is_two_key(&self) -> bool {
        self.max_keys == 2
    }

    /// A two-key app would lose tokens under a higher `maxKeys`.
    pub fn how_to_make_room(&self) -> &'static str {
        if self.is_two_key() { "shorten retention or rotate less often" } else { "raise maxKeys or rotate less often" }
    }
}

/// `seconds` times the decimal that the user typed, rounded up. In doubles, 3600 × 1.1 is a little over 3960.
fn times(seconds: u32, factor: f64) -> Option<u32> {
    let decimal = factor.to_string();
    let (whole, fraction) = decimal.split_once('.').unwrap_or((&decimal, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    digits.checked_mul(seconds.into())?.div_ceil(scale).try_into().ok()
}

#[derive(Clone, Debug)]
pub struct ValidatedSpec {
    /// Absent if the spec is invalid. The ring then keeps the terms that it has.
    pub settings: Option<Settings>,
    /// Absent if the schedule is invalid, or keys are followed rather than generated.
    pub schedule: Option<Schedule>,
    pub min_interval: u32,
    pub suspend: bool,
    pub pin: Option<String>,
    pub revoke: Vec<(String, Option<UnixTime>)>,
    pub imports: bool,
    pub follows: bool,
    pub trigger: Option<String>,
    pub rotate: Option<String>,
    pub force_rotate: Option<String>,
    pub request_id: Option<String>,
    pub requested_by: Option<String>,
    pub reason: Option<String>,
    pub templates: BTreeMap<String, String>,
    /// What is wrong with the policy or around it. Any finding that stalls stops staging and promotion.
    pub findings: Vec<Finding>,
}

impl ValidatedSpec {
    pub fn of(name: &str, annotations: &BTreeMap<String, String>, spec: &JwtSecretPolicySpec) -> Self {
        let annotated = |key: &str| annotations.get(key).filter(|value| !value.is_empty()).cloned();
        let rotation = spec.rotation.as_ref();
        let follows = spec.import.as_ref().is_some_and(|import| import.follow);
        let mut faults = validate::errors(name, spec);
        let settings = faults.is_empty().then(|| Settings::of(spec));
        let schedule = Schedule::of(rotation).map_err(|fault| faults.push(fault)).ok().filter(|_| !follows);
        if let Some(secret) = &spec.secret {
            faults.extend(secret.labels.iter().filter_map(|(key, value)| validate::bad_label(key, value)));
            faults.extend(secret.annotations.iter().filter_map(|(key, value)| validate::bad_annotation(key, value)));
        }
        let misnamed = spec.names_keyring(name).then(|| validate::messages::SECRET_IS_KEYRING.to_owned());
        let faults = faults.iter().map(FieldError::to_string).chain(misnamed);
        Self {
            settings,
            schedule,
            min_interval: rotation.and_then(|rotation| rotation.min_interval.as_ref()).map_or(0, Duration::seconds),
            suspend: spec.suspend,
            pin: spec.pin.clone(),
            revoke: spec
                .revoke
                .iter()
                .map(|entry| (entry.kid.clone(), entry.at.as_ref().map(|at| at.0.into())))
                .collect(),
            imports: spec.import.is_some(),
            follows,
            trigger: rotation.and_then(|rotation| rotation.trigger.clone()).filter(|trigger| !trigger.is_empty()),
            rotate: annotated(annotation::ROTATE),
            force_rotate: annotated(annotation::FORCE_ROTATE),
            request_id: annotated(annotation::REQUEST_ID),
            requested_by: annotated(annotation::REQUESTED_BY),
            reason: annotated(annotation::REASON),
            templates: spec.secret.as_ref().map(|secret| secret.templates.clone()).unwrap_or_default(),
            findings: faults.map(|fault| Reason::InvalidSpec.because(fault)).collect(),
        }
    }

    /// Records that a field could not be decoded, so the spec's numbers are not to be trusted.
    pub fn distrust(&mut self, fault: &FieldError) {
        self.settings = None;
        self.findings.insert(0, Reason::InvalidSpec.because(fault.to_string()));
    }
}
