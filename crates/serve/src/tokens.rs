//! Counts one policy's tokens, by what `/verify` made of them.
//!
//! A signer can learn of a rotation a moment before this process does, and its honest tokens then look suspect. So a token
//! that looks suspect is put aside, and judged again a little later by what is known then.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use keywheel_api::KeyState;
use keywheel_plumbing::Shared;
use keywheel_ring::{SigningTimes, Suspicion, UnixTime};

/// For how many seconds a token is put aside, at most. One of the Next key waits for all of `propagationDelay` instead,
/// because every rotation runs that race.
const MAX_WAIT: u32 = 5;

/// What matters of a token that was accepted.
pub struct Sample {
    pub kid: Arc<str>,
    pub is_current: bool,
    pub issued: Option<UnixTime>,
    pub expires: UnixTime,
    pub seen: UnixTime,
}

impl Sample {
    fn suspicion(&self, times: &SigningTimes) -> Option<Suspicion> {
        times.judge(&self.kid, self.issued, self.expires, self.seen)
    }
}

/// The first token of each key that looked suspect in each way, with the number of those like it. This is what bounds
/// the memory.
type PutAside = BTreeMap<(Arc<str>, Suspicion), (Sample, u64)>;

#[derive(Default)]
pub struct Tokens {
    current: AtomicU64,
    retired: AtomicU64,
    suspect: AtomicU64,
    refused: AtomicU64,
    put_aside: Shared<PutAside>,
}

impl Tokens {
    pub fn count_refused(&self) {
        self.refused.fetch_add(1, Relaxed);
    }

    pub fn count_accepted(&self, sample: Sample, times: Option<&SigningTimes>) {
        let Some(suspicion) = times.and_then(|times| sample.suspicion(times)) else {
            (if sample.is_current { &self.current } else { &self.retired }).fetch_add(1, Relaxed);
            return;
        };
        self.put_aside.lock().entry((sample.kid.clone(), suspicion)).or_insert((sample, 0)).1 += 1;
    }

    /// Counts the tokens that were put aside, if `times` now clear them or they have waited long enough.
    pub fn settle(&self, times: Option<&SigningTimes>, now: UnixTime) {
        let Some(times) = times else { return };
        self.put_aside.lock().retain(|(_, first), (sample, count)| {
            let is_next = times.state(&sample.kid) == Some(KeyState::Next);
            let wait = if is_next { times.propagation_delay } else { times.propagation_delay.min(MAX_WAIT) };
            let counter = match (sample.suspicion(times), times.state(&sample.kid)) {
                // Its key has gone before anything cleared it.
                (_, None) if *first != Suspicion::NotYetSigning => &self.suspect,
                (None, _) => &self.current,
                (Some(_), _) if sample.seen + wait < now => &self.suspect,
                (Some(_), _) => return true,
            };
            counter.fetch_add(*count, Relaxed);
            false
        });
    }

    /// Each value of the label `result`, with its count.
    pub fn counts(&self) -> [(&'static str, u64); 4] {
        let Self { current, retired, suspect, refused, .. } = self;
        [("current", current), ("retired", retired), ("suspect", suspect), ("refused", refused)]
            .map(|(result, count)| (result, count.load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_token_of_the_next_key_is_suspect_only_if_no_rotation_follows() {
        let times = |state: &str| {
            let times = json!({"propagationDelay": 600, "keys": {"b": {"state": state, "from": 0, "ttl": 60}}});
            SigningTimes::from_json(&times.to_string())
        };
        for (later, at, expected) in [("Next", 1600, [0, 0]), ("Next", 1601, [0, 2]), ("Current", 1001, [2, 0])] {
            let (tokens, seen) = (Tokens::default(), UnixTime(1000));
            let sample = || Sample { kid: "b".into(), is_current: false, issued: Some(seen), expires: seen + 60, seen };
            (0..2).for_each(|_| tokens.count_accepted(sample(), times("Next").as_ref()));
            tokens.settle(times(later).as_ref(), UnixTime(at));
            assert_eq!([tokens.counts()[0].1, tokens.counts()[2].1], expected, "{later} at {at}");
        }
    }
}
