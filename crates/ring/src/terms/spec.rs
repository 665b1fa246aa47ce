//! A policy's spec and annotations, validated and in the form that the planner needs.

use std::collections::{BTreeMap, BTreeSet};

use aws_lc_rs::digest::{SHA256, digest};
use fieldwork::Fieldwork;
use keywheel_api::{
    Duration, JwtSecretPolicySpec,
    names::{self, annotation},
    reason::{Finding, Reason},
    recipients::Recipients,
    schedule::Schedule,
    validate::{self, FieldError},
    windows::Windows,
};

use crate::{Settings, UnixTime};

#[derive(Clone, Debug, Fieldwork)]
#[fieldwork(get)]
pub struct ValidatedSpec {
    /// Absent if the spec is invalid. The ring then keeps the settings that it has.
    #[field(copy)]
    pub(crate) settings: Option<Settings>,
    /// Absent if the schedule is invalid, or if keys are followed rather than generated.
    pub(crate) schedule: Option<Schedule>,
    /// Absent if the policy has none. Windows that are invalid never open.
    pub(crate) windows: Option<Windows>,
    /// This policy's share of `rotation.jitter`, in seconds.
    pub(crate) delay: u32,
    pub(crate) min_interval: u32,
    /// What the names of the policy's own Transit keys start with.
    pub(crate) transit_prefix: String,
    pub(crate) suspend: bool,
    pub(crate) pin: Option<String>,
    /// Each revoked kid, with its time if the entry gives one.
    pub(crate) revoke: Vec<(String, Option<UnixTime>)>,
    /// Those of them that are only in an annotation. The command line has checked these, so none is a typing mistake.
    pub(crate) annotated_kids: BTreeSet<String>,
    /// The value of the annotation that revokes every key, and the time in it, if it has one.
    pub(crate) revoke_all: Option<(String, Option<UnixTime>)>,
    /// The keys and the terms are those of a policy in another cluster.
    pub(crate) is_replica: bool,
    pub(crate) imports: bool,
    pub(crate) follows: bool,
    pub(crate) trigger: Option<String>,
    pub(crate) rotate: Option<String>,
    pub(crate) force_rotate: Option<String>,
    pub(crate) request_id: Option<String>,
    pub(crate) requested_by: Option<String>,
    /// An admission policy lets nobody put another's name in `requested_by`.
    #[field(set)]
    pub(crate) names_are_checked: bool,
    pub(crate) reason: Option<String>,
    pub(crate) templates: BTreeMap<String, String>,
    /// `publish.flushCaches`
    pub(crate) flush_caches: Option<bool>,
    /// It has `publish.issuer`, so verifiers fetch its keys by URL.
    pub(crate) serves_keys: bool,
    /// The app's tokens carry a kid that `spec.import` states, which may be built into the app.
    pub(crate) has_fixed_kid: bool,
    /// What is wrong with the policy or around it. Any finding that stalls stops staging and promotion.
    pub(crate) findings: Vec<Finding>,
}

