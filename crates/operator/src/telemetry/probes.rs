//! The operator's HTTP routes.

use std::sync::Arc;

use axum::{
    Router,
    http::{StatusCode, header},
    routing::get,
};
use hyper_util::service::TowerToHyperService;
use keywheel_plumbing::listener::{self, OPEN_METRICS};
use tokio::{net::TcpListener, sync::watch::Receiver};

use super::Metrics;

/// `/healthz` is answered by the thread that reconciles, so it fails if that hangs, but not if the API server is down.
pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, synced: Receiver<bool>) {
    let ready = async move || match *synced.borrow() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "the caches are not filled yet; the log says why\n"),
    };
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async move || ([(header::CONTENT_TYPE, OPEN_METRICS)], metrics.encode())));
    listener::serve(listener, TowerToHyperService::new(routes), std::future::pending()).await;
}
