//! Many policies that fall due together.

use crate::*;

#[test]
fn a_busy_operator_finds_an_edit_that_no_watch_brings() {
    let scene = Scene::new();
    let _operator = scene.operator().args(&["--no-restarts", "--concurrency=1", "--watch-timeout=280s"]).start();
    let policies: Vec<_> = (0..6).map(|index| format!("p{index}")).collect();
    for policy in &policies {
        scene.policy(policy, json!({"ttl": "1s", "propagationDelay": "1s", "rotation": {"interval": "2s"}}));
    }
    for policy in &policies {
        wait_until("a rotation", || !scene.history(policy, "KeyRotated").is_empty());
    }

    // No watch will bring these edits, so only a read can find them. The other policies keep the operator writing.
    assert_eq!(scene.proxy.upset_watches(Upset::Silence), 3);
    for policy in &policies[3..] {
        scene.edit(policy, json!({"suspend": true}));
    }
    for policy in &policies[3..] {
        wait_until("the edit to be found", || !scene.history(policy, "Suspended").is_empty());
    }
}
