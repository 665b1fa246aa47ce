//! Rotating on request, revoking and rolling back.

use super::*;

#[test]
fn values_present_when_the_ring_is_created_leave_no_trace_in_the_history() {
    let mut rig = Rig::idle(json!({"rotation": {"trigger": "1"}}));
    rig.annotate(&[("rotate", "1"), ("force-rotate", "1")]);
    rig.jump(HOUR);
    assert!(!rig.records.is_empty() && rig.records.iter().all(|record| record.action == Reason::KeysCreated));
}

#[test]
fn a_request_waits_for_propagation_and_says_until_when_but_force_does_not() {
    let mut rig = Rig::new(json!({"propagationDelay": "1h"}));
    // Nobody holds a view without the first Next key, so it needs no wait.
    let (first, second) = rig.rotate_safely();
    rig.annotate(&[("rotate", "again")]);
    let next = rig.next();
    rig.assert_condition("RotationPending", Reason::WaitingForPropagation, &[&next, &time(HOUR + 1)]);
    assert_eq!(rig.status()["nextRotationAt"], time(HOUR + 1));

    rig.annotate(&[("force-rotate", "1")]);
    assert!(rig.accepts(&first) && rig.accepts(&second));
    assert_eq!((rig.current(), rig.waiting()), (next, None));
}

#[test]
fn requests_within_min_interval_say_until_when_and_act_once_when_it_is_lowered() {
    let mut rig = Rig::new(json!({"rotation": {"minInterval": "1h"}}));
    for value in ["1", "2"] {
        rig.edit(json!({"rotation": {"minInterval": "1h", "trigger": value}}));
        rig.annotate(&[("rotate", value)]);
        rig.assert_condition("RotationPending", Reason::WaitingForMinInterval, &[&time(HOUR)]);
    }
    rig.edit(json!({"rotation": {"minInterval": "1m", "trigger": "2"}}));
    rig.run(DAY);
    assert_eq!((rig.times(Reason::KeyRotated), rig.waiting()), (vec![MINUTE], None));
}

#[test]
fn only_force_evicts_a_live_key_for_room() {
    let mut rig = Rig::new(json!({"maxKeys": 2}));
    let (first, second) = rig.rotate_safely();
    rig.annotate(&[("rotate", "again")]);
    rig.assert_condition("RotationPending", Reason::WaitingForRoom, &[rig.expires_at(&first).as_str().unwrap()]);
    assert!(rig.accepts(&first));

    rig.annotate(&[("force-rotate", "1")]);
    assert_eq!(rig.accepted_kids(), [rig.current(), second]);
}

#[test]
fn a_request_that_waits_keeps_its_author() {
    let mut rig = Rig::new(json!({"suspend": true}));
    rig.set(json!({"rotation": {"trigger": "7"}}));
    rig.annotate(&[("requested-by", "ci"), ("reason", "release")]);
    rig.assert_condition("RotationPending", Reason::Suspended, &[]);
    rig.set(json!({"suspend": false}));
    rig.annotate(&[("requested-by", "oncall"), ("reason", "freeze is over")]);
    let author = |action| rig.records.iter().find(|record| record.action == action).unwrap().by.as_deref();
    assert_eq!([Reason::KeyRotated, Reason::Resumed].map(author), [Some("ci"), Some("oncall")]);
}

#[test]
fn with_a_grace_the_successor_signs_at_once_and_the_key_is_accepted_until_then() {
    let mut rig = Rig::new(json!({"suspend": true}));
    let first = rig.current();
    rig.revoke(&first, HOUR);
    assert_ne!(rig.current(), first);
    rig.revoke(&first, HOUR + MINUTE);
    assert_eq!(rig.expires_at(&first), time(HOUR), "an edit cannot put it off");

    rig.revoke(&first, MINUTE);
    rig.run(MINUTE - 1);
    assert!(rig.accepts(&first));
    rig.run(1);
    assert_eq!((rig.accepts(&first), rig.times(Reason::KeyRevoked)), (false, vec![MINUTE]));
}

#[test]
fn a_key_whose_successor_has_not_propagated_signs_until_its_time() {
    let mut rig = Rig::new(json!({}));
    let (_, second) = rig.rotate_safely();
    rig.revoke(&second, MINUTE);
    rig.run(MINUTE);
    assert_eq!((rig.accepts(&second), rig.times(Reason::KeyRotated)), (false, vec![0, MINUTE]));
}

#[test]
fn a_key_that_is_not_accepted_cannot_be_pinned() {
    let mut rig = Rig::new(json!({"ttl": "1s"}));
    let ((expired, revoked), (_, current)) = (rig.rotate_safely(), rig.rotate_safely());
    rig.revoke(&revoked, 0);
    rig.run(MINUTE);
    for (kid, why) in [(&*expired, "expired"), (&revoked, "revoked"), ("mistyped", "not in the key ring")] {
        rig.edit(json!({"pin": kid}));
        rig.assert_condition("Stalled", Reason::PinRefused, &["spec.pin", kid, why]);
        assert_eq!(rig.current(), current);
    }
}

#[test]
fn a_revocation_overrules_a_pin() {
    let mut rig = Rig::new(json!({}));
    let first = rig.current();
    rig.edit(json!({"pin": first}));
    rig.annotate(&[("rotate", "1")]);
    rig.assert_condition("RotationPending", Reason::Pinned, &[]);
    rig.revoke(&first, 0);
    assert!(rig.current() != first && !rig.accepts(&first));
}
