//! A ring that is lost, or replaced by an old backup, under a Secret that has moved on.

use super::*;

#[test]
fn a_key_left_without_its_private_half_never_signs() {
    let mut rig = Rig::new(json!({"algorithm": "EdDSA"}));
    let ((old, _), next) = (rig.rotate_safely(), rig.next());
    rig.lose_ring();
    assert_eq!(rig.times(Reason::KeyringRecovered), [0]);

    assert_ne!(rig.rotate_safely().1, next);
    assert!(rig.accepts(&old));
    rig.edit(json!({"pin": old}));
    rig.assert_condition("Stalled", Reason::PinRefused, &["private"]);
}

#[test]
fn keys_that_only_an_old_backup_of_the_ring_holds_stay_dead() {
    let mut rig = Rig::new(json!({}));
    let backup = rig.keyring.clone();
    let ((first, second), _) = (rig.rotate_safely(), rig.rotate_safely());
    rig.revoke(&first, 0);
    rig.edit(json!({"revoke": null}));
    let essentials = |rig: &Rig| {
        let fields = ["currentKid", "lastRotationAt", "nextRotationAt"].map(|field| rig.status()[field].clone());
        (fields, rig.expires_at(&second), rig.rendered().entries.clone())
    };
    let before = essentials(&rig);

    rig.keyring = backup;
    rig.reconcile();
    assert_eq!((essentials(&rig), rig.findings()), (before, vec![]));
    assert!(rig.times(Reason::KeyringRecovered).len() == 1 && !rig.accepts(&first));
}
