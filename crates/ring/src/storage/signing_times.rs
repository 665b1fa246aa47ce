//! Tells a token that an honest signer can have issued from one that only a thief can have.
//!
//! A token with a good signature is suspect if it was issued when its key could not have been signing, or lives longer than
//! `ttl`. A thief who signs with the Current key, and keeps to `ttl`, cannot be told from an honest signer.

use std::collections::BTreeMap;

use keywheel_api::KeyState;
use serde::{Deserialize, Serialize};

use super::summary::{DELAY, HELD, IMPORTED, KeySummary, number_after};
use crate::{Summary, UnixTime};

/// Apps round times, and set `iat` back to allow for clocks. This many seconds are forgiven, or `propagationDelay` if less.
const MAX_LEEWAY: u32 = 60;

/// When each accepted kid may have signed. It has nothing secret in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SigningTimes {
    pub propagation_delay: u32,
    keys: BTreeMap<String, Period>,
}

/// Times are in Unix seconds, since a thousand of these must fit in an annotation.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Period {
    state: KeyState,
    /// Absent if the key signed before the ring had it.
    from: Option<i64>,
    /// Absent while something may still sign with it.
    until: Option<i64>,
    ttl: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Suspicion {
    #[error("its key has yet to sign")]
    NotYetSigning,
    #[error("it was issued before its key was made")]
    IssuedTooEarly,
    #[error("it was issued after its key had stopped signing")]
    IssuedTooLate,
    #[error("it lives longer than the policy's ttl")]
    LivesTooLong,
}

impl SigningTimes {
    /// Without the policy's `propagation_delay`, a key is taken to sign for as long as its deadline allows.
    pub fn of(summary: &Summary, propagation_delay: Option<u32>) -> Self {
        let period = |KeySummary(kid, state, _, ttl, flags, created, [_, retired, expires, _]): &KeySummary| {
            let until = match propagation_delay {
                Some(delay) => retired.map(|at| (UnixTime(at) + number_after(flags, DELAY).unwrap_or(0).max(delay)).0),
                None => retired.and(*expires).map(|at| at.saturating_sub((*ttl).into())),
            };
            let (from, until) =
                ((!flags.contains(IMPORTED)).then_some(*created), until.filter(|_| !flags.contains(HELD)));
            (kid.clone(), Period { state: *state, from, until, ttl: *ttl })
        };
        Self {
            propagation_delay: propagation_delay.unwrap_or(MAX_LEEWAY),
            keys: summary.keys.iter().map(period).collect(),
        }
    }

    pub fn state(&self, kid: &str) -> Option<KeyState> {
        self.keys.get(kid).map(|period| period.state)
    }

    /// Judges a token that was seen at `now`, and that the key `kid` did sign.
    pub fn judge(&self, kid: &str, issued: Option<UnixTime>, expires: UnixTime, now: UnixTime) -> Option<Suspicion> {
        let Period { state, from, until, ttl } = *self.keys.get(kid)?;
        let leeway = self.propagation_delay.min(MAX_LEEWAY);
        // A token cannot be newer than the moment at which it is seen, whatever it says.
        let latest = issued.map_or(now, |at| at.min(now + self.propagation_delay));
        let earliest = issued.unwrap_or(UnixTime(expires.0.saturating_sub(i64::from(ttl) + i64::from(leeway))));
        if state == KeyState::Next {
            Some(Suspicion::NotYetSigning)
        } else if latest + ttl + if issued.is_some() { leeway } else { self.propagation_delay } < expires {
            Some(Suspicion::LivesTooLong)
        } else if until.is_some_and(|until| until < earliest.0) {
            Some(Suspicion::IssuedTooLate)
        } else {
            from.filter(|from| (latest + self.propagation_delay).0 < *from).map(|_| Suspicion::IssuedTooEarly)
        }
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("it has only strings for map keys")
    }

    pub fn from_json(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Suspicion::*, *};

    #[test]
    fn only_what_no_honest_signer_issues_is_suspect() {
        let keys = json!({
            "next": {"state": "Next", "from": 5000, "ttl": 0},
            "current": {"state": "Current", "from": 4000, "ttl": 3600},
            "retired": {"state": "Retired", "from": 0, "until": 5600, "ttl": 3600},
            "held": {"state": "Retired", "ttl": 3600},
        });
        let times = SigningTimes::from_json(&json!({"propagationDelay": 600, "keys": keys}).to_string()).unwrap();
        for (kid, issued, expires, expected) in [
            ("current", Some(6000), 9600, None),
            ("current", Some(5940), 9600, None),
            ("current", Some(6600), 10_200, None),
            ("current", None, 10_200, None),
            ("current", Some(6000), 9661, Some(LivesTooLong)),
            ("current", Some(90_000), 90_001, Some(LivesTooLong)),
            ("current", None, 10_201, Some(LivesTooLong)),
            ("current", Some(3399), 6001, Some(IssuedTooEarly)),
            ("retired", Some(5600), 9200, None),
            ("retired", None, 9200, None),
            ("retired", Some(5601), 6001, Some(IssuedTooLate)),
            ("retired", None, 9600, Some(IssuedTooLate)),
            ("held", Some(6000), 9600, None),
            ("next", Some(6000), 6001, Some(NotYetSigning)),
            ("current", Some(i64::MIN), i64::MAX, Some(LivesTooLong)),
        ] {
            let found = times.judge(kid, issued.map(UnixTime), UnixTime(expires), UnixTime(6000));
            assert_eq!(found, expected, "{kid}, from {issued:?} to {expires}");
        }
    }
}
