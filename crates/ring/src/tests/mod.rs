//! Quick tests of `plan` and the stored format. The engine's tests go through the same rules in depth.

mod planning;
mod stored_format;

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::{Delivery, Inputs, Plan, Ring, UnixTime, ValidatedSpec, plan};

const DELAY: u32 = 60;
const HOUR: u32 = 3600;
const DAY: u32 = 24 * HOUR;
/// 2027-01-01T00:00:00Z
const START: UnixTime = UnixTime(1_798_761_600);

/// A policy that rotates daily and keeps a key for two hours, with the fields of `more` too.
fn spec(mut more: Value) -> ValidatedSpec {
    (more["ttl"], more["retentionFactor"], more["propagationDelay"]) = (json!("1h"), json!(2), json!("1m"));
    more["rotation"] = json!({"interval": "24h"});
    let spec = ValidatedSpec::of("shop", "auth", &BTreeMap::new(), &serde_json::from_value(more).unwrap());
    assert_eq!(spec.findings, []);
    spec
}

/// Every consumer has the stored ring.
fn delivered() -> Delivery {
    Delivery { complete: true, reached_signers: true, pods_known: true, signers_known: true, ..Delivery::default() }
}

/// Plans once, with the new keys that the plan asks for.
fn plan_once(ring: Option<&Ring>, spec: &ValidatedSpec, delivery: &Delivery, now: UnixTime) -> Plan {
    let mut keys = Vec::new();
    loop {
        let inputs = Inputs {
            spec,
            delivery,
            imported: None,
            generated_keys: &keys,
            resolution: None,
            restored: None,
            owner: None,
            had_keys: false,
            now: now.timestamp(),
        };
        let planned = plan(ring.cloned(), inputs);
        let Some(needed) = planned.keys_needed else { return planned };
        assert!(needed.count > keys.len(), "the plan asks for keys that it has");
        keys = (0..needed.count).map(|_| needed.kind.generate().unwrap()).collect();
    }
}

/// Plans, and plans again once that has been delivered, as a reconcile does.
fn advance(ring: Option<&Ring>, spec: &ValidatedSpec, now: UnixTime) -> Ring {
    let planned = plan_once(ring, spec, &delivered(), now).ring;
    let ring = plan_once(planned.as_ref(), spec, &Delivery { attempted: true, ..delivered() }, now).ring.unwrap();
    ring.check().unwrap();
    ring
}

fn new_ring() -> Ring {
    advance(None, &spec(json!({})), START)
}

/// The Current kid and the Next one.
fn signers(ring: &Ring) -> [&str; 2] {
    [ring.current(), ring.next()].map(|key| key.unwrap().kid())
}
