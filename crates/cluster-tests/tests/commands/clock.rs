//! The operator's clock jumps forward, and the API server's does not.

use serde_json::json;
use testkit::faults::{scene::Scene, skewed::Skewed};
use testkit::steps::*;

#[test]
fn a_clock_that_jumps_ahead_expires_and_promotes_nothing_but_still_revokes() {
    let scene = Scene::new();
    let mut skewed = Skewed::start(&scene);
    let spec = json!({"ttl": "1h", "propagationDelay": "10m", "rotation": {"interval": "1d"}});
    let [retired, signer] = scene.keys_of_new("auth", spec);
    scene.rotate("auth");
    let (entries, deadline) = (scene.entries("auth"), seconds(&scene.key("auth", &retired)["expiresAt"]));

    skewed.jump("+10d");
    scene.seen("auth");
    scene.because("auth", "Degraded", "ClockAhead");
    skewed.operator.restart();
    scene.seen("auth");
    assert_eq!(scene.entries("auth"), entries);

    scene.edit("auth", json!({"revoke": [{"kid": retired}]}));
    assert!(scene.await_removal("auth", &retired) < deadline as f64);

    skewed.jump("+0");
    scene.seen("auth");
    scene.await_clear("auth", "Degraded");
    assert_eq!(scene.signer("auth"), signer);
}

#[test]
fn under_a_clock_that_is_ahead_a_key_expires_when_the_api_server_agrees() {
    let scene = Scene::new();
    let skewed = Skewed::start(&scene);
    let [retired, _] = scene.keys_of_new("auth", quick(json!({"ttl": "6s", "retentionFactor": 1})));
    scene.rotate("auth");
    let deadline = seconds(&scene.key("auth", &retired)["expiresAt"]);
    skewed.jump("+1h");
    scene.seen("auth");
    assert!(scene.await_removal("auth", &retired) >= deadline as f64);
}

#[test]
fn a_clock_that_jumps_ahead_does_not_cut_a_grace_short() {
    let scene = Scene::new();
    let skewed = Skewed::start(&scene);
    let [retired, _] = scene.keys_of_new("auth", quick(json!({})));
    scene.rotate("auth");
    scene.edit("auth", json!({"revoke": [{"kid": retired, "at": time(now() + 600)}]}));
    scene.ready("auth");
    skewed.jump("+1h");
    scene.seen("auth");
    assert!(scene.accepts("auth", &retired));
}
