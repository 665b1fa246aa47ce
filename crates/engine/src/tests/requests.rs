//! Rotating on request, revoking and rolling back.

use super::reader::{env_from, running_pod};
use super::*;
use crate::{
    may_hold_any_key,
    reporting::holders::{MAX_HOLDERS, MAX_KIDS_OF_A_HOLDER},
};

fn rig() -> Rig {
    Rig::new(json!({"ttl": "1h"}))
}

fn credits(rig: &Rig, action: Reason) -> Vec<(Option<&str>, Option<&str>)> {
    let records = rig.records.iter().filter(|record| record.action == action);
    records.map(|record| (record.by.as_deref(), record.reason.as_deref())).collect()
}

#[test]
fn values_present_at_creation_removed_or_put_back_ask_for_nothing() {
    let mut rig = Rig::idle(json!({"rotation": {"trigger": "a"}}));
    rig.annotate(&[("rotate", "1"), ("force-rotate", "1")]);
    rig.jump(HOUR);
    assert!(!rig.records.is_empty() && rig.records.iter().all(|record| record.action == Reason::KeysCreated));
    rig.annotate(&[("force-rotate", "2")]);
    rig.keyring = None;
    rig.annotate(&[("force-rotate", "1")]);
    rig.annotations.clear();
    rig.edit(json!({"rotation": null}));
    rig.annotate(&[("rotate", "1"), ("force-rotate", "2")]);
    rig.run(DAY);
    assert_eq!(rig.times(Reason::KeyRotated), [HOUR]);
}

#[test]
fn requests_inside_min_interval_say_until_when_and_merge_into_one_even_if_it_is_lowered() {
    for (later_interval, rotation) in [("1h", HOUR), ("1m", MINUTE)] {
        let mut rig = Rig::new(json!({"rotation": {"minInterval": "1h"}}));
        for value in ["1", "2"] {
            rig.edit(json!({"rotation": {"minInterval": "1h", "trigger": value}}));
            rig.annotate(&[("rotate", value)]);
            assert_eq!(rig.waiting(), Some(Reason::WaitingForMinInterval));
            rig.assert_condition("RotationPending", Reason::WaitingForMinInterval, &[&at(HOUR).to_string()]);
        }
        rig.edit(json!({"rotation": {"minInterval": later_interval, "trigger": "2"}}));
        rig.run(DAY);
        assert_eq!((rig.times(Reason::KeyRotated), rig.waiting()), (vec![rotation], None), "{later_interval}");
    }
}

#[test]
fn who_and_why_go_with_their_own_request_and_no_later_one() {
    let mut rig = rig();
    rig.annotate(&[("force-rotate", "1"), ("requested-by", "on-call"), ("reason", "drill")]);
    rig.annotate(&[("force-rotate", "2")]);
    rig.annotate(&[("force-rotate", "3"), ("request-id", "x")]);
    let theirs = (Some("on-call"), Some("drill"));
    assert_eq!(credits(&rig, Reason::KeyRotated), [theirs, (None, Some("forced")), theirs]);
}

#[test]
fn force_evicts_only_for_room_and_works_under_suspend() {
    let mut rig = Rig::new(json!({"maxKeys": 2, "suspend": true}));
    let (a, b) = (rig.current(), rig.next());
    rig.annotate(&[("force-rotate", "1")]);
    assert!(rig.current() == b && rig.accepts(&a));
    rig.annotate(&[("force-rotate", "2")]);
    assert!(rig.current() != b && rig.accepts(&b) && !rig.accepts(&a));
}

#[test]
fn a_revoked_signer_hands_over_when_its_successor_has_propagated_or_at_its_deadline() {
    let cases = [(true, HOUR, PROPAGATED), (true, MINUTE, MINUTE), (true, 0, 0), (false, MINUTE, MINUTE)];
    for (suspend, grace, handover) in cases {
        let mut rig = Rig::new(json!({"suspend": suspend}));
        rig.annotate(&[("force-rotate", "1")]);
        let leaked = rig.current();
        rig.revoke(&leaked, grace);
        rig.run(grace);
        assert!(!rig.accepts(&leaked), "grace of {grace}");
        rig.run(DAY);
        assert_eq!(rig.times(Reason::KeyRotated), [0, handover], "grace of {grace}");
        assert_eq!(rig.times(Reason::KeyRevoked), [grace]);
    }
}

#[test]
fn a_revoked_next_key_goes_at_once_and_revoking_every_key_makes_new_ones() {
    let mut rig = rig();
    let next = rig.next();
    rig.revoke(&next, HOUR);
    assert!(!rig.accepts(&next));
    let all = [rig.current(), rig.next()];
    rig.edit(json!({"revoke": all.each_ref().map(|kid| json!({"kid": kid}))}));
    assert!(all.iter().all(|kid| !rig.accepts(kid)));
    assert_eq!(rig.ring().accepted_count(), 2);
}

