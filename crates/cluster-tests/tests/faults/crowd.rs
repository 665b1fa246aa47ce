//! Many policies that fall due together. The operator then takes their objects from its cache, if it can prove that to be
//! up to date.

use serde_json::json;
use testkit::{
    faults::{
        proxy::{Call, Subject, Upset},
        scene::Scene,
    },
    wait_until,
};

/// Whether some reconcile of `policy` has stored its ring without reading anything. Each ends with a write of the status.
fn changed_without_reads(scene: &Scene, policy: &str) -> bool {
    let calls = scene.proxy.calls(|call| call.policy == policy);
    let stores_ring = |call: &Call| call.subject == Subject::Ring && call.code == Some(200);
    let mut reconciles = calls.split(|call| call.subject == Subject::Policy && call.is_write);
    reconciles.any(|calls| calls.iter().all(|call| call.is_write) && calls.iter().any(stores_ring))
}

#[test]
fn a_busy_operator_saves_its_reads_only_while_its_watches_keep_up() {
    let scene = Scene::new();
    let _operator = scene.operator().args(&["--no-restarts", "--concurrency=1", "--watch-timeout=280s"]).start();
    let policies: Vec<_> = (0..6).map(|index| format!("p{index}")).collect();
    for policy in &policies {
        scene.policy(policy, json!({"ttl": "1s", "propagationDelay": "1s", "rotation": {"interval": "2s"}}));
    }
    wait_until("a change with no read", || policies.iter().any(|policy| changed_without_reads(&scene, policy)));

    // No watch will bring these edits, so only a read can find them. The other policies keep the operator writing.
    assert_eq!(scene.proxy.upset_watches(Upset::Silence), 3);
    for policy in &policies[3..] {
        scene.edit(policy, json!({"suspend": true}));
    }
    for policy in &policies[3..] {
        wait_until("the edit to be found", || !scene.history(policy, "Suspended").is_empty());
    }
}
