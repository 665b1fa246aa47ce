//! Moving an app in: an import destroys nothing and misreads nothing. Every key here is made by the test itself.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, unused_imports, reason = "the `operator` tests use the rest")]
#[path = "../operator/fixture.rs"]
mod fixture;
#[allow(dead_code, reason = "the tests of pods use the rest")]
#[path = "../pods/kubelet.rs"]
mod kubelet;
#[allow(dead_code, reason = "the tests of pods use the rest")]
#[path = "../pods/scene.rs"]
mod scene;
#[allow(dead_code, reason = "the tests of pods use the rest")]
#[path = "../pods/specs.rs"]
mod specs;
#[allow(dead_code, reason = "the tests of pods use the rest")]
#[path = "../pods/traffic.rs"]
mod traffic;
#[allow(dead_code, reason = "the tests of pods use the rest")]
#[path = "../operator/workload.rs"]
mod workload;

mod keys;

mod adopt;
mod charts;
mod conversions;
mod in_place;
mod key_files;
mod neighbours;
mod one_key;
mod property;
