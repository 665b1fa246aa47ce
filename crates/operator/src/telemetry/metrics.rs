//! Prometheus metrics. All the series of one policy are kept in one small record, which is dropped with the policy.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use keywheel_api::{names::condition, reason::Reason};
use keywheel_engine::{Gauges, Report, resource::Id};
use keywheel_plumbing::Shared;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, text},
    metrics::{MetricType, counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};

const HOUR: f64 = 3_600.0;
const RETENTION_HOURS: [f64; 10] = [1.0, 3.0, 6.0, 12.0, 24.0, 48.0, 72.0, 168.0, 336.0, 720.0];
const CONDITIONS: [&str; 4] = [condition::READY, condition::STALLED, condition::DEGRADED, condition::ROTATION_PENDING];

#[derive(Debug, Default)]
struct Series {
    gauges: Gauges,
    expired: u64,
    /// The reason of each of [`CONDITIONS`] that is true.
    conditions: [Option<Box<str>>; 4],
}

/// The series are boxed because the map's nodes are often half empty.
#[derive(Clone, Debug, Default)]
struct Policies(Arc<Shared<BTreeMap<Id, Box<Series>>>>);

pub struct Metrics {
    registry: Registry,
    policies: Policies,
    leader: Gauge,
    reconciles: Family<[(&'static str, &'static str); 1], Counter>,
    events: Family<[(&'static str, String); 1], Counter>,
    duration: Histogram,
    retention: Histogram,
}

impl Metrics {
    pub fn new() -> Self {
        let mut metrics = Self {
            registry: Registry::default(),
            policies: Policies::default(),
            leader: Gauge::default(),
            reconciles: Family::default(),
            events: Family::default(),
            duration: Histogram::new([0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0]),
            retention: Histogram::new([60.0, 600.0].into_iter().chain(RETENTION_HOURS.map(|hours| hours * HOUR))),
        };
        let Self { registry, policies, leader, reconciles, events, duration, retention } = &mut metrics;
        registry.register("keywheel_leader", "1 if this replica is the one that reconciles", leader.clone());
        registry.register("keywheel_reconciles", "Passes over a policy, by result", reconciles.clone());
        registry.register("keywheel_reconcile_duration_seconds", "How long a pass took", duration.clone());
        registry.register("keywheel_events", "Events raised, by reason", events.clone());
        let help = "How long each expired key was accepted after it stopped signing";
        registry.register("jwt_secret_retention_duration_seconds", help, retention.clone());
        registry.register_collector(Box::new(policies.clone()));
        // These counters start at zero, because Prometheus sees no increase in one that first appears at 1.
        for result in ["ok", "conflict", "error"] {
            reconciles.get_or_create(&[("result", result)]).inc_by(0);
        }
        for reason in [Reason::KeyRotated, Reason::KeyRevoked, Reason::KeyringRecovered, Reason::KeysLost] {
            events.get_or_create(&[("reason", reason.to_string())]).inc_by(0);
        }
        metrics
    }

    pub fn encode(&self) -> String {
        let mut out = String::new();
        text::encode(&mut out, &self.registry).expect("writing to a String cannot fail");
        out
    }

    pub fn lead(&self) {
        self.leader.set(1);
    }

    pub fn reconciled(&self, result: &'static str, took: Duration) {
        self.reconciles.get_or_create(&[("result", result)]).inc();
        self.duration.observe(took.as_secs_f64());
    }

    pub fn raised(&self, reason: Reason) {
        self.events.get_or_create(&[("reason", reason.to_string())]).inc();
    }

    /// `retained` is how many seconds the key was accepted for after it stopped signing, if that is known.
    pub fn key_expired(&self, policy: &Id, retained: Option<i64>) {
        self.policies.0.lock().entry(policy.clone()).or_default().expired += 1;
        if let Some(seconds) = retained {
            self.retention.observe(seconds as f64);
        }
    }

    /// If the report has no gauges, the last known ones stay, so that an alert on a passed deadline still fires.
    pub fn observe(&self, policy: &Id, Report { gauges, status, .. }: &Report) {
        let mut policies = self.policies.0.lock();
        let series = policies.entry(policy.clone()).or_default();
        let reason = |kind| status.condition(kind).filter(|it| it.status == "True").map(|it| it.reason.as_str().into());
        series.conditions = CONDITIONS.map(reason);
        if let Some(gauges) = gauges {
            series.gauges = gauges.clone();
        }
    }

    pub fn forget(&self, policy: &Id) {
        self.policies.0.lock().remove(policy);
    }
}

type ReadGauge = fn(&Gauges) -> Option<i64>;

const GAUGES: [(&str, &str, ReadGauge); 8] = [
    ("jwt_secrets_active_count", "Keys that are accepted.", |it| it.accepted_keys.map(i64::from)),
    ("keywheel_overdue_keys", "Keys past their deadline that an output still holds.", |it| {
        (it.overdue_keys > 0).then_some(it.overdue_keys.into())
    }),
    ("keywheel_last_rotation_timestamp_seconds", "When the Current key began to sign.", |it| Some(it.rotated_at?.0)),
    ("keywheel_rotation_due_timestamp_seconds", "When the next rotation is wanted.", |it| Some(it.rotation_due_at?.0)),
    ("keywheel_next_expiry_timestamp_seconds", "The earliest deadline of an accepted key.", |it| {
        Some(it.next_expiry_at?.0)
    }),
    ("keywheel_keys_lost_timestamp_seconds", "When lost keys were replaced by new ones.", |it| {
        Some(it.keys_lost_at?.0)
    }),
    ("keywheel_hold_start_timestamp_seconds", "When the oldest hold on a key's retention began.", |it| {
        Some(it.held_since?.0)
    }),
    ("keywheel_stale_consumers", "Workloads and pods whose keys are behind the key ring.", |it| {
        (it.stale_consumers > 0).then_some(it.stale_consumers.into())
    }),
];

impl Collector for Policies {
    /// Label values are names that the API server has checked, and reasons, so none needs escaping.
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        fn labels(id: &Id) -> [(&str, &str); 2] {
            [("namespace", id.namespace()), ("policy", id.name())]
        }
        let policies = self.0.lock();
        for (name, help, read) in GAUGES {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (id, value) in policies.iter().filter_map(|(id, series)| Some((id, read(&series.gauges)?))) {
                family.encode_family(&labels(id))?.encode_gauge(&value)?;
            }
        }
        let mut family =
            encoder.encode_descriptor("jwt_secrets_expired", "Keys that expired.", None, MetricType::Counter)?;
        for (id, series) in policies.iter() {
            family.encode_family(&labels(id))?.encode_counter::<[(&str, &str); 0], _, f64>(&series.expired, None)?;
        }
        let help = "How long a replica has been behind its owner.";
        let mut family = encoder.encode_descriptor("keywheel_replica_lag_seconds", help, None, MetricType::Gauge)?;
        let now = jiff::Timestamp::now().as_second();
        for (id, series) in policies.iter() {
            for (replica, since) in &series.gauges.replicas {
                let ([namespace, policy], lag) = (labels(id), since.map_or(0, |since| (now - since.0).max(0)));
                family.encode_family(&[namespace, policy, ("replica", replica)])?.encode_gauge(&lag)?;
            }
        }
        let help = "1 for each condition that is true.";
        let mut family = encoder.encode_descriptor("keywheel_policy_condition", help, None, MetricType::Gauge)?;
        for (id, series) in policies.iter() {
            for (kind, reason) in CONDITIONS.into_iter().zip(&series.conditions) {
                let ([namespace, policy], Some(reason)) = (labels(id), reason) else { continue };
                family.encode_family(&[namespace, policy, ("type", kind), ("reason", reason)])?.encode_gauge(&1i64)?;
            }
        }
        Ok(())
    }
}