impl ValidatedSpec {
    pub fn of(namespace: &str, name: &str, annotations: &BTreeMap<String, String>, spec: &JwtSecretPolicySpec) -> Self {
        let annotated = |key: &str| annotations.get(key).filter(|value| !value.is_empty()).cloned();
        let rotation = spec.rotation.as_ref();
        let import = spec.import.as_ref().filter(|_| spec.replica_of.is_none());
        let follows = import.is_some_and(|import| import.follow);
        let mut errors = validate::errors(name, spec);
        let settings = errors.is_empty().then(|| Settings::of(spec));
        let schedule = Schedule::of(rotation).map_err(|error| errors.push(error)).ok().filter(|_| !follows);
        let delay = rotation.and_then(|it| it.jitter.as_ref()).map_or(0, |jitter| share_of(jitter, namespace, name));
        let windows = rotation.filter(|rotation| !rotation.windows.is_empty()).map(|rotation| {
            Windows::of(rotation, delay).unwrap_or_else(|error| {
                if !errors.iter().any(|other| other.field == error.field) {
                    errors.push(error);
                }
                Windows::default()
            })
        });
        if let Some(secret) = &spec.secret {
            errors.extend(secret.labels.iter().filter_map(|(key, value)| validate::bad_label(key, value)));
            errors.extend(secret.annotations.iter().filter_map(|(key, value)| validate::bad_annotation(key, value)));
        }
        if let Some(escrow) = spec.escrow.as_ref().filter(|_| settings.is_some()) {
            errors.extend(Recipients::of(escrow).err());
            let is_taken = spec.escrow_name(name) == spec.config_map_name(name);
            errors.extend(
                is_taken.then(|| FieldError::new("spec.escrow.configMap", validate::messages::ESCROW_IS_PUBLISHED)),
            );
        }
        let misnamed = spec.names_keyring(name).then(|| validate::messages::SECRET_IS_KEYRING.to_owned());
        let errors = errors.iter().map(FieldError::to_string).chain(misnamed);
        let has_fixed_kid = spec.import.as_ref().is_some_and(|import| import.current.kid.is_some());
        Self {
            settings,
            schedule,
            windows,
            delay,
            min_interval: rotation.and_then(|rotation| rotation.min_interval.as_ref()).map_or(0, Duration::seconds),
            transit_prefix: names::transit_prefix(namespace, name),
            suspend: spec.suspend,
            pin: spec.pin.clone(),
            revoke: spec
                .revoke
                .iter()
                .map(|entry| (entry.kid.clone(), entry.at.as_ref().map(|at| at.0.into())))
                .collect(),
            annotated_kids: BTreeSet::new(),
            revoke_all: annotated(annotation::REVOKE_ALL).map(|value| {
                // A time that cannot be read means now: a revocation must never be lost to a typing mistake.
                let at = value.split_once(' ').and_then(|(_, time)| time.parse::<jiff::Timestamp>().ok());
                (value, at.map(UnixTime::from))
            }),
            is_replica: spec.replica_of.is_some(),
            imports: import.is_some(),
            follows,
            trigger: rotation.and_then(|rotation| rotation.trigger.clone()).filter(|trigger| !trigger.is_empty()),
            rotate: annotated(annotation::ROTATE),
            force_rotate: annotated(annotation::FORCE_ROTATE),
            request_id: annotated(annotation::REQUEST_ID),
            requested_by: annotated(annotation::REQUESTED_BY),
            names_are_checked: false,
            reason: annotated(annotation::REASON),
            templates: spec.secret.as_ref().map(|secret| secret.templates.clone()).unwrap_or_default(),
            flush_caches: spec.publish.as_ref().and_then(|publish| publish.flush_caches),
            serves_keys: spec.publish.as_ref().is_some_and(|publish| publish.issuer.is_some()),
            has_fixed_kid,
            findings: errors.map(|error| Reason::InvalidSpec.because(error)).collect(),
        }
    }

    /// Whether verifiers' caches are to be flushed for this policy's own sake, as opposed to a replica's.
    pub fn asks_for_flushes(&self) -> bool {
        self.flush_caches.unwrap_or(self.serves_keys)
    }

    /// When the schedule wants the rotation that follows one at `last`.
    pub(crate) fn scheduled_after(&self, last: UnixTime) -> Option<UnixTime> {
        let schedule = self.schedule.as_ref()?;
        // An interval counts from the last rotation, so its delays add up, and would carry it out of its window in the end.
        // The window's own delay spreads such policies out.
        let would_drift = matches!(schedule, Schedule::Every(_)) && self.windows.is_some();
        Some(UnixTime(schedule.after(last.0)?) + if would_drift { 0 } else { self.delay })
    }

    /// The first time, from `at` on, at which ordinary changes may be made.
    pub(crate) fn open_from(&self, at: UnixTime) -> Option<UnixTime> {
        let Some(windows) = &self.windows else { return Some(at) };
        Some(at.max(UnixTime(windows.opening(at.0)?.opens)))
    }

    /// Whether ordinary changes may be made at `at`.
    pub fn is_open_at(&self, at: UnixTime) -> bool {
        self.open_from(at) == Some(at)
    }

    /// Records that a field could not be decoded, so that the ring does not take on a default in its place.
    pub fn add_decoding_error(&mut self, error: &FieldError) {
        self.settings = None;
        // A mistake in the field must not act as its removal, which is a fail-over.
        self.is_replica |= error.field == "spec.replicaOf";
        self.findings.insert(0, Reason::InvalidSpec.because(error.to_string()));
    }
}

/// A number of seconds under `jitter`. It depends only on the policy's place, so every release and every command gives the same.
fn share_of(jitter: &Duration, namespace: &str, name: &str) -> u32 {
    let hash = digest(&SHA256, format!("{namespace}/{name}").as_bytes());
    let number = hash.as_ref()[..4].iter().fold(0, |number, byte| (number << 8) | u32::from(*byte));
    number.checked_rem(jitter.seconds()).unwrap_or(0)
}
