//! The plumbing that the commands share: the connection to a cluster, watches, the HTTP listener, logging, escaping of
//! untrusted text, and shutdown signals.

mod backoff;
mod connection;
pub mod escape;
pub mod list;
pub mod listener;
mod logging;
mod shared;
mod throttle;
pub mod watch;

pub use backoff::{Backoff, jittered};
pub use connection::{Config, Connection, Service, Transport};
pub use logging::Logging;
pub use shared::Shared;
pub use throttle::{MAX_PAUSE, Throttle};

/// Resolves on SIGTERM or Ctrl-C. The signals are caught from this call on, not from the first poll.
pub fn shutdown() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// A random word that nothing else will have. It is a name, and not a secret.
pub fn random_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}

/// The message of the last error in a chain of causes.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
