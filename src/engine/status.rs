//! A policy's status. It is derived from the ring and the findings, and keeps no state of its own.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use crate::{
    api::{
        Duration, JwtSecretPolicyStatus, KeyStatus, KeyringStatus,
        names::condition,
        reason::{Finding, Reason, clip},
    },
    ring::{Record, Ring, UnixTime, Upcoming},
};

const MAX_MESSAGE_LENGTH: usize = 2048;

/// The part of the status that is about the ring and its keys.
pub fn key_status(ring: &Ring, upcoming: &Upcoming, secret_name: &str) -> JwtSecretPolicyStatus {
    let keys = ring.keys().map(|(state, key)| KeyStatus {
        kid: key.kid.clone(),
        state,
        algorithm: key.algorithm,
        created_at: key.created_at.into(),
        activated_at: key.activated_at.map(Into::into),
        retired_at: key.retired_at(&ring.settings).map(Into::into),
        expires_at: ring.deadline(state, key).map(Into::into),
    });
    JwtSecretPolicyStatus {
        secret_name: Some(secret_name.to_owned()),
        retention: Some(Duration::from_seconds(ring.settings.retention).to_string()),
        current_kid: ring.current.as_ref().map(|key| key.kid.clone()),
        next_kid: ring.next.as_ref().map(|key| key.kid.clone()),
        last_rotation_at: Some(ring.rotated_at.into()),
        next_rotation_at: upcoming.rotation.map(Into::into),
        accepted_keys: i32::try_from(ring.accepted_count()).ok(),
        keys: keys.collect(),
        history: ring.history.iter().map(Record::entry).collect(),
        keyring: ring
            .identity
            .as_ref()
            .map(|it| KeyringStatus { id: it.id.clone(), revision: ring.revision.cast_signed() }),
        ..JwtSecretPolicyStatus::default()
    }
}

/// Every condition. `delivered` says that the consumer Secret has the ring's keys.
pub fn conditions(
    findings: &[Finding],
    waiting: Option<&Finding>,
    delivered: bool,
    before: &JwtSecretPolicyStatus,
    generation: Option<i64>,
    now: Timestamp,
) -> Vec<Condition> {
    let (stalled, degraded) = (merge(findings, true), merge(findings, false));
    let fine = Reason::KeysDelivered.because("the Secret holds the keys");
    let pending = Reason::WaitingForDelivery.because("the Secret has yet to be written");
    let ready = match (&stalled, &degraded) {
        (Some(stalled), _) => (false, stalled),
        _ if delivered => (true, &fine),
        (None, degraded) => (false, degraded.as_ref().unwrap_or(&pending)),
    };
    let others = [
        (condition::STALLED, stalled.as_ref()),
        (condition::DEGRADED, degraded.as_ref()),
        (condition::ROTATION_PENDING, waiting),
    ];
    let others = others.into_iter().filter_map(|(kind, finding)| Some((kind, (true, finding?))));

    let build = |(kind, (is_true, finding)): (&str, (bool, &Finding))| {
        let status = if is_true { "True" } else { "False" };
        let unchanged = before.condition(kind).filter(|old| old.status == status);
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: finding.reason.to_string(),
            message: finding.message.clone(),
            observed_generation: generation,
            last_transition_time: unchanged.map_or(UnixTime::from(now).into(), |old| old.last_transition_time.clone()),
        }
    };
    [(condition::READY, ready)].into_iter().chain(others).map(build).collect()
}

/// Joins the findings that stall, or those that do not, into one. It has the reason of the first.
fn merge(findings: &[Finding], stalls: bool) -> Option<Finding> {
    let findings: Vec<&Finding> = findings.iter().filter(|finding| finding.reason.stalls() == stalls).collect();
    let messages: Vec<&str> = findings.iter().map(|finding| finding.message.as_str()).collect();
    Some(findings.first()?.reason.because(clip(&messages.join("\n"), MAX_MESSAGE_LENGTH)))
}
