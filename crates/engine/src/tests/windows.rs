//! What waits for a maintenance window, and what does not.

use super::*;

/// The tests start on a Friday, and the window is from 02:00 to 06:00 on Saturdays.
const FIRST: i64 = DAY + 2 * HOUR;
const SECOND: i64 = FIRST + 7 * DAY;

fn rotation(schedule: &str) -> Value {
    json!({"rotation": {"interval": "90d", "windows": [{"schedule": schedule, "duration": "4h"}]}})
}

/// A policy whose expiries can wait for a week.
fn weekly(more: Value) -> Rig {
    let mut rig = Rig::idle(json!({"ttl": "1h", "retentionFactor": 1, "maxRetention": "8d"}));
    rig.set(rotation("0 2 * * 6"));
    rig.start(more)
}

/// A policy that flushes caches, with a key that has just been retired and cannot wait for the window.
fn flushing() -> Rig {
    let mut rig = weekly(json!({"algorithm": "ES256", "publish": {"flushCaches": true}}));
    rig.edit(json!({"maxRetention": "1h"}));
    force(&mut rig);
    rig
}

/// Forces a rotation, and returns the kid that it retired.
fn force(rig: &mut Rig) -> String {
    let old = rig.current();
    rig.annotate(&[("force-rotate", &old)]);
    old
}

fn deadline(rig: &Rig, kid: &str) -> i64 {
    let (state, key) = rig.ring().find(kid).unwrap();
    rig.ring().deadline(state, key).unwrap().0 - START
}

fn deferred(rig: &Rig) -> String {
    rig.step().upcoming.deferred.join(", ")
}

fn time(seconds: i64) -> Option<UnixTime> {
    Some(UnixTime(START + seconds))
}

#[test]
fn a_request_waits_for_the_window_and_is_not_late_meanwhile() {
    let mut rig = weekly(json!({}));
    rig.annotate(&[("rotate", "1")]);
    let upcoming = rig.step().upcoming.clone();
    assert_eq!([upcoming.due, upcoming.rotation, upcoming.next_window, upcoming.wake], [time(FIRST); 4]);
    assert_eq!((rig.waiting(), deferred(&rig)), (Some(Reason::WaitingForWindow), "the rotation".into()));
    rig.jump(DAY);
    assert_eq!((&rig.step().upcoming, rig.findings()), (&upcoming, vec![]));
    rig.run(DAY);
    assert_eq!((rig.times(Reason::KeyRotated), rig.waiting(), deferred(&rig)), (vec![FIRST], None, String::new()));
}

#[test]
fn a_rotation_that_is_blocked_through_its_window_is_late_and_takes_the_next() {
    let mut rig = weekly(json!({}));
    rig.annotate(&[("rotate", "1")]);
    (rig.secret, rig.output_fails) = (None, true);
    rig.reconcile();
    rig.run(2 * DAY);
    assert_eq!([rig.step().upcoming.due, rig.step().upcoming.rotation], [time(FIRST), time(SECOND)]);
    assert_eq!(rig.waiting(), Some(Reason::WaitingForDelivery));
    rig.output_fails = false;
    rig.reconcile();
    rig.run(7 * DAY);
    assert_eq!(rig.times(Reason::KeyRotated), [SECOND]);
}

#[test]
fn a_change_of_algorithm_is_staged_and_promoted_in_the_window() {
    let mut rig = weekly(json!({}));
    rig.edit(json!({"algorithm": "ES256"}));
    assert!(rig.writes.iter().all(|write| write.rendered.entries == rig.writes[0].rendered.entries));
    assert_eq!((rig.step().upcoming.rotation, rig.waiting()), (time(FIRST + DELAY), Some(Reason::WaitingForWindow)));
    rig.run(2 * DAY);
    assert_eq!((rig.times(Reason::KeyRotated), rig.entry("algorithm")), (vec![FIRST + 1 + DELAY], "ES256".into()));
}

