//! Pods that send each other tokens, and a record of the valid ones that were refused.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use testkit::eventually_within;

use crate::app::App;

pub const ROTATIONS: usize = 3;

/// Repeats a round of traffic until it says that there has been enough.
pub fn keep_up(mut round: impl FnMut() -> bool) {
    eventually_within(Duration::from_secs(300), "enough rotations under traffic", || round().then_some(()));
}

pub struct Pod {
    pub name: String,
    /// The kid of the key that it signs with.
    pub signs_with: String,
    pub app: App,
}

pub struct Traffic {
    /// How long a token is sure to live. `exp` is in whole seconds, so that is a second short of the ttl.
    life: Duration,
    /// The newest token of each kid and signer, and until when it is valid. It is sent again and again until then.
    live: BTreeMap<(String, String), (String, Instant)>,
    /// The signing keys, in the order in which they appeared.
    kids: Vec<String>,
    /// Keys whose token was accepted by a pod that still signed with an earlier one, or already with a later one.
    accepted_early: BTreeSet<String>,
    accepted_late: BTreeSet<String>,
    pub refused: Vec<String>,
}

impl Traffic {
    pub fn new(ttl: u64) -> Self {
        let (live, kids, accepted_early, accepted_late, refused) = Default::default();
        Self { life: Duration::from_secs(ttl - 1), live, kids, accepted_early, accepted_late, refused }
    }

    /// Every pod signs a token and verifies all live ones. `as_of` is when the pods were brought up to date: a token's
    /// life is counted from then, so that a stall of the test does not count as lag.
    pub fn round<'a>(&mut self, as_of: Instant, pods: impl Iterator<Item = &'a mut Pod>) {
        let mut pods: Vec<_> = pods.collect();
        for pod in &mut pods {
            if !self.kids.contains(&pod.signs_with) {
                self.kids.push(pod.signs_with.clone());
            }
            let token = pod.app.sign(&pod.name).unwrap();
            self.live.insert((pod.signs_with.clone(), pod.name.clone()), (token, as_of + self.life));
        }
        self.live.retain(|_, (_, until)| Instant::now() < *until);
        let age = |kid: &String| self.kids.iter().position(|known| known == kid);
        for ((kid, signer), (token, until)) in &self.live {
            for pod in &mut pods {
                match pod.app.verify(token) {
                    Ok(subject) => {
                        assert_eq!(subject, *signer);
                        if age(kid) > age(&pod.signs_with) {
                            self.accepted_early.insert(kid.clone());
                        } else if age(kid) < age(&pod.signs_with) {
                            self.accepted_late.insert(kid.clone());
                        }
                    }
                    Err(why) if Instant::now() < *until => {
                        self.refused.push(format!("{} refused the key {kid} from {signer}: {why}", pod.name));
                    }
                    Err(_) => {}
                }
            }
        }
    }

    /// Whether tokens have crossed enough rotations in both directions. Fails if a valid one was refused.
    #[track_caller]
    pub fn survived_enough(&self) -> bool {
        assert!(self.refused.is_empty(), "{:#?}", self.refused);
        self.accepted_early.len().min(self.accepted_late.len()) >= ROTATIONS
    }

    pub fn rotations(&self) -> usize {
        self.kids.len().saturating_sub(1)
    }
}
