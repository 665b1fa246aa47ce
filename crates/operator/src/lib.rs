//! The controller, which runs the [engine](keywheel_engine) against an API server.
//!
//! The watches fill the cache and put policies on the queue, and each policy that comes off the queue is reconciled.
//! Modules depend only on those below them in this list:
//!
//! - `watch` and `reconcile` do the work, with what `context` holds.
//! - `telemetry` raises Events and serves metrics, `key_store` talks to Vault, and `remote` to other clusters.
//! - `scheduling` has the queue, and `kubernetes` has the client, the cache and the Lease.

mod context;
mod key_store;
mod kubernetes;
mod options;
mod reconcile;
mod remote;
mod scheduling;
mod telemetry;
mod watch;

use std::sync::Arc;

use anyhow::{Result, bail};
use keywheel_plumbing::{Connection, listener, shutdown};
use tokio::sync::watch::channel;

pub use options::Options;

use self::{
    context::Context,
    key_store::{ExternalKeyStore, Transit},
    kubernetes::{Cache, Client, Identifier, Lease, Leftovers, PodLister, Rescue, identity},
    remote::Remotes,
    scheduling::{KeyGenerator, Queue, Rivals},
    telemetry::{Events, Metrics, probes},
};

/// Runs until a signal, or until the Lease is lost.
pub fn run(connection: &Connection, options: Options) -> Result<()> {
    options.logging.start();
    // Most of the work is waiting for the API server, which one thread does with the least CPU time and memory.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(connection, options));
    // A key that is still being generated is of no use now, so its thread is not waited for.
    runtime.shutdown_background();
    result
}

async fn serve(connection: &Connection, mut options: Options) -> Result<()> {
    let mut signal = std::pin::pin!(shutdown()?);
    options.watch_namespace.sort_unstable();
    options.watch_namespace.dedup();
    let config = connection.config().await?;
    let namespace = config.default_namespace.clone();
    let (transit, queue) = (Transit::new(options.transit.clone(), config.transport.clone())?, Arc::<Queue>::default());
    let key_store = transit.map(|transit| ExternalKeyStore::start(transit, queue.clone()));
    let client = Client::new(config.service());
    let socket = listener::bind(options.http_addr, "--http-addr").await?;
    tracing::info!(address = %socket.local_addr()?, version = env!("CARGO_PKG_VERSION"), "listening");

    let identity = identity();
    let mut lease = options
        .leader_elect
        .then(|| Lease::new(client.clone(), &namespace, &options.lease_name, &identity, options.lease_duration));
    let (metrics, cache) = (Arc::new(Metrics::new()), Arc::new(Cache::new(options.selector.is_some())));
    let (synced, is_synced) = channel(false);
    listener::spawn(socket, probes::routes(metrics.clone(), is_synced));
    let context = Arc::new(Context {
        remotes: Remotes::new(options.allow_remote.clone(), options.watch_timeout, queue.clone()),
        options,
        events: Events::new(client.clone(), metrics.clone(), identity),
        pods: PodLister::new(client.clone(), cache.clone()),
        installation: Identifier::new(client.clone(), namespace),
        leftovers: Leftovers::default(),
        client,
        cache,
        queue,
        key_store,
        rivals: Rivals::default(),
        rescue: Rescue::default(),
        key_generator: KeyGenerator::new(),
        metrics,
    });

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

    context.metrics.lead();
    let reconcile = |work| reconcile::run(context.clone(), work);
    let work = context.queue.run(context.options.concurrency.get(), reconcile, signal);
    let Some(mut lease) = lease else {
        work.await;
        return Ok(());
    };
    tokio::select! {
        () = work => {}
        () = lease.keep_renewing() => bail!("lost the Lease, so another replica may be leading; stopping"),
    }
    lease.release().await;
    Ok(())
}
