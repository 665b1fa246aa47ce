//! The flags of `keywheel operator`.

use std::{net::SocketAddr, num::NonZeroUsize};

use keywheel_api as api;
use keywheel_plumbing::Logging;

use super::{key_store::TransitOptions, remote::ApiServerAddress};

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:8080")]
    pub(super) http_addr: SocketAddr,
    /// Watch only this namespace; may be repeated [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub(super) watch_namespace: Vec<String>,
    /// Handle only the policies with these labels, such as shard=a
    #[arg(long, value_name = "LABELS")]
    pub(super) selector: Option<String>,
    /// Work only while holding a Lease, in the namespace of -n
    #[arg(long)]
    pub(super) leader_elect: bool,
    /// The Lease's name; each shard needs its own
    #[arg(long, value_name = "NAME", default_value = "keywheel")]
    pub(super) lease_name: String,
    /// How long a standby waits for a silent leader
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = seconds::<2, 3600>)]
    pub(super) lease_duration: u32,
    /// How long a watch may last, and so stay silent, before it is opened again
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = seconds::<1, 290>)]
    pub(super) watch_timeout: u32,
    /// How many policies to work on at once
    #[arg(long, value_name = "COUNT", default_value = "32")]
    pub(super) concurrency: NonZeroUsize,
    /// Neither watch nor restart workloads, and do not look at pods
    #[arg(long)]
    pub(super) no_restarts: bool,
    /// Let replicas take their keys from this API server; may be repeated [default: none]
    #[arg(long, value_name = "URL")]
    pub(super) allow_remote: Vec<ApiServerAddress>,
    /// Record requesters' names as verified, since the chart's admission policy checks them
    #[arg(long)]
    pub(super) verified_requesters: bool,
    #[command(flatten)]
    pub(super) logging: Logging,
    #[command(flatten)]
    pub(super) transit: TransitOptions,
}

fn seconds<const MIN: u32, const MAX: u32>(text: &str) -> Result<u32, String> {
    let seconds = text.parse::<api::Duration>().map_err(|error| error.to_string())?.seconds();
    (MIN..=MAX).contains(&seconds).then_some(seconds).ok_or_else(|| format!("must be from {MIN}s to {MAX}s"))
}

impl Options {
    pub(super) fn watches(&self, namespace: &str) -> bool {
        self.watch_namespace.is_empty() || self.watch_namespace.iter().any(|watched| watched == namespace)
    }
}
