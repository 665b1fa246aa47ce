//! Clocks that jump, through libfaketime.

use serde_json::json;
use testkit::faults::{
    scene::{FORCE_ROTATE, Scene, seconds},
    skewed::Skewed,
    witness::now,
};

const HOUR: f64 = 3600.0;

fn daily() -> serde_json::Value {
    json!({"ttl": "1h", "propagationDelay": "1s", "rotation": {"interval": "1d"}})
}

#[test]
fn a_clock_that_jumps_ten_periods_ahead_and_back_rotates_once() {
    let scene = Scene::new();
    let mut skewed = Skewed::start(&scene);
    let [first, second] = scene.keys_of_new("auth", daily());
    let jumped = now() + 240.0 * HOUR;
    skewed.jump("+10d");
    scene.await_signer("auth", &second);
    scene.await_quiet();
    assert!(seconds(&scene.key("auth", &first)["expiresAt"]) >= jumped + 2.0 * HOUR);

    skewed.jump("+0");
    scene.edit("auth", json!({"cleanupInterval": "2h"}));
    assert_eq!(scene.await_condition("auth", "Degraded")["reason"], "ClockBehind");
    scene.assert_settles(&mut skewed.operator);
    assert_eq!(scene.keys_made("auth"), 3);
    assert!(scene.accepted_kids("auth").contains(&first));
}

#[test]
fn a_clock_that_jumps_back_and_returns_costs_no_outgoing_key_its_retention() {
    let scene = Scene::new();
    let mut skewed = Skewed::start(&scene);
    let keys = ["before", "during"].map(|policy| (policy, scene.keys_of_new(policy, daily())));
    scene.rotate("before");

    skewed.jump("-10d");
    scene.edit("before", json!({"cleanupInterval": "2h"}));
    assert_eq!(scene.await_condition("before", "Degraded")["reason"], "ClockBehind");
    scene.annotate("during", FORCE_ROTATE, "once");
    scene.await_signer("during", &keys[1].1[1]);

    skewed.jump("+0");
    for (policy, _) in &keys {
        scene.edit(policy, json!({"cleanupInterval": "3h"}));
        scene.ready(policy);
    }
    scene.assert_settles(&mut skewed.operator);
    for (policy, [first, _]) in &keys {
        assert!(scene.accepted_kids(policy).contains(first), "{policy} dropped its outgoing key");
        assert_eq!(scene.keys_made(policy), 3, "{policy} rotated again");
    }
}
