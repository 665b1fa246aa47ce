//! Draws the keys in a policy's status on a timeline, and lists the changes that are coming.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use keywheel_api::{JwtSecretPolicy, JwtSecretPolicyStatus, KeyState, KeyStatus};

use super::{
    policy::status_of,
    screen::{inline, or_dash, relative, table, when},
};

/// How many characters the timeline has on each side of the mark for now. The past and the future are each scaled to
/// fit their own half.
const HALF_WIDTH: i64 = 12;
const MAX_DEADLINES_SHOWN: usize = 8;

pub fn accepted(status: &JwtSecretPolicyStatus) -> impl Iterator<Item = &KeyStatus> {
    status.keys.iter().filter(|key| key.state != KeyState::Expired)
}

fn unix_seconds(time: Option<&Time>) -> Option<i64> {
    time.map(|time| time.0.as_second())
}

/// One row for each key, oldest first, and then a line for each of their other kids.
pub fn keys(status: &JwtSecretPolicyStatus, now: Timestamp) -> String {
    let mut keys: Vec<&KeyStatus> = status.keys.iter().rev().collect();
    keys.sort_by_key(|key| match key.state {
        KeyState::Next => 2,
        KeyState::Current => 1,
        KeyState::Retired | KeyState::Expired => 0,
    });
    let row = |key: &KeyStatus| {
        let (from, until) = signing_period(status, key);
        let [from, until, end] =
            [from, until, key.expires_at.as_ref()].map(|at| or_dash(at.map(|at| relative(at.0, now))));
        [key.kid.clone(), key.state.to_string(), key.algorithm.to_string(), bar(status, key, now), from, until, end]
    };
    let heading = ["KID", "STATE", "ALG", "# SIGNS    NOW - ACCEPTED", "SIGNS FROM", "SIGNS UNTIL", "EXPIRES"];
    let other_kids = status.keys.iter().flat_map(|key| {
        key.names().skip(1).map(|name| {
            let what = match (name.state, &name.expires_at) {
                (KeyState::Retired, Some(at)) => format!("its old kid, which expires {}", relative(at.0, now)),
                _ => "a new kid to flush caches, which signs once every consumer has it".into(),
            };
            inline(format!("{} is also published as {}: {what}.", key.kid, name.kid))
        })
    });
    [table(heading, keys.into_iter().map(row))].into_iter().chain(other_kids).collect::<Vec<_>>().join("\n")
}

/// When a key starts and stops signing, as far as that is known.
fn signing_period<'a>(status: &'a JwtSecretPolicyStatus, key: &'a KeyStatus) -> (Option<&'a Time>, Option<&'a Time>) {
    let rotation = status.next_rotation_at.as_ref();
    match key.state {
        KeyState::Next => (rotation, None),
        KeyState::Current => (key.activated_at.as_ref(), rotation),
        _ => (key.activated_at.as_ref(), key.retired_at.as_ref()),
    }
}

/// One key's timeline: `#` while it signs, `-` while it is only accepted, and `|` for now.
fn bar(status: &JwtSecretPolicyStatus, key: &KeyStatus, now: Timestamp) -> String {
    let now = now.as_second();
    let first = status.keys.iter().map(|key| key.created_at.0.as_second()).fold(now - 1, i64::min);
    let ends = status.keys.iter().map(|key| &key.expires_at).chain([&status.next_rotation_at]);
    let last = ends.filter_map(|at| unix_seconds(at.as_ref())).fold(now + 1, i64::max);
    // The last change is placed short of the right edge, which leaves room to show the state that follows it.
    let column = |at: i64| match at - now {
        ahead @ 1.. => 1 + ahead * (HALF_WIDTH - 3) / (last - now),
        behind => (behind * HALF_WIDTH).div_euclid(now - first),
    };
    let covers = |from: Option<&Time>, until: Option<&Time>, place: i64| {
        unix_seconds(from).is_some_and(|from| column(from) <= place)
            && unix_seconds(until).is_none_or(|until| place < column(until))
    };
    let (from, until) = signing_period(status, key);
    let mark = |place| match place {
        0 => '|',
        _ if covers(from, until, place) => '#',
        _ if covers(Some(&key.created_at), key.expires_at.as_ref(), place) => '-',
        _ => ' ',
    };
    (-HALF_WIDTH..=HALF_WIDTH).map(mark).collect()
}

/// The next rotation and the nearest deadlines, soonest first.
pub fn coming(policy: &JwtSecretPolicy, now: Timestamp) -> Vec<String> {
    let status = status_of(policy);
    let ending = accepted(&status).filter_map(|key| {
        let at = key.expires_at.as_ref()?;
        let revoked = policy.spec.revoke.iter().any(|entry| entry.kid == key.kid && entry.at.as_ref() == Some(at));
        Some((at.0, format!("{} {}", key.kid, if revoked { "is revoked" } else { "expires" })))
    });
    let mut changes: Vec<_> = ending.collect();
    changes.sort();
    changes.truncate(MAX_DEADLINES_SHOWN);
    if let Some(at) = &status.next_rotation_at {
        changes.insert(0, (at.0, format!("{} starts signing", status.next_kid.as_deref().unwrap_or("a new key"))));
    }
    changes.sort_by_key(|(at, _)| *at);
    changes.into_iter().map(|(at, what)| format!("{}: {what}", when(at, now))).collect()
}
