//! A policy's status. It is derived from the ring and the findings, and keeps no state of its own.

use std::collections::BTreeMap;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use keywheel_api::{
    Duration, JwtSecretPolicyStatus, KeyState, KeyStatus, KeyringStatus, KidFormat, OtherKid,
    names::condition,
    reason::{Finding, Reason, clip},
};
use keywheel_ring::{Record, Ring, UnixTime, Upcoming};

const MAX_MESSAGE_LENGTH: usize = 2048;

/// The part of the status that is about the ring and its keys.
pub fn key_status(ring: &Ring, upcoming: &Upcoming, secret_name: &str) -> JwtSecretPolicyStatus {
    JwtSecretPolicyStatus {
        secret_name: Some(secret_name.to_owned()),
        retention: Some(Duration::from_seconds(ring.settings().retention).to_string()),
        current_kid: ring.current_kid(),
        next_kid: ring.next().map(|key| key.kid().to_owned()),
        last_rotation_at: Some(ring.rotated_at().into()),
        next_rotation_at: upcoming.rotation.map(Into::into),
        waiting_for_window: upcoming.waiting_for_window(),
        accepted_keys: i32::try_from(ring.accepted_count()).ok(),
        keys: keys(ring),
        history: ring.history().iter().map(Record::entry).collect(),
        keyring: ring.identity().map(|it| KeyringStatus { id: it.id.clone(), revision: ring.revision().cast_signed() }),
        ..JwtSecretPolicyStatus::default()
    }
}

/// One item for each key, which is under the first of its kids in the ring's order.
fn keys(ring: &Ring) -> Vec<KeyStatus> {
    let (mut keys, mut places) = (Vec::<KeyStatus>::new(), BTreeMap::new());
    for (state, key) in ring.keys() {
        let (kid, created_at) = (key.kid().to_owned(), key.created_at().into());
        let [activated_at, retired_at, expires_at] =
            [key.activated_at(), key.retired_at(ring.settings()), ring.deadline(state, key)].map(|at| Some(at?.into()));
        let place = *places.entry(key.serial()).or_insert(keys.len());
        match keys.get_mut(place) {
            Some(first) => {
                let created_at = Some(created_at);
                first.other_kids.push(OtherKid { kid, state, created_at, activated_at, retired_at, expires_at });
            }
            None => keys.push(KeyStatus {
                kid,
                state,
                algorithm: key.algorithm(),
                thumbprint: key.material().derived_kid(KidFormat::Thumbprint),
                created_at,
                activated_at,
                retired_at,
                expires_at,
                revoked_at: key.revoked_at().map(Into::into),
                other_kids: Vec::new(),
            }),
        }
    }
    for (kid, place) in ring.former_kids().iter().filter_map(|(kid, serial)| Some((kid.clone(), places.get(serial)?))) {
        let (state, (created_at, activated_at, retired_at, expires_at)) = (KeyState::Expired, Default::default());
        keys[*place].other_kids.push(OtherKid { kid, state, created_at, activated_at, retired_at, expires_at });
    }
    keys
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
