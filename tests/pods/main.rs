//! Both promises against what pods really hold. The API server and its controllers are real, and the tests play the
//! kubelet, so they know what each container read and which tokens it would refuse.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, unused_imports, reason = "the operator's tests use the rest")]
#[path = "../operator/fixture.rs"]
mod fixture;
#[allow(dead_code, reason = "the tests of faults use the rest")]
#[path = "../faults/proxy.rs"]
mod proxy;
#[allow(dead_code, reason = "the chart's tests use the rest")]
#[path = "../chart/release.rs"]
mod release;
#[allow(dead_code, reason = "the operator's tests use the rest")]
#[path = "../operator/workload.rs"]
mod workload;

mod kubelet;
mod rollout;
mod scene;
mod specs;
mod traffic;

mod alarms;
mod argo_rollouts;
mod examples;
mod holds;
mod listing;
mod owners;
mod promotion;
mod reads;
mod restarts;
mod rights;
mod rollouts;
mod slots;
mod subscribers;
mod template_label;
mod upgrade;