#[test]
fn a_revocation_can_only_come_earlier_whatever_happens_to_its_entry_or_the_ring() {
    let mut rig = rig();
    let (leaked, backup) = (rig.current(), rig.keyring.clone());
    rig.revoke(&leaked, HOUR);
    rig.revoke(&leaked, DAY);
    rig.revoke(&leaked, 30 * MINUTE);
    rig.keyring = backup;
    rig.edit(json!({"revoke": null, "pin": leaked}));
    assert_eq!(rig.findings(), [Reason::PinRefused]);
    rig.run(DAY);
    assert_eq!(rig.times(Reason::KeyRevoked), [30 * MINUTE]);
}

#[test]
fn an_unknown_kid_is_reported_but_a_destroyed_one_is_not() {
    let mut rig = rig();
    rig.revoke(&rig.current(), 0);
    rig.run(900 * DAY);
    assert_eq!(rig.findings(), []);
    rig.revoke("typo", 0);
    assert_eq!(rig.findings(), [Reason::UnknownKid]);
}

#[test]
fn a_pinned_key_signs_until_unpinned_and_then_the_schedule_resumes() {
    let mut rig = rig();
    let first = rig.current();
    rig.run(30 * DAY + HOUR);
    let second = rig.current();
    rig.edit(json!({"pin": first}));
    assert_eq!((rig.current(), rig.state_of(&second)), (first.clone(), Some(KeyState::Retired)));
    rig.run(10 * DAY);
    rig.edit(json!({"pin": null}));
    assert_eq!(rig.current(), first);
    rig.run(20 * DAY);
    assert_eq!(rig.times(Reason::KeyRotated), [30 * DAY, 60 * DAY + HOUR]);
}

#[test]
fn force_under_a_pin_becomes_an_ordinary_request() {
    let mut rig = rig();
    rig.edit(json!({"pin": rig.current()}));
    rig.annotate(&[("force-rotate", "1")]);
    assert_eq!(rig.waiting(), Some(Reason::Pinned));
    rig.revoke(&rig.next(), 0);
    rig.edit(json!({"pin": null}));
    rig.run(HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [10 * MINUTE + 1]);
}

#[test]
fn stale_pods_are_counted_beyond_those_that_the_status_lists() {
    let mut rig = rig();
    rig.run(5);
    rig.pods = (0..MAX_HOLDERS + 10).map(|index| running_pod(&format!("app-{index}"), env_from(), rig.now)).collect();
    rig.run(5);
    rig.revoke(&rig.current(), 0);
    assert_eq!((rig.step().holders.len(), rig.step().stale_consumers), (MAX_HOLDERS, MAX_HOLDERS + 10));
    let listed = &rig.step().holders;
    assert!(may_hold_any_key(&listed[0], listed) && !may_hold_any_key(&listed[0], &listed[..1]));
}

#[test]
fn overdue_keys_are_counted_beyond_those_that_the_status_lists() {
    let mut rig = rig();
    for round in 0..MAX_KIDS_OF_A_HOLDER {
        rig.annotate(&[("force-rotate", round.to_string().as_str())]);
    }
    let delivered = rig.kids().len();
    assert!(delivered > MAX_KIDS_OF_A_HOLDER);
    rig.output_fails = true;
    rig.annotate(&[("revoke-all", "leak")]);
    assert_eq!(rig.step().holders[0].removed_kids.len(), MAX_KIDS_OF_A_HOLDER);
    assert_eq!(rig.step().overdue_keys, delivered);
}

#[test]
fn a_request_waits_for_propagation_and_says_until_when_but_force_does_not() {
    let mut rig = Rig::new(json!({"propagationDelay": "1h"}));
    // Nobody holds a view without the first Next key, so it needs no wait.
    let (first, second) = rig.rotate_safely();
    rig.annotate(&[("rotate", "again")]);
    let next = rig.next();
    rig.assert_condition("RotationPending", Reason::WaitingForPropagation, &[&next, &at(HOUR + 1).to_string()]);
    assert_eq!(rig.status()["nextRotationAt"], at(HOUR + 1).to_string());

    rig.annotate(&[("force-rotate", "1")]);
    assert!(rig.accepts(&first) && rig.accepts(&second));
    assert_eq!((rig.current(), rig.waiting()), (next, None));
}

#[test]
fn only_force_evicts_a_live_key_for_room() {
    let mut rig = Rig::new(json!({"maxKeys": 2}));
    let (first, second) = rig.rotate_safely();
    rig.annotate(&[("rotate", "again")]);
    rig.assert_condition("RotationPending", Reason::WaitingForRoom, &[&rig.expires_at(&first).to_string()]);
    assert!(rig.accepts(&first));

    rig.annotate(&[("force-rotate", "1")]);
    assert_eq!(rig.kids(), [rig.current(), second]);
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
    assert_eq!(rig.expires_at(&first), at(HOUR), "an edit cannot put it off");

    rig.revoke(&first, MINUTE);
    rig.run(MINUTE - 1);
    assert!(rig.accepts(&first));
    rig.run(1);
    assert_eq!((rig.accepts(&first), rig.times(Reason::KeyRevoked)), (false, vec![MINUTE]));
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
