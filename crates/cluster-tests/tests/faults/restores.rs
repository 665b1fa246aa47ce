//! Backups, damage, and tools that undo edits.

use testkit::faults::{scene::seconds, witness::now};

use crate::*;

#[test]
fn a_restore_with_new_uids_and_no_status_keeps_the_keys_and_the_schedule() {
    let (scene, mut operator, _) = Scene::running();
    scene.rotate("auth");
    scene.await_quiet();
    let (before, entries) = (scene.ready("auth"), scene.entries("auth"));
    operator.kill();
    let objects = [("Secret", "auth"), ("Secret", "auth-keyring"), ("JwtSecretPolicy", "auth")];
    let backup = objects.map(|(kind, name)| scene.export(kind, name));
    objects.iter().for_each(|(kind, name)| scene.delete(kind, name));

    operator.restart();
    backup.into_iter().for_each(|object| drop(scene.create(object)));
    let after = scene.ready("auth");
    for field in ["keys", "lastRotationAt", "nextRotationAt", "history"] {
        assert_eq!(after[field], before[field], "{field}");
    }
    scene.assert_settles(&mut operator);
    assert_eq!((scene.entries("auth"), scene.keys_made("auth")), (entries, 3));
}

#[test]
fn a_ring_that_has_lost_its_label_is_still_the_ring() {
    let (scene, mut operator, [_, next]) = Scene::running();
    operator.kill();
    // With its Secret and its status gone too, nothing that the operator watches says that there are keys.
    scene.patch("Secret", "auth-keyring", json!({"metadata": {"labels": null}}));
    scene.delete("Secret", "auth");
    scene.delete("JwtSecretPolicy", "auth");
    scene.policy("auth", on_request());
    operator.restart();
    assert_eq!(scene.ready("auth")["nextKid"], next);
    assert_eq!(scene.get("Secret", "auth-keyring").unwrap()["metadata"]["labels"]["keywheel.dev/policy"], "auth");
    scene.assert_settles(&mut operator);
    assert_eq!(scene.keys_made("auth"), 2);
}

#[test]
fn an_earlier_request_that_gitops_puts_back_rotates_nothing() {
    let (scene, mut operator) = Scene::start();
    for (policy, annotation) in [("forced", FORCE_ROTATE), ("safe", ROTATE)] {
        scene.keys_of_new(policy, on_request());
        for (rotations, value) in [(1, "in-git"), (2, "by-hand")] {
            scene.annotate(policy, annotation, value);
            wait_until("a rotation", || scene.history(policy, "KeyRotated").len() == rotations);
        }
        scene.annotate(policy, annotation, "in-git");
        scene.edit(policy, json!({"cleanupInterval": "2h"}));
        scene.ready(policy);
        assert_eq!(scene.condition(policy, "RotationPending"), None);
    }
    scene.assert_settles(&mut operator);
    assert_eq!(["forced", "safe"].map(|policy| scene.keys_made(policy)), [4, 4]);
}

#[test]
fn a_ring_deleted_while_a_rotation_is_slow_to_land_counts_retention_from_the_landing() {
    let (scene, _operator, [first, second]) = Scene::running();
    scene.proxy.inject(|call| (call.is_write && call.subject == Subject::Secret).then_some(Fault::Hold));
    scene.annotate("auth", FORCE_ROTATE, "once");
    wait_until("the write", || !scene.proxy.spoiled().is_empty());
    scene.delete("Secret", "auth-keyring");
    let late = now() + 3.0;
    wait_until("the forecast to pass", || now() > late);
    scene.proxy.heal();
    scene.await_event("auth", "KeyringRecovered");
    scene.await_signer("auth", &second);
    assert!(seconds(&scene.key("auth", &first)["retiredAt"]) > late);
}
