//! `keywheel serve`: serves published keys over HTTP.
//!
//! `watch` follows policies and ConfigMaps, and `source` reduces each object to the few fields that matter. `catalog`
//! joins those into a prebuilt `reply` for each path, which `routes` looks up. No request waits for the API server, and
//! no Secret is ever read.

mod catalog;
mod reply;
mod routes;
mod source;
mod watch;

use std::{net::SocketAddr, num::NonZeroUsize, sync::Arc};

use anyhow::{Context as _, Result};
use tokio::net::TcpListener;

use self::catalog::Catalog;
use crate::process::{Connection, Logging, listener, shutdown};

/// The worker threads are capped because a pod with no CPU limit sees every core of its node, and each thread costs
/// memory.
const MAX_THREADS: usize = 4;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Where to serve the keys, /healthz and /readyz
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:8080")]
    http_addr: SocketAddr,
    /// Serve only this namespace; may be repeated [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    watch_namespace: Vec<String>,
    #[command(flatten)]
    logging: Logging,
}

/// Runs the server until SIGTERM or Ctrl-C.
pub fn run(connection: &Connection, options: Options) -> Result<()> {
    options.logging.start();
    let threads = std::thread::available_parallelism().map_or(1, NonZeroUsize::get).min(MAX_THREADS);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let result = runtime.block_on(serve(connection, options));
    // Dropping the runtime would wait for a DNS lookup that hangs, and so keep the process from exiting.
    runtime.shutdown_background();
    result
}

async fn serve(connection: &Connection, options: Options) -> Result<()> {
    let signal = shutdown()?;
    let client = watch::client(connection.config().await?)?;
    let address = options.http_addr;
    let socket = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another --http-addr"))?;
    tracing::info!(address = %socket.local_addr()?, version = env!("CARGO_PKG_VERSION"), "listening");

    let catalog = Arc::new(Catalog::default());
    tokio::spawn(watch::start(client, options.watch_namespace.into_iter().collect(), catalog.clone()));
    listener::serve(socket, routes::routes(catalog), signal).await;
    Ok(())
}
