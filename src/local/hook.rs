//! Runs the `--exec` command of `keywheel local` when the entries change.
//!
//! The main loop never waits for the command, so a slow one cannot delay a revocation. The command is retried until it
//! succeeds for the present entries, and the engine holds the keys until then. That success is recorded on disk, so a crash
//! can neither make a run be skipped nor end a hold.

use std::{
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};

use super::{disk::Directory, reconcile::FolderOutcome};

/// The file that stores the digest of the entries for which the command last succeeded.
const LAST_SUCCESS_FILE: &str = "signalled";
const TIMEOUT: Duration = Duration::from_secs(60);
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);

/// The digest of the entries that the app is known to have been told of. A record that cannot be read says nothing.
pub fn last_success(state: &Directory) -> Option<String> {
    Some(String::from_utf8_lossy(state.read(LAST_SUCCESS_FILE).ok()??.expose()).into())
}

pub struct Hook<'a> {
    command: String,
    entries: &'a Directory,
    state: &'a Directory,
    /// When the command was last started.
    started: Instant,
    /// The digest of the entries that the command was last started for.
    digest: String,
    /// The command's process, until it has been reaped.
    child: Option<Child>,
    retry_delay: Duration,
}

impl<'a> Hook<'a> {
    pub fn new(command: String, entries: &'a Directory, state: &'a Directory) -> Self {
        Self {
            command,
            entries,
            state,
            started: Instant::now(),
            digest: String::new(),
            child: None,
            retry_delay: FIRST_RETRY_DELAY,
        }
    }

    /// Reaps the command if it has ended. Otherwise starts it, if it has not yet succeeded for `delivery` and no retry
    /// delay is running. Returns whether it has just succeeded. This never blocks on the command.
    pub fn poll(&mut self, delivery: &FolderOutcome) -> Result<bool> {
        if self.reap()? {
            return Ok(true);
        }
        let is_new = self.digest != delivery.digest;
        let must_wait = self.child.is_some() || (!is_new && self.started.elapsed() < self.retry_delay);
        if must_wait || last_success(self.state).as_ref() == Some(&delivery.digest) {
            return Ok(false);
        }
        self.retry_delay = if is_new {
            FIRST_RETRY_DELAY
        } else {
            keywheel_plumbing::jittered((self.retry_delay * 2).min(MAX_RETRY_DELAY))
        };
        (self.started, self.digest) = (Instant::now(), delivery.digest.clone());
        // A command that fails may still have reached the app, which then no longer has the entries of the last success.
        self.state.remove(LAST_SUCCESS_FILE)?;
        let mut shell = Command::new("sh");
        shell.args(["-c", &self.command]).stdin(Stdio::null());
        shell.env("KEYWHEEL_DIR", self.entries.path()).env("KEYWHEEL_KID", &delivery.kid);
        self.child = Some(shell.spawn().context("cannot start sh for --exec")?);
        Ok(false)
    }

    /// Like [`Self::poll`], but waits for the command to end.
    pub async fn finish(&mut self, delivery: &FolderOutcome) -> Result<bool> {
        let mut has_succeeded = self.poll(delivery)?;
        while self.child.is_some() {
            tokio::time::sleep(Duration::from_millis(10)).await;
            has_succeeded = self.reap()?;
        }
        Ok(has_succeeded)
    }

    /// Records the result of a command that has ended, and kills one that has run past the timeout. Returns whether
    /// the command has just succeeded.
    fn reap(&mut self) -> Result<bool> {
        let Some(child) = &mut self.child else { return Ok(false) };
        let Some(status) = child.try_wait()? else {
            if self.started.elapsed() >= TIMEOUT {
                child.kill()?;
            }
            return Ok(false);
        };
        self.child = None;
        match status.success() {
            true => self.state.write(LAST_SUCCESS_FILE, self.digest.as_bytes()).map(|()| true),
            false if self.started.elapsed() >= TIMEOUT => bail!("the --exec command was killed after {TIMEOUT:?}"),
            false => bail!("the --exec command failed ({status})"),
        }
    }
}
