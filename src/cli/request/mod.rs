//! The commands that ask the operator for something. Each is a patch of the policy, which says who asked and why.

mod change;
mod dry_run;
mod ownership;
mod proof;
mod refresh;
mod safeguard;
mod wait;

use std::{convert::Infallible, ffi::OsString, time::Instant};

use anyhow::{Result, bail, ensure};
use keywheel_api::{Duration, JwtSecretPolicy, names::annotation, shell::revoke_command};
use keywheel_plumbing::{Backoff, Connection, jittered, random_id};
use keywheel_ring::MAX_NOTE_LENGTH;
use serde_json::json;
use tokio::time::sleep;

use self::{change::PolicyEdit, safeguard::Safeguard, wait::Waiter};
use super::{
    cluster::{Cluster, refused},
    policy::{is_observed, policy_name},
    screen::{confirm, note, say},
    status::warn_if_unattended,
};

/// No real argument can have this in it.
const KID_MARK: char = '\0';
const MAX_ATTEMPTS: u32 = 50;
const RETRY: Backoff =
    Backoff { first: std::time::Duration::from_millis(20), max: std::time::Duration::from_millis(400) };
/// How long to wait for the operator to observe an earlier request before sending this one.
const OBSERVE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct Target {
    /// The policy
    #[arg(value_parser = policy_name)]
    policy: String,
    /// Why, for the history
    #[arg(long, value_name = "TEXT", value_parser = reason)]
    reason: Option<String>,
    /// Change nothing: show what would happen, and which tokens would stop verifying
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Show progress until the operator has done it, and fail if it does not
    #[arg(long)]
    wait: bool,
    /// How long to wait. The request stands after that
    #[arg(long, value_name = "DURATION", default_value = "15m")]
    timeout: Duration,
}

#[derive(Debug, clap::Subcommand)]
pub enum Request {
    /// Sign with a new key, as soon as that is safe
    Rotate {
        #[command(flatten)]
        target: Target,
        /// Do it now, without waiting for propagation, room, minInterval or a window
        #[arg(long)]
        force: bool,
        /// Also revoke the outgoing key, this long from now
        #[arg(long, value_name = "DURATION")]
        grace: Option<Duration>,
        /// Do not ask before revoking
        #[arg(short, long)]
        yes: bool,
    },
    /// Stop accepting keys, for good
    Revoke {
        #[command(flatten)]
        target: Target,
        /// The keys, as `status` lists them
        #[arg(value_name = "KID", required_unless_present = "all", value_parser = unmarked_kid)]
        kids: Vec<String>,
        /// Every key that the policy has now
        #[arg(long, conflicts_with = "kids")]
        all: bool,
        /// Go on accepting them for this long
        #[arg(long, value_name = "DURATION")]
        grace: Option<Duration>,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
    /// Sign with an earlier key again, and rotate no further until `resume`
    Rollback {
        #[command(flatten)]
        target: Target,
        /// The key to sign with [default: the one that signed last]
        #[arg(value_parser = unmarked_kid)]
        kid: Option<String>,
    },
    /// Stop rotating. Keys still expire, and can be revoked
    Suspend(Target),
    /// Rotate again, after `suspend` or `rollback`
    Resume(Target),
}

/// One in 64 thumbprints begins with a hyphen, and would be taken for flags. So an argument of exactly that form gets a
/// mark in front, which [`unmarked_kid`] takes off. clap's `allow_hyphen_values` would take every later flag for a kid.
pub fn mark_hyphenated_kids(arguments: Vec<OsString>) -> Vec<OsString> {
    let takes_kids = arguments.iter().any(|argument| argument == "revoke" || argument == "rollback");
    let is_kid = |text: &&str| {
        let is_digest =
            text.len() == 43 && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        // No flag has a capital letter, and nor has a namespace that is joined to `-n`.
        takes_kids && is_digest && text.starts_with('-') && text.contains(char::is_uppercase)
    };
    let mark = |it: OsString| it.to_str().filter(is_kid).map(|kid| format!("{KID_MARK}{kid}").into()).unwrap_or(it);
    arguments.into_iter().map(mark).collect()
}

fn unmarked_kid(text: &str) -> Result<String, Infallible> {
    Ok(text.trim_start_matches(KID_MARK).into())
}

fn reason(text: &str) -> Result<String, String> {
    if text.len() > MAX_NOTE_LENGTH {
        return Err(format!("the history keeps at most {MAX_NOTE_LENGTH} bytes; link to the rest"));
    }
    Ok(text.into())
}

impl Request {
    pub async fn run(&self, connection: &Connection) -> Result<()> {
        let (target, confirmed) = match self {
            Self::Rotate { target, yes, .. } | Self::Revoke { target, yes, .. } => (target, *yes),
            Self::Rollback { target, .. } | Self::Suspend(target) | Self::Resume(target) => (target, true),
        };
        target.request(connection, self, confirmed).await
    }
}

impl Target {
    async fn request(&self, connection: &Connection, request: &Request, confirmed: bool) -> Result<()> {
        let cluster = Cluster::connect(connection).await?;
        let policy = self.read_once_observed(&cluster).await?;
        warn_if_unattended(&policy);
        let proposed = request.change(&policy)?;
        proposed.warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
        if !confirmed && !self.dry_run && !proposed.goal.revoked.is_empty() {
            confirm_revocation(&proposed)?;
        }
        // Failing to learn the caller's name is only a warning, because in an emergency an anonymous request is better
        // than none.
        let caller = cluster.caller().await;
        let by = caller.map_err(|error| note(format!("warning: the history will not say who: {error}"))).ok();

        let (change, policy, safeguard) = self.send(&cluster, policy, request, &proposed, by.as_deref()).await?;
        if self.dry_run {
            return dry_run::show(&cluster, &policy, &change).await;
        }
        ownership::release(&cluster, &policy).await;
        if let Some(safeguard) = &safeguard {
            safeguard.copy_unless_stored(&cluster, &change.goal, &policy).await;
        }
        say(format!("{}: {}", self.policy, change.summary))?;
        // Pods can be refreshed only after their Secret has changed, so an urgent request waits briefly even without
        // `--wait`.
        if self.wait || change.urgent {
            Waiter::new(self, &change.goal, &policy, by, safeguard).wait(&cluster, change.urgent).await?;
        }
        Ok(())
    }

