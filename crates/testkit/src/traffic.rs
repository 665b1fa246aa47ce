//! Tokens that go from signers to verifiers for as long as they are valid, and a tally of the verdicts.
//!
//! A test says how its programs sign and verify. What counts as a lost token is decided here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

#[derive(Clone)]
pub struct Token<T = String> {
    pub signer: String,
    /// Whatever tells its key from the others, such as a kid.
    pub key: String,
    /// Count this from before the signer's keys were read, so that a stall of the test cannot lengthen a token's life.
    pub expires: SystemTime,
    /// What a verifier is shown.
    pub body: T,
}

impl<T> Token<T> {
    pub fn is_live(&self) -> bool {
        SystemTime::now() < self.expires
    }
}

/// An expiry for a token that outlives its test.
pub fn much_later() -> SystemTime {
    SystemTime::now() + Duration::from_secs(86_400)
}

/// A verifier's answer. The error is its reason to refuse.
pub type Verdict = Result<(), String>;

/// The verdict of a verifier that gives no reasons.
pub fn verdict(is_accepted: bool) -> Verdict {
    if is_accepted { Ok(()) } else { Err("it gave no reason".into()) }
}

/// A valid token that was refused.
#[derive(Debug)]
pub struct LostToken {
    pub at: jiff::Timestamp,
    pub signer: String,
    pub key: String,
    pub verifier: String,
    pub why: String,
}

#[derive(Default)]
pub struct Tally {
    /// The signing keys, in the order in which they appeared.
    pub keys: Vec<String>,
    pub accepted: usize,
    pub refusals: Vec<LostToken>,
}

impl Tally {
    pub fn note_key(&mut self, key: &str) {
        if !self.keys.iter().any(|known| known == key) {
            self.keys.push(key.into());
        }
    }

    /// Counts a verdict, unless the token has expired on its way. Returns whether it counted.
    pub fn count<T>(&mut self, token: &Token<T>, verifier: &str, verdict: Verdict) -> bool {
        if !token.is_live() {
            return false;
        }
        match verdict {
            Ok(()) => self.accepted += 1,
            Err(why) => {
                let (at, signer, key) = (jiff::Timestamp::now(), token.signer.clone(), token.key.clone());
                self.refusals.push(LostToken { at, signer, key, verifier: verifier.into(), why });
            }
        }
        true
    }

    /// How often the signers have changed keys.
    pub fn rotations(&self) -> usize {
        self.keys.len().saturating_sub(1)
    }

    /// Whether `verifier` has refused a valid token of `signer`.
    pub fn has_lost(&self, signer: &str, verifier: &str) -> bool {
        self.refusals.iter().any(|lost| lost.signer == signer && lost.verifier == verifier)
    }

    #[track_caller]
    pub fn assert_none_refused(&self) {
        let first = &self.refusals[..self.refusals.len().min(10)];
        assert!(first.is_empty(), "{} valid tokens were refused, beginning with {first:#?}", self.refusals.len());
    }
}

pub struct Traffic<T = String> {
    /// The newest token of each signer and key. It expires last, so it stands for the earlier ones.
    newest: BTreeMap<(String, String), Token<T>>,
    revoked: BTreeSet<String>,
    /// The key of each accepted token, paired with the key that the verifier itself signed with.
    crossings: BTreeSet<(String, String)>,
    pub tally: Tally,
}

impl<T> Default for Traffic<T> {
    fn default() -> Self {
        Self { newest: BTreeMap::new(), revoked: BTreeSet::new(), crossings: BTreeSet::new(), tally: Tally::default() }
    }
}

impl<T> Traffic<T> {
    pub fn issue(&mut self, token: Token<T>) {
        self.tally.note_key(&token.key);
        self.newest.insert((token.signer.clone(), token.key.clone()), token);
    }

    /// Stops counting the tokens of this key as valid.
    pub fn revoke(&mut self, key: &str) {
        self.revoked.insert(key.into());
    }

    pub fn has_revocation(&self) -> bool {
        !self.revoked.is_empty()
    }

    /// Shows a verifier every valid token. `own_key` is the key that it signs with, if that matters to the test.
    /// `verify` returns `None` for a token that this verifier need not accept.
    pub fn show(
        &mut self,
        verifier: &str,
        own_key: Option<&str>,
        mut verify: impl FnMut(&Token<T>) -> Option<Verdict>,
    ) {
        for token in self.newest.values().filter(|token| token.is_live() && !self.revoked.contains(&token.key)) {
            let Some(verdict) = verify(token) else { continue };
            if verdict.is_ok() {
                self.crossings.extend(own_key.map(|own| (token.key.clone(), own.into())));
            }
            self.tally.count(token, verifier, verdict);
        }
    }

    /// Whether a token of `key` has been accepted by a verifier that signed with `own_key`.
    pub fn has_crossed(&self, key: &str, own_key: &str) -> bool {
        self.crossings.contains(&(key.into(), own_key.into()))
    }

    /// The newest tokens of a key, valid or not.
    pub fn tokens_of(&self, key: &str) -> impl Iterator<Item = &Token<T>> {
        self.newest.values().filter(move |token| token.key == key)
    }
}

/// Rounds of traffic on a thread of their own, for a test that has other things to wait for.
pub struct Steady<S> {
    state: Arc<Mutex<S>>,
    is_over: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl<S: Default + Send + 'static> Steady<S> {
    /// Repeats `round`, with this `pause` in between.
    pub fn start(pause: Duration, mut round: impl FnMut(&Mutex<S>) + Send + 'static) -> Self {
        let (state, is_over) = (Arc::<Mutex<S>>::default(), Arc::<AtomicBool>::default());
        let (shared, stop) = (state.clone(), is_over.clone());
        let thread = thread::spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                round(&shared);
                thread::sleep(pause);
            }
        });
        Self { state, is_over, thread }
    }

    #[track_caller]
    pub fn state(&self) -> MutexGuard<'_, S> {
        assert!(!self.thread.is_finished(), "the traffic has failed");
        self.state.lock().unwrap()
    }

    pub fn stop(self) -> S {
        self.is_over.store(true, Ordering::Relaxed);
        self.thread.join().unwrap();
        std::mem::take(&mut self.state.lock().unwrap())
    }
}
