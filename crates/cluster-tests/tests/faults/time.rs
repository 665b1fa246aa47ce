//! Deadlines.

use testkit::faults::scene::seconds;

use crate::*;

/// Allows for a very busy machine, and is still far less than any interval that could be mistaken for the deadline.
const PUNCTUAL: f64 = 15.0;

#[test]
fn rotation_on_an_interval_loses_no_token_and_neither_it_nor_expiry_waits_for_a_distant_sweep() {
    let (scene, _operator) = Scene::start();
    let spec = json!({
        "ttl": "2s", "retentionFactor": 1, "propagationDelay": "2s", "cleanupInterval": "30d",
        "rotation": {"interval": "4s"},
    });
    scene.policy("auth", spec);
    wait_until("three rotations", || scene.witness.signers("auth").len() > 3);
    scene.edit("auth", json!({"suspend": true}));
    for turn in scene.witness.signers("auth")[..4].windows(2) {
        let removed = scene.await_removal("auth", &turn[0]);
        wait_until("the key to be Expired", || scene.key("auth", &turn[0])["state"] == "Expired");
        let old = scene.key("auth", &turn[0]);
        let rotated = scene.witness.versions("auth").iter().find(|it| it.signer == turn[1]).unwrap().seen;
        for lateness in [rotated - (seconds(&old["activatedAt"]) + 4.0), removed - seconds(&old["expiresAt"])] {
            assert!((0.0..PUNCTUAL).contains(&lateness), "{lateness} s late: {old}");
        }
        scene.announced("auth", "Normal", "KeyRotated", &turn[1]);
    }
    scene.witness.assert_no_token_lost("auth", 2, 2);
}
