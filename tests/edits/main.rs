//! Requests and edits at awkward moments: no edit costs a valid token, and `keywheel revoke` claims only what is so.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, unused_imports, reason = "the `cli` tests use the rest")]
#[path = "../cli/fixture.rs"]
mod cli;
#[allow(dead_code, unused_imports, reason = "the `operator` tests use the rest")]
#[path = "../operator/fixture.rs"]
mod fixture;
#[allow(dead_code, reason = "the `faults` tests use the rest")]
#[path = "../faults/proxy.rs"]
mod proxy;
#[allow(dead_code, unused_imports, reason = "the `faults` tests use the rest")]
#[path = "../faults/scene.rs"]
mod scene;
#[allow(dead_code, reason = "the `serve` tests use the rest")]
#[path = "../serve/fixture.rs"]
mod sharing;
#[path = "../faults/skewed.rs"]
mod skewed;
#[allow(dead_code, reason = "the soak test uses the rest")]
#[path = "../faults/witness.rs"]
mod witness;
#[allow(dead_code, reason = "the `operator` tests use the rest")]
#[path = "../operator/workload.rs"]
mod workload;

mod clock;
mod deadlines;
mod holders;
mod offline;
mod outages;
mod revocations;
mod specs;
mod webhook;