#[test]
fn a_followed_key_is_taken_in_the_window_unless_the_signer_is_revoked() {
    let mut rig = weekly(json!({"import": {"secretName": "vault", "current": {"key": "K"}, "follow": true}}));
    rig.offer(OLD);
    rig.offer(NOW);
    assert_eq!(deferred(&rig), "the rotation, the new value of spec.import.current");
    rig.run(2 * DAY);
    assert_eq!([Reason::KeyStaged, Reason::KeyRotated].map(|it| rig.times(it)), [[FIRST], [FIRST + 1 + DELAY]]);

    rig.offer(NEW);
    rig.revoke(&rig.current(), 0);
    assert_eq!(rig.entry("current.key"), NEW);
}

#[test]
fn a_rollback_does_not_wait_but_pinning_the_next_key_does() {
    let mut rig = weekly(json!({}));
    let first = force(&mut rig);
    rig.run(HOUR);
    rig.edit(json!({"pin": first}));
    assert_eq!((rig.current(), rig.ring().current().unwrap().waits_until()), (first, None));
    rig.edit(json!({"pin": rig.next()}));
    assert_eq!(rig.waiting(), Some(Reason::WaitingForWindow));
    rig.run(2 * DAY);
    assert_eq!(rig.times(Reason::RolledBack), [HOUR, FIRST]);
}

#[test]
fn an_emergency_gets_its_next_key_at_once_even_if_that_is_slow_to_make() {
    let mut rig = Rig { keys_are_slow: true, ..weekly(json!({})) };
    force(&mut rig);
    assert!(rig.ring().next().is_none());
    rig.keys_are_slow = false;
    rig.jump(3);
    rig.revoke(&rig.current(), DAY);
    rig.run(HOUR);
    assert_eq!([Reason::KeyRotated, Reason::KeyStaged].map(|it| rig.times(it)), [[0, 4 + DELAY], [3, 4 + DELAY]]);
}

#[test]
fn an_expiry_waits_only_within_max_retention_and_its_deadline_shows_that_at_once() {
    // The key last signs a second and propagationDelay after the start.
    let longest_wait = FIRST - 1 - DELAY;
    for (max_retention, expected) in [(longest_wait, FIRST), (longest_wait - 1, 1 + DELAY + HOUR)] {
        let mut rig = weekly(json!({"maxRetention": format!("{max_retention}s")}));
        let first = force(&mut rig);
        assert_eq!(deadline(&rig, &first), expected);
        rig.run(2 * HOUR);
        assert_eq!(deferred(&rig) == format!("the expiry of {first}"), expected == FIRST);
        rig.run(2 * DAY);
        assert_eq!(rig.times(Reason::KeyExpired), [expected]);
    }
}

#[test]
fn no_edit_of_the_windows_makes_a_published_deadline_later() {
    let mut rig = weekly(json!({"rotation": null}));
    let first = force(&mut rig);
    rig.edit(rotation("0 2 * * 6"));
    assert_eq!(deadline(&rig, &first), 1 + DELAY + HOUR);

    let second = force(&mut rig);
    rig.run(3 * HOUR);
    for (schedule, expected) in [("0 2 * * 0", FIRST), ("0 2 32 * *", FIRST), ("0 20 * * *", 20 * HOUR)] {
        rig.edit(rotation(schedule));
        assert_eq!(deadline(&rig, &second), expected, "{schedule}");
    }
    rig.edit(json!({"rotation": null}));
    assert!(!rig.accepts(&second));
}

#[test]
fn a_deadline_survives_the_loss_of_the_ring_and_stands_if_its_window_is_missed() {
    let mut rig = weekly(json!({"maxRetention": "30d"}));
    let first = force(&mut rig);
    rig.keyring = None;
    rig.jump(3 * HOUR);
    assert_eq!(deadline(&rig, &first), FIRST);
    rig.jump(2 * DAY);
    assert!(!rig.accepts(&first));
}

