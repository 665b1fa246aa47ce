//! The operator's HTTP routes.

use std::sync::Arc;

use axum::{Router, routing::get};
use http::{StatusCode, header};
use keywheel_plumbing::listener::OPEN_METRICS;
use tokio::sync::watch::Receiver;

use super::Metrics;

/// `/healthz` is answered by the thread that reconciles, so it fails if that hangs, but not if the API server is down.
pub fn routes(metrics: Arc<Metrics>, synced: Receiver<bool>) -> Router {
    let ready = async move || match *synced.borrow() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "the caches are not filled yet; the log says why\n"),
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async move || ([(header::CONTENT_TYPE, OPEN_METRICS)], metrics.encode())))
}
