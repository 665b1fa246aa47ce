//! Pods that send each other tokens.

use std::time::{Duration, SystemTime};

use testkit::eventually_within;
use testkit::traffic::{Token, Traffic};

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

/// Every pod signs a token and verifies all live ones. `as_of` is when the pods were brought up to date.
pub fn exchange<'a>(traffic: &mut Traffic, as_of: SystemTime, ttl: u64, pods: impl Iterator<Item = &'a mut Pod>) {
    let mut pods: Vec<_> = pods.collect();
    // `exp` is in whole seconds, so a token is sure to live for only a second short of the ttl.
    let expires = as_of + Duration::from_secs(ttl - 1);
    for Pod { name, signs_with, app } in &mut pods {
        traffic.issue(Token { signer: name.clone(), key: signs_with.clone(), expires, body: app.sign(name).unwrap() });
    }
    for Pod { name, signs_with, app } in pods {
        let verify = |token: &Token| Some(app.verify(&token.body).map(|subject| assert_eq!(subject, token.signer)));
        traffic.show(name, Some(signs_with), verify);
    }
}

/// Whether tokens have crossed enough rotations in both directions. Fails if a valid one was refused.
#[track_caller]
pub fn has_survived_enough(traffic: &Traffic) -> bool {
    traffic.tally.assert_none_refused();
    let keys = &traffic.tally.keys;
    let has_reached = |key: &str, others: &[String]| others.iter().any(|other| traffic.has_crossed(key, other));
    let early = keys.iter().enumerate().filter(|(age, key)| has_reached(key, &keys[..*age])).count();
    let late = keys.iter().enumerate().filter(|(age, key)| has_reached(key, &keys[age + 1..])).count();
    early.min(late) >= ROTATIONS
}
