//! The one caller of a verifier. It sends steady traffic, and fails the test if a valid token is refused.
//!
//! These verifiers fetch the keys whenever they meet an unknown kid. A stray token could therefore clear a cache in
//! keywheel's stead, and hide a failure. So all tokens come from one thread, and a key is no longer used once the
//! verifier has refused it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::{eventually_within, wait_until};
use serde_json::Value;

use super::issuer::Issuer;
use super::signing_key::{SigningKey, unix_now};
use super::{Answer, Verifier};
use crate::traffic::{Token, Traffic};

/// Only a failing test waits this long for a program to start.
const START_LIMIT: Duration = Duration::from_secs(240);
/// How long a forged token lives, in seconds. It outlasts the test, so only its key can be a reason to refuse it.
const FORGED_LIFETIME: u64 = 3600;

pub struct Caller<'a> {
    pub issuer: &'a Issuer,
    verifier: &'a dyn Verifier,
    claims: Value,
    /// The key of the last new token that was accepted.
    pub signer: SigningKey,
    /// A token's `signer` is its kid, and its `key` the modulus. Its body is what it takes to sign it afresh: the key, and
    /// the time at which that kid last signed.
    traffic: Traffic<(SigningKey, u64)>,
    saved: BTreeMap<String, SavedKey>,
    /// How many tokens were accepted under the kid that was signing, and how many under an earlier one.
    pub new_tokens: usize,
    pub older_tokens: usize,
}

/// A copy of a key that goes on forging tokens after the key has been removed.
struct SavedKey {
    key: SigningKey,
    /// The kids that were served beside it, when it was last seen there.
    served_with: BTreeSet<String>,
    removed_at: Option<Instant>,
    /// The time from its removal until the verifier first refused it.
    kept_for: Option<Duration>,
}

impl<'a> Caller<'a> {
    /// Waits until the verifier has started and accepts a token.
    pub fn start(issuer: &'a Issuer, verifier: &'a mut dyn Verifier) -> Self {
        let mut claims = verifier.claims();
        claims["iss"] = issuer.url.as_str().into();
        claims["sub"] = "user".into();
        let signer = issuer.current_key();
        eventually_within(START_LIMIT, "the verifier to accept a first token", || {
            assert_eq!(verifier.process().exited(), None, "the verifier has ended");
            let answer = verifier.ask(&signer.sign(&claims, unix_now(), unix_now() + signer.ttl));
            answer.is_ok_and(|answer| answer == Answer::Accepted).then_some(())
        });
        let (traffic, saved) = Default::default();
        Self { issuer, verifier, claims, signer, traffic, saved, new_tokens: 0, older_tokens: 0 }
    }

    /// Keeps the traffic going until `is_done`.
    #[track_caller]
    pub fn until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        wait_until(what, || {
            self.send_valid_tokens();
            self.send_forged_tokens();
            is_done(self)
        });
    }

    /// Saves a copy of the key that signs now, to forge a token in each round from now on. Returns its kid.
    pub fn save_signer(&mut self) -> String {
        let (key, served_with) = (self.signer.clone(), self.issuer.published().into_keys().collect());
        self.saved.insert(key.kid.clone(), SavedKey { key, served_with, removed_at: None, kept_for: None });
        self.signer.kid.clone()
    }

    /// Stops counting the tokens of the key that signs now as valid, under any of its kids.
    pub fn write_off_signer(&mut self) {
        self.traffic.revoke(&self.signer.modulus);
    }

    /// How long ago a saved key left `serve`, if it has.
    pub fn removed_for(&self, kid: &str) -> Option<Duration> {
        self.saved[kid].removed_at.map(|at| at.elapsed())
    }

    /// Waits until a saved key is removed, and a token is accepted under a kid that was never served beside it. That
    /// token must be enough to make the verifier refuse the key. Returns how long it kept the key after the removal.
    #[track_caller]
    pub fn await_flush(&mut self, kid: &str) -> Duration {
        self.until(&format!("{kid} to be removed"), |traffic| traffic.removed_for(kid).is_some());
        self.until("a new kid to sign", |traffic| !traffic.saved[kid].served_with.contains(&traffic.signer.kid));
        // go-oidc can answer a request just before it stores the keys that it fetched for it, so one try is too few.
        eventually_within(Duration::from_secs(10), &format!("{kid} to be refused"), || {
            self.send_forged_tokens();
            self.saved[kid].kept_for
        })
    }

    /// The verifier's answer to a long-lived token of this key.
    pub fn forge(&self, key: &SigningKey) -> Answer {
        self.verifier.ask(&key.sign(&self.claims, unix_now(), unix_now() + FORGED_LIFETIME)).unwrap()
    }

    /// Sends a new token, and under each earlier kid a token that dates from the last time at which that kid signed.
    fn send_valid_tokens(&mut self) {
        // The clock is read first, so that a slow read cannot date a token after its key has retired.
        let now = unix_now();
        let current = self.issuer.current_key();
        let expires = UNIX_EPOCH + Duration::from_secs(now + current.ttl);
        let (signer, key) = (current.kid.clone(), current.modulus.clone());
        self.traffic.issue(Token { signer, key, expires, body: (current.clone(), now) });

        self.traffic.show("the verifier", None, |Token { body: (key, issued_at), .. }| {
            match self.verifier.ask(&key.sign(&self.claims, *issued_at, issued_at + key.ttl)).unwrap() {
                Answer::Accepted if key.kid == current.kid => {
                    self.signer = key.clone();
                    self.new_tokens += 1;
                }
                Answer::Accepted => self.older_tokens += 1,
                Answer::Refused(why) => return Some(Err(why)),
            }
            Some(Ok(()))
        });
        self.traffic.tally.assert_none_refused();
    }

    /// Sends a token of each saved key that has yet to be refused. While the key is served, it must be accepted, which
    /// shows that nothing else is wrong with a forged token.
    fn send_forged_tokens(&mut self) {
        let mut all = std::mem::take(&mut self.saved);
        for (kid, saved) in all.iter_mut().filter(|(_, saved)| saved.kept_for.is_none()) {
            let answer = self.forge(&saved.key);
            let published = self.issuer.published();
            if published.contains_key(kid) {
                assert_eq!(answer, Answer::Accepted, "{kid} is still served");
                saved.served_with = published.into_keys().collect();
            } else {
                let removed_at = saved.removed_at.get_or_insert_with(Instant::now);
                saved.kept_for = (answer != Answer::Accepted).then(|| removed_at.elapsed());
            }
        }
        self.saved = all;
    }
}
