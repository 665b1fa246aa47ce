//! Deadlines.

use serde_json::json;
use testkit::{
    faults::{
        scene::{Scene, seconds},
        witness::now,
    },
    wait_until,
};

/// Allows for a very busy machine, and is still far less than any interval that could be mistaken for the deadline.
const PUNCTUAL: f64 = 15.0;

#[test]
fn lowering_ttl_just_after_a_rotation_keeps_earlier_tokens_valid_to_their_last_second() {
    let scene = Scene::new();
    let _operator = scene.operator().start();
    let [first, _] = scene.keys_of_new("auth", json!({"ttl": "20s", "retentionFactor": 1, "propagationDelay": "1s"}));
    let asked = now();
    scene.rotate("auth");
    scene.edit("auth", json!({"ttl": "1s", "maxRetention": "1s"}));
    assert_eq!(scene.ready("auth")["retention"], "1s");
    // A pod that lags by the whole propagationDelay signed its last token a second after the rotation.
    assert!(scene.await_removal("auth", &first) >= asked + 1.0 + 20.0);
}

#[test]
fn rotation_and_expiry_do_not_wait_for_a_distant_sweep() {
    let scene = Scene::new();
    let _operator = scene.operator().start();
    let spec = json!({"ttl": "2s", "propagationDelay": "1s", "cleanupInterval": "30d", "rotation": {"interval": "4s"}});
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
    }
}
