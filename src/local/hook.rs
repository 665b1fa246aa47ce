//! `--exec`. It runs beside the loop, so that it cannot delay a deadline, and until it has succeeded for the entries
//! that are there, so that a crash cannot lose it.

use std::{
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};

use super::{disk::Directory, keeper::Delivery};

/// The digest of the entries that the command last succeeded for.
const LAST_SUCCESS_FILE: &str = "signalled";
const TIMEOUT: Duration = Duration::from_secs(60);
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);

pub struct Hook<'a> {
    command: String,
    entries: &'a Directory,
    state: &'a Directory,
    /// The last start, for which entries, and its process until that ends.
    started: Instant,
    digest: String,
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

    /// Collects the command if it has ended, and starts it if it is owed. It never waits.
    pub fn poll(&mut self, delivery: &Delivery) -> Result<()> {
        self.reap()?;
        let is_new = self.digest != delivery.digest;
        if self.child.is_some() || (!is_new && self.started.elapsed() < self.retry_delay) {
            return Ok(());
        }
        if self.state.read(LAST_SUCCESS_FILE)?.is_some_and(|digest| digest.expose() == delivery.digest.as_bytes()) {
            return Ok(());
        }
        self.retry_delay = if is_new { FIRST_RETRY_DELAY } else { (self.retry_delay * 2).min(MAX_RETRY_DELAY) };
        (self.started, self.digest) = (Instant::now(), delivery.digest.clone());
        let mut shell = Command::new("sh");
        shell.args(["-c", &self.command]).stdin(Stdio::null());
        shell.env("KEYWHEEL_DIR", self.entries.path()).env("KEYWHEEL_KID", &delivery.kid);
        self.child = Some(shell.spawn().context("cannot start sh for --exec")?);
        Ok(())
    }

    /// Runs the command to its end, if it is owed.
    pub async fn finish(&mut self, delivery: &Delivery) -> Result<()> {
        self.poll(delivery)?;
        while self.child.is_some() {
            tokio::time::sleep(Duration::from_millis(10)).await;
            self.reap()?;
        }
        Ok(())
    }

    fn reap(&mut self) -> Result<()> {
        let Some(child) = &mut self.child else { return Ok(()) };
        let Some(status) = child.try_wait()? else {
            if self.started.elapsed() >= TIMEOUT {
                child.kill()?;
            }
            return Ok(());
        };
        self.child = None;
        match status.success() {
            true => self.state.write(LAST_SUCCESS_FILE, self.digest.as_bytes()),
            false if self.started.elapsed() >= TIMEOUT => {
                bail!("the --exec command was killed after {TIMEOUT:?}")
            }
            false => bail!("the --exec command failed ({status})"),
        }
    }
}
