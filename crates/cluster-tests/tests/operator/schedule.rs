//! When keys rotate by themselves, and what holds that back.

use serde_json::json;
use testkit::steps::*;

use crate::timeline::Timeline;

#[test]
fn rotation_on_an_interval_loses_no_token_and_names_each_key_in_an_event() {
    let (ns, _operator) = start();
    let timeline = Timeline::of(&ns, "auth");
    let rotation = json!({"interval": "2s"});
    ns.policy("auth", json!({"ttl": "2s", "retentionFactor": 1, "propagationDelay": "2s", "rotation": rotation}));
    wait_until("two expiries", || ns.history("auth", "KeyExpired").len() >= 2);

    timeline.assert_no_token_lost(2, 2);
    for rotation in ns.history("auth", "KeyRotated") {
        ns.announced("auth", "Normal", "KeyRotated", &text(&rotation["kid"]));
    }
}

#[test]
fn two_keys_take_turns_in_two_slots_and_the_schedule_waits_for_room() {
    let templates = json!({"JWT_SECRET": "{{ current.key }}", "JWT_SECRET_PREVIOUS": "{{ secondary.key }}"});
    let (ns, _operator) =
        start_with(json!({"maxKeys": 2, "ttl": "3s", "retentionFactor": 1, "secret": {"templates": templates}}));
    let timeline = Timeline::of(&ns, "auth");
    ns.edit("auth", json!({"rotation": {"interval": "1s"}}));
    assert_says(&ns.because("auth", "RotationPending", "WaitingForRoom"), &["maxKeys"]);
    wait_until("two rotations", || ns.history("auth", "KeyRotated").len() >= 2);

    timeline.assert_two_key_app_lost_no_token(1, 3);
    let mut slots: Vec<_> =
        timeline.versions().iter().map(|it| ["current.kid", "secondary.kid"].map(|n| it.entries[n].clone())).collect();
    slots.dedup();
    let ([a, b], c) = (slots[0].clone(), slots[2][1].clone());
    assert_eq!(slots[1..4], [[b.clone(), a], [b.clone(), c.clone()], [c, b]]);
}

#[test]
fn suspend_stops_rotation_but_not_expiry_repair_or_force() {
    let (ns, _operator) = start_with(json!({"ttl": "1s", "suspend": true, "rotation": {"interval": "1s"}}));
    let first = ns.signer("auth");
    ns.annotate("auth", ROTATE, "1");
    ns.because("auth", "RotationPending", "Suspended");
    wait_past(now() + 2);
    assert_eq!(ns.seen("auth")["currentKid"], first);

    ns.annotate("auth", FORCE_ROTATE, "1");
    let second = ns.successor("auth", &first);
    ns.happened("auth", "KeyExpired", &first);
    ns.delete("Secret", "auth");
    assert_eq!(ns.signer("auth"), second);
    assert_eq!(ns.accepted_kids("auth"), std::slice::from_ref(&second), "nothing is staged");

    ns.edit("auth", json!({"suspend": false}));
    ns.happened("auth", "KeyExpired", &second);
}

#[test]
fn a_cron_schedule_is_read_in_its_time_zone() {
    let (ns, _operator) = start_with(json!({"rotation": {"schedule": "0 2 1 * *", "timeZone": "Asia/Kolkata"}}));
    let due = seconds(&ns.status("auth")["nextRotationAt"]);
    assert!(time(due + 19_800).ends_with("-01T02:00:00Z"), "{}", time(due));
    assert!(due < now() + 31 * 86_400);
}

#[test]
fn a_cron_schedule_rotates_on_its_minute() {
    let (ns, _operator) = start_with(json!({"rotation": {"schedule": "* * * * *"}}));
    let minute = (seconds(&ns.history("auth", "KeysCreated")[0]["at"]) / 60 + 1) * 60;
    let rotated = seconds(&eventually("a rotation", || ns.history("auth", "KeyRotated").pop())["at"]);
    assert!((minute..minute + 15).contains(&rotated), "rotated at {}", time(rotated));
}

#[test]
fn an_outage_of_many_periods_ends_in_one_rotation() {
    let (ns, mut operator) = start_with(json!({}));
    let first = ns.signer("auth");
    operator.kill();
    ns.edit("auth", json!({"rotation": {"interval": "2s"}}));
    wait_past(now() + 6);
    operator.restart();
    ns.successor("auth", &first);

    let rotations = eventually("the next one", || Some(ns.history("auth", "KeyRotated")).filter(|all| all.len() > 1));
    assert!(seconds(&rotations[1]["at"]) - seconds(&rotations[0]["at"]) >= 2, "{rotations:?}");
}
