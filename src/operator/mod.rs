//! The controller.
//!
//! Watches fill the `cache` and put policies on the `queue`. For each, `reconcile` gathers, plans, stores, delivers and
//! reports. The cache can only show that there is nothing to do: whatever is written is decided on live reads, and
//! every write is conditional on what was read.

mod cache;
mod cluster;
mod events;
mod forge;
mod id;
mod lease;
mod metrics;
mod object;
mod output;
mod policy;
mod probes;
mod queue;
mod reconcile;
mod report;
mod restart;
mod watch;
mod workload;
mod world;

use std::{net::SocketAddr, num::NonZeroUsize, sync::Arc};

use anyhow::{Context as _, Result, bail};
use tokio::{net::TcpListener, sync::watch::channel};

use self::{
    cache::Cache, cluster::Cluster, events::Events, forge::KeyGenerator, lease::Lease, metrics::Metrics, queue::Queue,
};
use crate::{
    api,
    process::{Connection, Logging, shutdown, watch::Watch},
};

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:8080")]
    http_addr: SocketAddr,
    /// Watch only this namespace; may be repeated [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    watch_namespace: Vec<String>,
    /// Handle only the policies with these labels, such as shard=a
    #[arg(long, value_name = "LABELS")]
    selector: Option<String>,
    /// Work only while holding a Lease, in the namespace of -n
    #[arg(long)]
    leader_elect: bool,
    /// The Lease's name; each shard needs its own
    #[arg(long, value_name = "NAME", default_value = "keywheel")]
    lease_name: String,
    /// How long a standby waits for a silent leader
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = seconds::<2, 3600>)]
    lease_duration: u32,
    /// How long a watch may last, and so stay silent, before it is opened again
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = seconds::<1, 290>)]
    watch_timeout: u32,
    /// How many policies to work on at once
    #[arg(long, value_name = "COUNT", default_value = "32")]
    concurrency: NonZeroUsize,
    /// Neither watch nor restart workloads
    #[arg(long)]
    no_restarts: bool,
    #[command(flatten)]
    logging: Logging,
}

fn seconds<const MIN: u32, const MAX: u32>(text: &str) -> Result<u32, String> {
    let seconds = text.parse::<api::Duration>().map_err(|error| error.to_string())?.seconds();
    (MIN..=MAX).contains(&seconds).then_some(seconds).ok_or_else(|| format!("must be from {MIN}s to {MAX}s"))
}

impl Options {
    fn watches(&self, namespace: &str) -> bool {
        self.watch_namespace.is_empty() || self.watch_namespace.iter().any(|watched| watched == namespace)
    }
}

/// What every task shares.
struct Context {
    options: Options,
    cluster: Cluster,
    cache: Cache,
    queue: Queue,
    forge: KeyGenerator,
    events: Events,
    metrics: Metrics,
}

/// A mutex for short, synchronous work on plain data, which is still sound if a holder has panicked.
#[derive(Debug, Default)]
struct Shared<T>(std::sync::Mutex<T>);

impl<T> Shared<T> {
    fn lock(&self) -> std::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

/// Runs until a signal, or until the Lease is lost.
pub fn run(connection: &Connection, options: Options) -> Result<()> {
    options.logging.start();
    // The work is waiting on the API server, and one thread does that in the least CPU time and memory.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(connection, options));
    // Nothing waits for a key that is still being generated.
    runtime.shutdown_background();
    result
}

async fn serve(connection: &Connection, mut options: Options) -> Result<()> {
    let mut signal = std::pin::pin!(shutdown()?);
    options.watch_namespace.sort_unstable();
    options.watch_namespace.dedup();
    let mut config = connection.config().await?;
    config.read_timeout = Some(Watch::read_timeout(options.watch_timeout));
    let namespace = config.default_namespace.clone();
    let cluster = Cluster::new(config.try_into().context("cannot use the cluster's credentials")?);
    let listener = TcpListener::bind(options.http_addr)
        .await
        .with_context(|| format!("cannot listen on {}; choose another --http-addr", options.http_addr))?;
    tracing::info!(address = %listener.local_addr()?, version = env!("CARGO_PKG_VERSION"), "listening");

    let identity = lease::identity();
    let mut lease = options
        .leader_elect
        .then(|| Lease::new(cluster.clone(), &namespace, &options.lease_name, &identity, options.lease_duration));
    let context = Arc::new(Context {
        options,
        cluster,
        cache: Cache::default(),
        queue: Queue::default(),
        forge: KeyGenerator::new(),
        events: Events::new(identity),
        metrics: Metrics::new(),
    });
    let (synced, is_synced) = channel(false);
    tokio::spawn(probes::serve(listener, context.clone(), is_synced));

    let ready = async {
        watch::start(&context).await;
        synced.send_replace(true);
        tracing::info!("caches are filled");
        if let Some(lease) = &mut lease {
            lease.acquire().await;
        }
    };
    tokio::select! {
        () = ready => {}
        () = &mut signal => return Ok(()),
    }
    lead(&context, lease, signal).await
}

async fn lead(context: &Arc<Context>, lease: Option<Lease>, signal: impl Future<Output = ()>) -> Result<()> {
    context.metrics.lead();
    let work = queue::dispatch(context, signal);
    let Some(mut lease) = lease else {
        work.await;
        return Ok(());
    };
    tokio::select! {
        () = work => {}
        () = lease.hold() => bail!("lost the Lease, so another replica may be leading; stopping"),
    }
    lease.release().await;
    Ok(())
}
