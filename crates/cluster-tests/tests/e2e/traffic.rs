//! Steady traffic through an app. Each token goes from its signer to the verifiers' Service, then to every verifier
//! in turn, and to every verifier again in the last seconds of its life.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use testkit::traffic::{Steady, Tally, Token};
use testkit::wait_until;

use crate::app::App;

/// Between rounds. Each request starts a process, and the cluster needs most of the CPU.
const PACE: Duration = Duration::from_millis(250);
const LAST_SECONDS: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Record {
    pub tally: Tally,
    /// Of the verdicts, those that a signer fetched itself.
    pub through_service: usize,
    /// Of the verdicts, those on an old token whose key had been replaced.
    pub outlived_signing: usize,
    /// The tokens that a terminating pod signed, and the verdicts that one gave.
    pub signed_while_draining: usize,
    pub verified_while_draining: usize,
    /// The pods that answered.
    pub pods: BTreeSet<String>,
    /// Tokens signed up to here have had their second turn.
    finished: Option<Instant>,
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} of {} valid tokens refused ({} sent pod to pod, {} of a replaced key), {} rotations, {} pods",
            self.tally.refusals.len(),
            self.tally.accepted + self.tally.refusals.len(),
            self.through_service,
            self.outlived_signing,
            self.tally.rotations(),
            self.pods.len(),
        )
    }
}

pub struct Load(Steady<Record>);

impl Load {
    pub fn start(app: App) -> Self {
        let mut ageing = VecDeque::new();
        Self(Steady::start(PACE, move |record| round(&app, &mut ageing, record)))
    }

    /// How often the signers have changed keys.
    pub fn rotations(&self) -> usize {
        self.0.state().tally.rotations()
    }

    /// Waits until every token that has been signed so far has had its last turn.
    pub fn see_tokens_through(&self) {
        let now = Instant::now();
        wait_until("the last turn of the tokens so far", || self.0.state().finished > Some(now));
    }

    pub fn stop(self) -> Record {
        self.0.stop()
    }
}

fn round(app: &App, ageing: &mut VecDeque<(Instant, Token)>, record: &Mutex<Record>) {
    let record = || record.lock().unwrap();
    let mut verifiers = app.pods("verifier");
    let mut present = |token: &Token| {
        let mut counted = 0;
        // One that does not answer gets its next chance in the next round.
        verifiers.retain(|pod| {
            let Some(verdict) = pod.verify(token) else { return false };
            let mut record = record();
            record.pods.insert(pod.name.clone());
            record.verified_while_draining += usize::from(pod.is_terminating);
            counted += usize::from(record.tally.count(token, &pod.name, verdict));
            true
        });
        counted
    };

    for signer in app.pods("signer") {
        let Some((token, verdict)) = signer.sign() else { continue };
        {
            let mut record = record();
            let is_counted = verdict.is_some_and(|verdict| record.tally.count(&token, "the Service", verdict));
            record.through_service += usize::from(is_counted);
            record.signed_while_draining += usize::from(signer.is_terminating);
            record.pods.insert(signer.name);
            record.tally.note_key(&token.key);
        }
        present(&token);
        ageing.push_back((Instant::now(), token));
    }

    while let Some((signed, token)) =
        ageing.pop_front_if(|(_, token)| token.expires - LAST_SECONDS <= SystemTime::now())
    {
        let counted = present(&token);
        let mut record = record();
        if record.tally.keys.last() != Some(&token.key) {
            record.outlived_signing += counted;
        }
        record.finished = Some(signed);
    }
}
