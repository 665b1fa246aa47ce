//! One key ring in several clusters.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, unused_imports, reason = "the `cli` tests use the rest")]
#[path = "../cli/fixture.rs"]
mod cli;
#[allow(dead_code, unused_imports, reason = "the `operator` tests use the rest")]
#[path = "../operator/fixture.rs"]
mod fixture;

mod drill;
mod pair;
mod region;
mod three_clusters;
mod tokens;
mod traffic;
mod wrong_server;
