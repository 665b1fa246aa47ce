//! The metrics of `serve`. They name policies, so they have a port of their own that the public need not reach.

use std::{fmt, sync::Arc};

use axum::{Router, http::header, routing::get};
use keywheel_plumbing::{
    Throttle,
    listener::{Crowd, OPEN_METRICS},
};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, text},
    metrics::MetricType,
    registry::Registry,
};
use tokio::time::Instant;

use super::catalog::Catalog;

pub struct ServeMetrics {
    pub catalog: Arc<Catalog>,
    pub throttle: Arc<Throttle>,
    pub started: Instant,
    /// The connections of the public ports.
    pub crowd: Arc<Crowd>,
}

impl fmt::Debug for ServeMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ServeMetrics")
    }
}

impl Collector for ServeMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut gauge = |name, help, value: f64| {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
        };
        // The watches are opened anew twice a minute, so their age tells a `serve` that is cut off from one in a quiet
        // cluster, whatever the cause is. Until every watch has listed, it is the age of the process.
        let oldest = if self.catalog.is_synced() { self.throttle.oldest_watch() } else { None };
        let silence = oldest.unwrap_or(self.started).elapsed().as_secs_f64();
        gauge("keywheel_serve_watch_age_seconds", "How long ago the oldest watch was last renewed.", silence)?;
        gauge("keywheel_serve_connections", "Open connections.", self.crowd.open() as f64)?;
        let limit = self.crowd.limits.connections as f64;
        gauge("keywheel_serve_max_connections", "The limit on connections that is in effect.", limit)?;

        let help = "Connections that were closed to stay within the limits, by reason.";
        let mut family =
            encoder.encode_descriptor("keywheel_serve_connections_shed", help, None, MetricType::Counter)?;
        for (reason, count) in self.crowd.shed() {
            family.encode_family(&[("reason", reason)])?.encode_counter::<[(&str, &str); 0], _, f64>(&count, None)?;
        }

        // The names have been checked by the API server, so none needs escaping.
        let help = "Tokens that /verify has judged, by result.";
        let mut family = encoder.encode_descriptor("keywheel_tokens", help, None, MetricType::Counter)?;
        for (policy, counts) in self.catalog.token_counts() {
            for (result, count) in counts {
                let labels = [("namespace", &*policy.namespace), ("policy", &policy.name), ("result", result)];
                family.encode_family(&labels)?.encode_counter::<[(&str, &str); 0], _, f64>(&count, None)?;
            }
        }
        Ok(())
    }
}

pub fn routes(metrics: ServeMetrics) -> Router {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(metrics));
    let registry = Arc::new(registry);
    let scrape = async move || {
        let mut body = String::new();
        text::encode(&mut body, &registry).expect("writing to a String cannot fail");
        ([(header::CONTENT_TYPE, OPEN_METRICS)], body)
    };
    Router::new().route("/metrics", get(scrape))
}