    /// Reads the policy, waiting briefly for the operator to observe its latest spec. The annotations name only one
    /// requester at a time, so patching too soon would credit the previous request to this caller.
    async fn read_once_observed(&self, cluster: &Cluster) -> Result<JwtSecretPolicy> {
        let start = Instant::now();
        loop {
            let policy = cluster.policy(&self.policy).await?;
            if is_observed(&policy) || start.elapsed() >= OBSERVE_TIMEOUT {
                return Ok(policy);
            }
            sleep(jittered(OBSERVE_TIMEOUT / 20)).await;
        }
    }

    /// Sends the patch on condition of the `resourceVersion` that the change was computed from, so that it cannot
    /// overwrite another request. After a conflict, the change is computed again from the new version.
    async fn send(
        &self,
        cluster: &Cluster,
        mut policy: JwtSecretPolicy,
        request: &Request,
        proposed: &PolicyEdit,
        by: Option<&str>,
    ) -> Result<(PolicyEdit, JwtSecretPolicy, Option<Safeguard>)> {
        let id = random_id();
        for attempt in 0..MAX_ATTEMPTS {
            let change = request.change(&policy)?;
            if matches!(request, Request::Rotate { .. }) && change.goal.revoked != proposed.goal.revoked {
                let kid = proposed.goal.revoked.first().map_or("", String::as_str);
                let command = revoke_command(&cluster.namespace, &self.policy, kid);
                bail!("it has just rotated, so nothing was requested; run `{command}`");
            }
            let mut annotations =
                json!({annotation::REQUEST_ID: id, annotation::REQUESTED_BY: by, annotation::REASON: self.reason});
            if let Some(name) = change.annotation {
                annotations[name] = id.as_str().into();
            }
            if let Some(value) = &change.goal.revoke_all {
                annotations[annotation::REVOKE_ALL] = value.as_str().into();
            }
            let safeguard = Safeguard::add_to(&mut annotations, &change.goal, &policy);
            let metadata = json!({"resourceVersion": policy.metadata.resource_version, "annotations": annotations});
            let patch = json!({"metadata": metadata, "spec": change.spec});
            match cluster.merge(&cluster.namespace, &self.policy, &patch, self.dry_run).await {
                Ok(patched) => return Ok((change, patched, safeguard)),
                Err(error) if refused(&error, 409) => sleep(RETRY.delay(attempt)).await,
                Err(error) => return Err(error),
            }
            policy = self.read_once_observed(cluster).await?;
        }
        bail!("the policy changed during each of {MAX_ATTEMPTS} attempts, so nothing was requested; try again")
    }
}

/// Asks the user to confirm a revocation. If standard input is not a terminal, nobody can answer, so it goes ahead.
fn confirm_revocation(PolicyEdit { summary, .. }: &PolicyEdit) -> Result<()> {
    let question =
        format!("This will {summary}.\nTokens of a revoked key are refused, and it cannot be undone. Go on?");
    ensure!(confirm(&question)? != Some(false), "nothing was revoked");
    Ok(())
}