#[test]
fn two_keys_take_their_turns_within_one_window_and_raise_no_alarm() {
    let templates = json!({"A": "{{ current.key }}", "B": "{{ secondary.key }}"});
    for max_keys in [2, 32] {
        let mut rig = weekly(json!({"maxKeys": max_keys, "secret": {"templates": templates}}));
        force(&mut rig);
        rig.annotate(&[("rotate", "1")]);
        assert_eq!((rig.waiting(), rig.findings()), (Some(Reason::WaitingForWindow), vec![]));
        rig.run(2 * DAY);
        assert_eq!(rig.times(Reason::KeyRotated), [0, FIRST + 1 + DELAY]);
    }
}

#[test]
fn the_renaming_after_an_expiry_waits_and_that_after_a_revocation_does_not() {
    for revokes in [false, true] {
        let mut rig = flushing();
        rig.run(3 * HOUR);
        assert_eq!(rig.times(Reason::KidStaged), rig.times(Reason::KeyExpired));
        assert_eq!(deferred(&rig), format!("the switch to the kid {}", rig.ring().new_names()[0].kid()));
        if revokes {
            rig.revoke(&rig.next(), 0);
        }
        rig.run(2 * DAY);
        assert_eq!(rig.times(Reason::KeyRenamed), [if revokes { 3 * HOUR + 1 + DELAY } else { FIRST }]);
    }
}

#[test]
fn an_expiry_does_not_make_the_renaming_after_a_revocation_wait() {
    let mut rig = flushing();
    rig.run(HOUR + DELAY / 2);
    rig.revoke(&rig.next(), 0);
    rig.run(HOUR);
    assert_eq!(rig.times(Reason::KeyRenamed)[0], HOUR + DELAY / 2 + 1 + DELAY);
}

#[test]
fn the_rotation_that_flushes_a_revocation_of_a_derived_kid_does_not_wait() {
    let mut rig = weekly(json!({"algorithm": "ES256", "kidFormat": "Thumbprint", "publish": {"flushCaches": true}}));
    let first = force(&mut rig);
    rig.revoke(&first, 0);
    rig.run(HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [0, 1 + DELAY]);
}

#[test]
fn a_window_that_can_never_open_stalls_the_policy_and_keys_still_expire() {
    let mut rig = weekly(json!({}));
    rig.edit(rotation("0 2 30,31 2 */1"));
    assert_eq!(rig.findings(), [Reason::InvalidSpec]);
    assert!(rig.step().findings[0].message.starts_with("spec.rotation.windows[0].schedule: the window can never open"));
    force(&mut rig);
    rig.run(DAY);
    assert_eq!(rig.times(Reason::KeyExpired), [1 + DELAY + HOUR]);
}

#[test]
fn jitter_is_one_fixed_delay_that_does_not_add_up_in_a_window() {
    // The first four bytes of the SHA-256 of "/auth", modulo 3600.
    const SHARE: i64 = 1064;
    let windows = json!([{"schedule": "0 2 * * 6", "duration": "61m"}]);
    for (mut rotation, expected) in [
        (json!({"schedule": "0 2 * * 6"}), [FIRST + SHARE, SECOND + SHARE]),
        (json!({"schedule": "0 2 * * 6", "windows": windows}), [FIRST + SHARE, SECOND + SHARE]),
        (json!({"interval": "4d"}), [4 * DAY + SHARE, 8 * DAY + 2 * SHARE]),
        (json!({"interval": "1d", "windows": windows}), [FIRST + SHARE, SECOND + SHARE]),
    ] {
        rotation["jitter"] = json!("1h");
        let mut rig = Rig::new(json!({"rotation": rotation}));
        rig.run(9 * DAY);
        assert_eq!(rig.times(Reason::KeyRotated), expected, "{rotation}");
    }
}

#[test]
fn adding_jitter_causes_no_rotation() {
    let mut rig = Rig::new(json!({"rotation": {"schedule": "0 2 * * 6"}}));
    rig.run(3 * DAY);
    rig.edit(json!({"rotation": {"schedule": "0 2 * * 6", "jitter": "1h"}}));
    assert_eq!(rig.times(Reason::KeyRotated), [FIRST]);
}
