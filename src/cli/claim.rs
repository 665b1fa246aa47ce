//! `keywheel claim`: after a real recovery, has this installation take over what the lost one made.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use keywheel_api::{self as api, JwtSecretPolicy, Unclaimed, names::annotation};
use keywheel_plumbing::{Backoff, Connection};
use serde_json::json;
use tokio::time::sleep;

use super::{
    cluster::Cluster,
    policy::{NO_OPERATOR, policy_name, status_of},
    screen::{confirm, inline, say, span},
    status::warn_if_unattended,
};

const POLL: Backoff = Backoff { first: Duration::from_millis(50), max: Duration::from_secs(1) };
const WARNING: &str = "If the installation that made them still runs, as it does in a restore drill, this deletes its keys, \
                       or keeps its owner from waiting for it.";

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The policy
    #[arg(value_parser = policy_name)]
    policy: String,
    /// Change nothing: list what would be taken over
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    /// How long to wait for the operator. The request stands after that
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    timeout: api::Duration,
}

impl Options {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let (cluster, name) = (Cluster::connect(connection).await?, &self.policy);
        let policy = cluster.policy(name).await?;
        warn_if_unattended(&policy);
        let status = status_of(&policy);
        if status.keys.is_empty() {
            bail!("{name} has no keys yet, so there is no telling what to claim; `keywheel status {name}` says why");
        }
        let Some(unclaimed) = status.unclaimed else {
            return say(format!("{name} uses nothing that another installation made."));
        };
        say(describe(name, &unclaimed))?;
        if self.dry_run {
            return Ok(());
        }
        if !self.yes && confirm(&format!("{WARNING} Take them over?"))? == Some(false) {
            bail!("nothing was claimed");
        }
        let patch = json!({"metadata": {"annotations": {annotation::CLAIM: unclaimed.claim}}});
        cluster.merge::<JwtSecretPolicy>(&cluster.namespace, name, &patch, false).await?;
        self.wait(&cluster, &unclaimed).await
    }

    async fn wait(&self, cluster: &Cluster, asked: &Unclaimed) -> Result<()> {
        let (start, seconds) = (Instant::now(), self.timeout.seconds().into());
        for attempt in 0.. {
            match status_of(&cluster.policy(&self.policy).await?).unclaimed {
                None => break,
                Some(left) if left.claim != asked.claim => {
                    bail!("what there is to claim has changed, so run this again. {}", describe(&self.policy, &left));
                }
                Some(_) if start.elapsed().as_secs() >= seconds => {
                    bail!("not done after {}, though the request stands: {NO_OPERATOR}", span(seconds));
                }
                Some(_) => sleep(POLL.delay(attempt)).await,
            }
        }
        say("Done: they are this installation's.")
    }
}

fn describe(policy: &str, Unclaimed { things, count, .. }: &Unclaimed) -> String {
    let lines: String = things.iter().map(|thing| format!("\n  {}", inline(thing))).collect();
    format!("{policy} uses {count} thing(s) of another installation:{lines}")
}
