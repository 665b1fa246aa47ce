//! `keywheel serve`: serves published keys over HTTP and HTTPS.
//!
//! `watch` follows policies and ConfigMaps, and `source` reduces each object to the few fields that matter. `served` has
//! the ConfigMap's keys that are on the status's `roster`. `catalog` makes those into a prebuilt `reply` for each path,
//! which `routes` looks up. `verifier` checks tokens for gateways, and `tokens` counts them for `metrics`. No request waits
//! for the API server, and no Secret is ever read.

mod catalog;
mod metrics;
mod reply;
mod roster;
mod routes;
mod served;
mod source;
mod tls;
mod tokens;
mod verifier;
mod watch;

use std::{net::SocketAddr, num::NonZeroUsize, path::PathBuf, sync::Arc};

use anyhow::Result;
use keywheel_plumbing::{
    Connection, Logging, Throttle,
    listener::{self, Crowd, Limits, Listeners, bind},
    shutdown,
};
use tokio::time::Instant;

use self::{catalog::Catalog, metrics::ServeMetrics};
pub use self::{roster::Roster, served::ServedKeys};

/// The worker threads are capped because a pod with no CPU limit sees every core of its node, and each thread costs
/// memory.
const MAX_THREADS: usize = 4;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Where to serve the keys, /healthz and /readyz
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:8080")]
    http_addr: SocketAddr,
    /// Where to serve the same over TLS, such as 0.0.0.0:8443 [default: nowhere]
    #[arg(long, value_name = "ADDRESS", requires_all = ["tls_cert_file", "tls_private_key_file"])]
    https_addr: Option<SocketAddr>,
    /// The TLS certificate and its chain, in PEM. A renewed one is taken up with no restart
    #[arg(long, value_name = "FILE", requires = "https_addr")]
    tls_cert_file: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "https_addr")]
    tls_private_key_file: Option<PathBuf>,
    /// Where to serve /metrics, such as 0.0.0.0:9090 [default: nowhere]
    #[arg(long, value_name = "ADDRESS")]
    metrics_addr: Option<SocketAddr>,
    /// Past this many connections, HTTP and HTTPS together, the idle and the slow are closed
    #[arg(long, value_name = "COUNT", default_value_t = 10_240, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    max_connections: u32,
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
    let files = options.tls_cert_file.zip(options.tls_private_key_file);
    let tls = files.map(|(certificate, private_key)| tls::acceptor(certificate, private_key)).transpose()?;
    let (started, crowd) = (Instant::now(), Crowd::new(limits(options.max_connections as usize)));
    let throttle = Throttle::logged(connection.config().await?.service());
    let socket = bind(options.http_addr, "--http-addr").await?;
    let mut tls_socket = None;
    if let Some(address) = options.https_addr {
        let socket = tls_socket.insert(bind(address, "--https-addr").await?);
        tracing::info!(address = %socket.local_addr()?, "listening for TLS");
    }
    let catalog = Arc::new(Catalog::new());
    if let Some(address) = options.metrics_addr {
        let socket = bind(address, "--metrics-addr").await?;
        tracing::info!(address = %socket.local_addr()?, "listening for metrics");
        let metrics =
            ServeMetrics { catalog: catalog.clone(), throttle: throttle.clone(), started, crowd: crowd.clone() };
        listener::spawn(socket, metrics::routes(metrics));
    }
    tracing::info!(address = %socket.local_addr()?, version = env!("CARGO_PKG_VERSION"), "listening");

    tokio::spawn(watch::start(throttle, options.watch_namespace.into_iter().collect(), catalog.clone()));
    Listeners { plain: socket, tls: tls_socket.zip(tls) }.serve(crowd, routes::routes(catalog), signal).await;
    Ok(())
}

fn limits(max_connections: usize) -> Limits {
    let limits = Limits::for_clients(max_connections);
    if limits.connections < max_connections {
        tracing::warn!(
            connections = limits.connections,
            "the limit on open files allows fewer connections than --max-connections; raise the hard limit (ulimit -Hn)"
        );
    }
    limits
}
