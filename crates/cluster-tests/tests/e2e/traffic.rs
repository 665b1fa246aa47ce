//! Steady traffic through an app. Each token goes from its signer to the verifiers' Service, then to every verifier
//! in turn, and to every verifier again in the last seconds of its life.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use testkit::wait_until;

use crate::app::{App, Token, Verdict};

/// Between rounds. Each request starts a process, and the cluster needs most of the CPU.
const PACE: Duration = Duration::from_millis(250);
const LAST_SECONDS: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Tally {
    /// Verdicts on tokens that were still valid when the verdict came.
    pub verdicts: usize,
    pub refusals: Vec<String>,
    /// Of the verdicts, those that a signer fetched itself.
    pub through_service: usize,
    /// Of the verdicts, those on an old token whose key had been replaced.
    pub outlived_signing: usize,
    /// The tokens that a terminating pod signed, and the verdicts that one gave.
    pub signed_while_draining: usize,
    pub verified_while_draining: usize,
    /// The pods that answered.
    pub pods: BTreeSet<String>,
    /// The signing keys, in the order in which they appeared.
    kids: Vec<String>,
    /// Tokens signed up to here have had their second turn.
    finished: Option<Instant>,
}

impl Tally {
    fn count(&mut self, token: &Token, verdict: Option<Verdict>) -> usize {
        let Some(verdict) = verdict.filter(|_| SystemTime::now() < token.expires) else { return 0 };
        self.verdicts += 1;
        self.refusals.extend(verdict.err().map(|why| format!("{}, kid {}: {why}", jiff::Timestamp::now(), token.kid)));
        1
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} of {} valid tokens refused ({} sent pod to pod, {} of a replaced key), {} rotations, {} pods",
            self.refusals.len(),
            self.verdicts,
            self.through_service,
            self.outlived_signing,
            self.kids.len().saturating_sub(1),
            self.pods.len(),
        )
    }
}

pub struct Traffic {
    tally: Arc<Mutex<Tally>>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Traffic {
    pub fn start(app: App) -> Self {
        let (tally, stop) = (Arc::<Mutex<Tally>>::default(), Arc::<AtomicBool>::default());
        let thread = thread::spawn({
            let (tally, stop) = (tally.clone(), stop.clone());
            move || {
                let mut ageing = VecDeque::new();
                while !stop.load(Ordering::Relaxed) {
                    round(&app, &mut ageing, &tally);
                    thread::sleep(PACE);
                }
            }
        });
        Self { tally, stop, thread }
    }

    /// How often the signers have changed keys.
    pub fn rotations(&self) -> usize {
        assert!(!self.thread.is_finished(), "the traffic has failed");
        self.tally.lock().unwrap().kids.len().saturating_sub(1)
    }

    /// Waits until every token that has been signed so far has had its last turn.
    pub fn see_tokens_through(&self) {
        let now = Instant::now();
        wait_until("the last turn of the tokens so far", || self.tally.lock().unwrap().finished > Some(now));
    }

    pub fn stop(self) -> Tally {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.join().unwrap();
        std::mem::take(&mut self.tally.lock().unwrap())
    }
}

fn round(app: &App, ageing: &mut VecDeque<(Instant, Token)>, tally: &Mutex<Tally>) {
    let tally = || tally.lock().unwrap();
    let mut verifiers = app.pods("verifier");
    let mut present = |token: &Token| {
        let mut counted = 0;
        // One that does not answer gets its next chance in the next round.
        verifiers.retain(|pod| {
            let Some(verdict) = pod.verify(token) else { return false };
            let mut tally = tally();
            tally.pods.insert(pod.name.clone());
            tally.verified_while_draining += usize::from(pod.is_terminating);
            counted += tally.count(token, Some(verdict));
            true
        });
        counted
    };

    for signer in app.pods("signer") {
        let Some((token, verdict)) = signer.sign() else { continue };
        {
            let mut tally = tally();
            tally.through_service += tally.count(&token, verdict);
            tally.signed_while_draining += usize::from(signer.is_terminating);
            tally.pods.insert(signer.name);
            if !tally.kids.contains(&token.kid) {
                tally.kids.push(token.kid.clone());
            }
        }
        present(&token);
        ageing.push_back((Instant::now(), token));
    }

    while let Some((signed, token)) =
        ageing.pop_front_if(|(_, token)| token.expires - LAST_SECONDS <= SystemTime::now())
    {
        let counted = present(&token);
        let mut tally = tally();
        if tally.kids.last() != Some(&token.kid) {
            tally.outlived_signing += counted;
        }
        tally.finished = Some(signed);
    }
}
