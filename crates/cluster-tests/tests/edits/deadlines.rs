//! Terms that are lowered in the middle of a rotation. Pods that lag still go by the old ones.

use serde_json::{Value, json};
use testkit::{
    faults::{scene::Scene, witness::now},
    steps::{POLICY, ROTATE, seconds, text},
};

#[test]
fn lowering_the_propagation_delay_after_a_rotation_keeps_the_last_token_valid() {
    let scene = Scene::new();
    let _operator = scene.operator().start();
    let [first, _] = scene.keys_of_new("auth", json!({"ttl": "10s", "retentionFactor": 1, "propagationDelay": "8s"}));
    let asked = now();
    scene.rotate("auth");
    scene.edit("auth", json!({"propagationDelay": "1s"}));
    // A pod that lags by the old delay signs its last token 8 s after the rotation.
    assert!(scene.await_removal("auth", &first) >= asked + 8.0 + 10.0);
}

#[test]
fn lowering_the_propagation_delay_does_not_hurry_a_key_that_is_on_its_way() {
    let scene = Scene::new();
    let mut operator = scene.operator().start();
    scene.keys_of_new("auth", json!({"propagationDelay": "8s"}));
    let staged = now();
    scene.rotate("auth");
    let next = text(&scene.ready("auth")["nextKid"]);
    scene.annotate("auth", ROTATE, "again");
    scene.edit("auth", json!({"propagationDelay": "1s"}));
    scene.ready("auth");
    operator.restart();
    scene.await_signer("auth", &next);
    assert!(now() >= staged + 8.0);
}

/// Terms under which a token that is signed now may be in use for an hour and ten minutes.
fn generous() -> Value {
    json!({"ttl": "1h", "retentionFactor": 3, "propagationDelay": "10m"})
}

#[test]
fn no_lowered_term_brings_a_deadline_before_the_last_token_whether_it_comes_before_or_after_the_rotation() {
    let scene = Scene::new();
    let _operator = scene.operator().start();
    let edits = [
        json!({"ttl": "1s"}),
        json!({"propagationDelay": "1s", "retentionFactor": 1}),
        json!({"ttl": "1s", "maxRetention": "1s", "propagationDelay": "1s", "cleanupInterval": "1s"}),
        json!({"maxKeys": 2, "ttl": "1s"}),
    ];
    for (index, edit) in edits.iter().enumerate() {
        // After a change to two slots, a rotation rightly waits a whole propagationDelay for the second to be read.
        for edit_first in [false, true].into_iter().filter(|first| !first || edit["maxKeys"].is_null()) {
            let policy = &format!("edit-{index}-first-{edit_first}");
            let [first, _] = scene.keys_of_new(policy, generous());
            let start = now() as i64;
            if edit_first {
                scene.edit(policy, edit.clone());
            }
            scene.rotate(policy);
            scene.edit(policy, edit.clone());
            scene.seen(policy);
            let key = scene.key(policy, &first);
            assert!(seconds(&key["expiresAt"]) >= start + 600 + 3600, "{policy}, {edit}: {key}");
            assert!(scene.accepts(policy, &first), "{policy}, {edit}");
        }
    }
}

#[test]
fn a_policy_that_is_made_again_with_lower_terms_and_loses_its_ring_keeps_the_deadline() {
    let scene = Scene::new();
    let _operator = scene.operator().start();
    let [first, _] = scene.keys_of_new("auth", generous());
    let start = now() as i64;
    scene.rotate("auth");
    scene.delete(POLICY, "auth");
    scene.policy("auth", json!({"ttl": "1s", "propagationDelay": "1s"}));
    let deadline = || scene.seen("auth")["keys"].as_array().unwrap().last().unwrap()["expiresAt"].clone();
    assert!(seconds(&deadline()) >= start + 600 + 3600);

    scene.delete("Secret", "auth-keyring");
    scene.await_event("auth", "KeyringRecovered");
    assert!(seconds(&deadline()) >= start + 600 + 3600);
    assert!(scene.accepts("auth", &first));
}
