//! The engine's own cost on the largest ring: 1,000 accepted keys, and 100 Expired ones to sweep.

use std::{hint::black_box, time::Instant};

use jiff::{SignedDuration, Timestamp};
use keywheel_engine::{
    MemoryStore, Reconciler,
    resource::{Meta, Policy},
};
use keywheel_keys::KeyKind;
use serde_json::json;

use crate::{quantiles, row};

pub fn run() {
    let policy = |cleanup: &str| {
        // A key retires every half hour, and 998 of them are retained.
        let spec = json!({
            "maxKeys": 1000, "ttl": "498h40m", "retentionFactor": 1, "maxRetention": "720h",
            "cleanupInterval": cleanup, "rotation": {"interval": "30m"},
        });
        Policy::new(Meta { name: "bench".into(), ..Meta::default() }, serde_json::from_value(spec).unwrap())
    };
    let (mut store, mut now) = (MemoryStore::default(), Timestamp::UNIX_EPOCH);
    let ring = loop {
        let ring = store.reconcile(policy("3650d"), now, KeyKind::generate).result.unwrap().state.unwrap().ring;
        now += SignedDuration::from_mins(30);
        if ring.expired().len() == 100 {
            break ring;
        }
    };
    assert_eq!(ring.accepted_count(), 1_000);

    let median = |work: &dyn Fn()| {
        let time = |_| {
            let started = Instant::now();
            work();
            started.elapsed().as_secs_f64() * 1e3
        };
        quantiles((0..101).map(time), [0.5])[0]
    };
    let open = median(&|| drop(black_box(Reconciler::new(store.observe(policy("1s")), now))));
    let whole = median(&|| {
        let outcome = store.clone().reconcile(policy("1s"), now, KeyKind::generate);
        assert!(black_box(outcome).changes.records.len() > 100);
    });
    let size = ring.to_json().expose().len() / 1024;
    row(
        "A whole reconcile that rotates and sweeps 1000 keys, in memory",
        format!("{whole:.1} ms, of which opening that ring of {size} KiB takes {open:.1} ms"),
    );
}
