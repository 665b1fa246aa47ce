//! An HTTP/1 server that no client can tie up, and that closes no connection in the middle of an honest request.
//!
//! `connection` answers one client through a `socket`, which records in the connection's `activity` what it waits for.
//! `crowd` reads those records, and chooses the connections that must go to stay within the `limits`.

mod activity;
mod connection;
mod crowd;
mod limits;
mod socket;
#[cfg(test)]
mod tests;

use std::{
    convert::Infallible,
    io::{self, ErrorKind},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use axum::{Router, response::Response};
use hyper::{Request, body::Incoming};
use socket2::SockRef;
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tower::util::BoxCloneSyncService;

pub use self::{crowd::Crowd, limits::Limits};

/// The content type of `/metrics`.
pub const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// How long requests that are under way may take once the server is stopping.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How many connections the kernel keeps waiting. One that finds no place tries again a second later.
const BACKLOG: i32 = 4096;

/// What answers requests: an axum router or handler.
pub type Routes = BoxCloneSyncService<Request<Incoming>, Response, Infallible>;

/// Listens on the `address` that `flag` has set.
pub async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}; choose another {flag}"))
}

/// Answers probes and scrapes in the background, for as long as the process runs.
pub fn spawn(listener: TcpListener, router: Router) {
    let (listeners, crowd) = (Listeners { plain: listener, tls: None }, Crowd::new(Limits::for_probes()));
    tokio::spawn(listeners.serve(crowd, Routes::new(router), std::future::pending()));
}

/// The ports that share one limit on connections.
pub struct Listeners {
    pub plain: TcpListener,
    pub tls: Option<(TcpListener, TlsAcceptor)>,
}

impl Listeners {
    /// Answers with `routes` until `stop` resolves, and then finishes the requests that are under way.
    pub async fn serve(self, crowd: Arc<Crowd>, routes: Routes, stop: impl Future<Output = ()>) {
        let serve = async {
            tokio::select! {
                () = stop => {}
                () = self.accept_all(&crowd, routes) => {}
            }
            _ = timeout(DRAIN_TIMEOUT, crowd.drain()).await;
        };
        tokio::select! {
            () = serve => {}
            () = crowd.keep_within_limits() => {}
        }
    }

    async fn accept_all(self, crowd: &Arc<Crowd>, routes: Routes) {
        for listener in [&self.plain].into_iter().chain(self.tls.as_ref().map(|(listener, _)| listener)) {
            _ = SockRef::from(listener).listen(BACKLOG);
        }
        loop {
            let vacancy = crowd.vacancy().await;
            match self.accept().await {
                Ok((stream, tls)) => {
                    _ = stream.set_nodelay(true);
                    let (seat, routes) = (crowd.admit(vacancy), routes.clone());
                    match tls {
                        Some(tls) => tokio::spawn(connection::serve_tls(stream, tls.clone(), seat, routes)),
                        None => tokio::spawn(connection::serve_plain(stream, seat, routes)),
                    };
                }
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset) => {}
                Err(error) => {
                    // Most likely there are no file descriptors left.
                    tracing::warn!(%error, "cannot accept a connection; closing idle and slow ones");
                    crowd.make_room();
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// The next connection, with the acceptor if it came in on the TLS port.
    async fn accept(&self) -> io::Result<(TcpStream, Option<&TlsAcceptor>)> {
        let Some((listener, acceptor)) = &self.tls else { return Ok((self.plain.accept().await?.0, None)) };
        tokio::select! {
            accepted = self.plain.accept() => Ok((accepted?.0, None)),
            accepted = listener.accept() => Ok((accepted?.0, Some(acceptor))),
        }
    }
}
