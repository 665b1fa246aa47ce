//! `local`: the operator's loop, with a file for the policy and directories for its two Secrets.

mod disk;
mod hook;
mod ignore;
mod reconcile;
mod source;
mod volume;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::Timestamp;
use keywheel_plumbing::{Logging, escape::inline, shutdown};

pub use volume::Stamp;

use self::{disk::Directory, hook::Hook, reconcile::Directories, source::PolicyFile, volume::EntryFolder};

/// How often the policy file, the clock and the command are looked at.
const TICK: Duration = Duration::from_millis(250);
/// How often the directories are checked for damage, and a reconcile that failed is tried again.
const RECHECK: Duration = Duration::from_secs(3);
const MAX_UNSETTLED_READS: u32 = 4;
/// How often `--once` goes on to what a successful command has made due. A short interval could keep it going for ever.
const MAX_ROUNDS: u32 = 3;
const HELD: &str = "no key is promoted, and none that the app may sign with expires, until it succeeds";

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The policy file, which is read again when it changes, or - for standard input
    #[arg(short, long, value_name = "FILE")]
    filename: PathBuf,
    /// Where to write the entries, as a kubelet would
    #[arg(long)]
    dir: PathBuf,
    /// Where to keep the key ring [default: DIR.keyring, beside DIR]
    #[arg(long, value_name = "DIR")]
    keyring_dir: Option<PathBuf>,
    /// Which policy, if the file has several
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// A shell command to run after each change of the entries
    #[arg(long, value_name = "CMD")]
    exec: Option<String>,
    /// Do what is due now, then exit
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    logging: Logging,
}

impl Options {
    pub async fn run(self) -> Result<()> {
        self.logging.start();
        let mut source = PolicyFile::open(self.filename.clone(), self.policy.clone());
        // With nothing to fall back on, a bad file leaves no directory behind.
        if let Some(error) = source.error().filter(|_| !self.dir.exists()) {
            bail!("{error}");
        }
        let (entries, state) = self.lock_directories()?;
        let mut hook = self.exec.map(|command| Hook::new(command, &entries, &state));
        let mut directories = Directories::new(EntryFolder(&entries), &state, hook.is_some());
        let mut outcome = directories.reconcile(source.in_force(&state)?)?;
        if self.once {
            if let Some(hook) = &mut hook {
                let mut rounds = 0..MAX_ROUNDS;
                while hook.finish(&outcome).await.map_err(|error| anyhow!("{error:#}; {HELD}"))?
                    && rounds.next().is_some()
                {
                    outcome = directories.reconcile(source.in_force(&state)?)?;
                }
            }
            return match source.error().or(outcome.stall.as_deref()) {
                Some(error) => bail!("{error}"),
                None => Ok(()),
            };
        }

        let mut stop = std::pin::pin!(shutdown()?);
        let (mut checked, mut failure, mut unsettled_reads) = (Instant::now(), None, 0);
        loop {
            let due = outcome.wake.is_some_and(|at| at.timestamp() <= Timestamp::now());
            let changed = source.refresh();
            // What is due waits for an edit that has just been seen, since that edit may suspend or revoke. It does not wait
            // for ever for a file that never stops changing.
            unsettled_reads = if source.is_changing() { unsettled_reads + 1 } else { 0 };
            if (1..=MAX_UNSETTLED_READS).contains(&unsettled_reads) {
                tokio::time::sleep(TICK).await;
                continue;
            }
            if changed || due || checked.elapsed() >= RECHECK {
                checked = Instant::now();
                match source.in_force(&state).and_then(|policy| directories.reconcile(policy)) {
                    Ok(next) => (outcome, failure) = (next, None),
                    Err(error) => {
                        let error = inline(format!("{error:#}"));
                        if failure.as_ref() != Some(&error) {
                            tracing::error!("{error}; trying again");
                        }
                        (outcome.wake, failure) = (None, Some(error));
                    }
                }
            }
            match hook.as_mut().map(|hook| hook.poll(&outcome)) {
                // The keys' clocks start once the app has been told.
                Some(Ok(true)) => outcome.wake = Some(Timestamp::now().into()),
                Some(Err(error)) => tracing::warn!("{error:#}; it will be run again, and {HELD}"),
                Some(Ok(false)) | None => {}
            }
            let until_wake = outcome.wake.map(|at| Timestamp::now().duration_until(at.timestamp()));
            let pause = until_wake.map_or(TICK, |until| until.try_into().unwrap_or(Duration::ZERO).min(TICK));
            tokio::select! {
                () = &mut stop => return Ok(()),
                () = tokio::time::sleep(pause) => {}
            }
        }
    }

    /// The entries' directory and the ring's, both locked.
    fn lock_directories(&self) -> Result<(Directory, Directory)> {
        let entries = Directory::lock(&self.dir)?;
        let path = self.keyring_dir.clone().unwrap_or_else(|| entries.path().with_added_extension("keyring"));
        let advice = "the key ring must be kept outside --dir, which apps read; pass another --keyring-dir";
        ensure!(!disk::resolve(&path)?.starts_with(entries.path()), advice);
        let state = Directory::lock(&path).context("cannot use the key ring's directory, which --keyring-dir sets")?;
        Ok((entries, state))
    }
}
