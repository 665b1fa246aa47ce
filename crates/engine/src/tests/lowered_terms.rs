//! Terms that are lowered in the middle of a rotation. Pods that lag still go by the old ones.

use super::*;

/// A policy under which a token that is signed now may be in use for an hour and ten minutes.
fn generous() -> Rig {
    Rig::new(json!({"ttl": "1h", "retentionFactor": 3, "propagationDelay": "10m"}))
}

#[test]
fn lowering_the_propagation_delay_does_not_hurry_a_key_that_is_on_its_way() {
    let mut rig = generous();
    rig.rotate_safely();
    rig.annotate(&[("rotate", "again")]);
    rig.edit(json!({"propagationDelay": "1s"}));
    rig.run(HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [0, PROPAGATED]);
}

#[test]
fn no_lowered_term_brings_a_deadline_before_the_last_token_whether_it_comes_before_or_after_the_rotation() {
    for edit in [
        json!({"ttl": "1s"}),
        json!({"propagationDelay": "1s", "retentionFactor": 1}),
        json!({"ttl": "1s", "maxRetention": "1s", "propagationDelay": "1s", "cleanupInterval": "1s"}),
        json!({"maxKeys": 2, "ttl": "1s"}),
    ] {
        for edit_first in [false, true] {
            let mut rig = generous();
            if edit_first {
                rig.edit(edit.clone());
            }
            let (first, _) = rig.rotate_safely();
            rig.edit(edit.clone());
            assert!(rig.expires_at(&first) >= at(DELAY + HOUR), "{}", rig.spec);
            rig.run(START + DELAY + HOUR - 1 - rig.now.as_second());
            assert!(rig.accepts(&first), "{}", rig.spec);
        }
    }
}
