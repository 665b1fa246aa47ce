//! The largest ring: 1,000 accepted keys, and 100 Expired ones to sweep.

use std::{hint::black_box, time::Instant};

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use crate::{
    engine::{State, Step, advance_generating},
    quantile,
    ring::{Deliveries, Inputs, Ring, ValidatedSpec},
    row,
};

pub fn run() {
    let intent = |cleanup: &str| {
        // A key retires every half hour, and 998 of them are retained.
        let spec = json!({
            "maxKeys": 1000, "ttl": "498h40m", "retentionFactor": 1, "maxRetention": "720h",
            "cleanupInterval": cleanup, "rotation": {"interval": "30m"},
        });
        ValidatedSpec::of("bench", &Default::default(), &serde_json::from_value(spec).unwrap())
    };
    let deliveries = &Deliveries { settled: true, ..Deliveries::default() };
    let step = |state: Option<&State>, intent: &ValidatedSpec, now| -> Step {
        advance_generating(
            state,
            Inputs { spec: intent, deliveries, imported: None, generated_keys: &[], lost: false, now },
        )
        .unwrap()
    };

    let (hoarding, sweeping) = (intent("3650d"), intent("1s"));
    let mut now = Timestamp::UNIX_EPOCH;
    let mut state = step(None, &hoarding, now).state.unwrap();
    while state.ring.expired.len() < 100 {
        now += SignedDuration::from_mins(30);
        for _ in ["decide", "confirm"] {
            state = step(Some(&state), &hoarding, now).state.unwrap();
        }
    }
    assert_eq!(state.ring.accepted_count(), 1_000);
    let stored = state.ring.to_json();
    now += SignedDuration::from_mins(30);

    let median = |work: &dyn Fn()| {
        let time = |_| {
            let started = Instant::now();
            work();
            started.elapsed().as_secs_f64() * 1e3
        };
        quantile(&mut (0..101).map(time).collect::<Vec<_>>(), 0.5)
    };
    let plan = median(&|| assert!(black_box(step(Some(&state), &sweeping, now)).records.len() > 100));
    let parse = median(&|| drop(black_box(Ring::from_json(stored.expose()).unwrap())));
    let size = stored.expose().len() / 1024;
    row(
        "Plan, sweep and render 1000 keys",
        format!("{plan:.1} ms; parsing that ring of {size} KiB takes {parse:.1} ms"),
    );
}
