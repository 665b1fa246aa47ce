//! `keywheel claim`: after a real recovery, has this installation take over what the lost one made.

use anyhow::{Result, bail};
use keywheel_api::{Duration, JwtSecretPolicy, Unclaimed, names::annotation};
use keywheel_plumbing::Connection;
use serde_json::json;

use super::{
    cluster::Cluster,
    policy::{NO_OPERATOR, Patience, policy_name, status_of},
    screen::{confirm, inline, say},
    status::warn_if_unattended,
};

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
    timeout: Duration,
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
        let patience = Patience::new(self.timeout.seconds());
        while let Some(left) = status_of(&cluster.policy(name).await?).unclaimed {
            if left.claim != unclaimed.claim {
                bail!("what there is to claim has changed, so run this again. {}", describe(name, &left));
            }
            patience.check(NO_OPERATOR)?;
            patience.pause().await;
        }
        say("Done: they are this installation's.")
    }
}

fn describe(policy: &str, Unclaimed { things, count, .. }: &Unclaimed) -> String {
    let lines: String = things.iter().map(|thing| format!("\n  {}", inline(thing))).collect();
    format!("{policy} uses {count} thing(s) of another installation:{lines}")
}
