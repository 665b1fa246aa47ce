//! Staging, promotion, expiry and the sweep.

use keywheel_api::Algorithm;

use super::*;

fn daily(more: Value) -> Rig {
    Rig::idle(json!({"ttl": "1h", "rotation": {"interval": "1d"}})).start(more)
}

#[test]
fn retention_is_ttl_times_the_factor_as_typed_rounded_up_and_capped() {
    let mut edited = Rig::new(json!({}));
    for (ttl, factor, seconds, in_status) in [
        ("24h", 2.0, 48 * HOUR, "48h"),
        ("1h", 3.0, 3 * HOUR, "3h"),
        ("72h", 2.0, 72 * HOUR, "72h"),
        ("1h", 1.5, 5_400, "1h30m"),
        ("3s", 1.1, 4, "4s"),
        ("1h", 1.1, 3_960, "1h6m"),
        ("1s", 1.000_001, 2, "2s"),
        ("72h", 1000.0, 72 * HOUR, "72h"),
    ] {
        let spec = json!({"ttl": ttl, "retentionFactor": factor});
        assert_eq!(i64::from(Rig::new(spec.clone()).ring().settings().retention), seconds, "{spec}");
        edited.edit(spec.clone());
        assert_eq!(edited.status()["retention"], in_status, "{spec}");
    }
}

#[test]
fn a_key_is_staged_promoted_expired_and_swept_on_the_second() {
    let mut rig = daily(json!({}));
    let (first, second) = (rig.current(), rig.next());
    rig.run(2 * DAY - 1);
    assert_eq!(rig.current(), second);
    assert_eq!(rig.times(Reason::KeyRotated), [DAY]);
    assert_eq!(rig.times(Reason::KeyStaged), [DAY]);
    // Delivery counts from the next whole second; then ten minutes of lag, and two hours of retention.
    assert_eq!(rig.times(Reason::KeyExpired), [DAY + 1 + 10 * MINUTE + 2 * HOUR]);
    assert_eq!(rig.times(Reason::KeyPruned), [DAY + 3 * HOUR]);
    assert_eq!(rig.state_of(&first), None);
    assert_eq!(rig.writes.len(), 3, "creation, rotation and expiry each write the output once");
}

#[test]
fn under_a_clock_that_is_ahead_a_key_that_has_propagated_is_promoted_at_once() {
    let mut rig = daily(json!({}));
    rig.server_lag = Some(10 * DAY);
    rig.jump(10 * DAY);
    assert_eq!(rig.times(Reason::KeyRotated), [10 * DAY]);
}

#[test]
fn under_a_clock_that_is_ahead_a_due_rotation_comes_when_the_key_has_propagated_by_the_api_servers_clock() {
    let mut rig = daily(json!({}));
    // The first Next key needs no time to propagate, so this is about the second.
    rig.run(DAY);
    rig.server_lag = Some(10 * DAY);
    rig.jump(10 * DAY);
    assert_eq!(rig.waiting(), Some(Reason::WaitingForPropagation));
    rig.run(HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [DAY, 11 * DAY + 1 + 10 * MINUTE]);
}

#[test]
fn every_algorithm_gives_a_ring_that_opens_and_jwks_with_public_members_only() {
    for algorithm in Algorithm::ALL {
        let rig = Rig::new(json!({"algorithm": algorithm}));
        assert_eq!(&Ring::from_json(rig.keyring.as_ref().unwrap().expose()).unwrap(), rig.ring());
        let jwks: Value = serde_json::from_str(&rig.entry(entry::JWKS)).unwrap();
        let members: Vec<&str> = jwks["keys"][0].as_object().unwrap().keys().map(String::as_str).collect();
        let expected = match &algorithm.to_string()[..2] {
            "HS" => "alg k kid kty use",
            "RS" | "PS" => "alg e kid kty n use",
            "ES" => "alg crv kid kty use x y",
            _ => "alg crv kid kty use x",
        };
        assert_eq!(members.join(" "), expected);
        assert!(regex_lite::Regex::new("^20270101-000000-[a-z0-9]{12}$").unwrap().is_match(&rig.current()));
    }
}

#[test]
fn an_outage_of_any_length_is_followed_by_one_rotation_and_the_old_key_keeps_its_retention() {
    let mut rig = daily(json!({}));
    let first = rig.current();
    rig.jump(400 * DAY);
    rig.run(2 * HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [400 * DAY]);
    assert!(rig.accepts(&first));
}

#[test]
fn a_key_that_went_on_signing_after_a_crash_is_retained_from_the_real_delivery() {
    let mut rig = daily(json!({}));
    rig.now += SignedDuration::from_secs(DAY);
    rig.reconcile_until(Some(Crash::AfterStoring));
    let first = rig.current();
    rig.jump(100 * DAY);
    assert_ne!(rig.current(), first);
    rig.run(2 * HOUR + 10 * MINUTE);
    assert!(rig.accepts(&first));
    rig.run(1);
    assert!(!rig.accepts(&first));
}

#[test]
fn a_crash_after_delivery_does_not_extend_the_deadline() {
    let mut rig = daily(json!({}));
    let first = rig.current();
    rig.now += SignedDuration::from_secs(DAY);
    rig.reconcile_until(Some(Crash::AfterDelivering));
    rig.jump(3 * HOUR);
    assert!(!rig.accepts(&first));
}

#[test]
fn a_broken_output_holds_promotion_and_delays_expiry_by_max_hold_at_most() {
    let mut rig = daily(json!({"maxHold": "30h"}));
    rig.output_fails = true;
    rig.run(10 * DAY);
    assert_eq!(rig.times(Reason::KeyRotated), [DAY]);
    assert_eq!(rig.waiting(), Some(Reason::WaitingForDelivery));
    assert_eq!(rig.times(Reason::KeyExpired), [DAY + 1 + 30 * HOUR + 10 * MINUTE + 2 * HOUR]);
    rig.output_fails = false;
    rig.reconcile();
    rig.run(HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [DAY, 10 * DAY + 1 + 10 * MINUTE]);
}

#[test]
fn without_max_hold_a_key_stays_for_as_long_as_a_broken_output_signs_with_it() {
    let mut rig = daily(json!({"maxRetention": "30h"}));
    rig.output_fails = true;
    rig.run(100 * DAY);
    assert_eq!(rig.times(Reason::KeyExpired), [0; 0]);
    assert_eq!(rig.findings(), [Reason::OutputFailed, Reason::KeyHeld]);
    rig.output_fails = false;
    rig.reconcile();
    rig.run(2 * HOUR + 10 * MINUTE + 1);
    assert_eq!(rig.times(Reason::KeyExpired), [100 * DAY + 1 + 10 * MINUTE + 2 * HOUR]);
}

#[test]
fn a_ring_that_is_lost_in_a_long_hold_still_starts_retention_when_the_hold_ends() {
    let mut rig = daily(json!({"maxRetention": "30h"}));
    let pod = super::reader::Reader::start(&mut rig);
    rig.run(10 * DAY);
    (rig.keyring, rig.pods) = (None, Vec::new());
    rig.reconcile();
    rig.run(2 * HOUR + 10 * MINUTE);
    assert!(rig.accepts(&pod.signer));
    rig.run(1);
    assert!(!rig.accepts(&pod.signer));
}

#[test]
fn lowering_ttl_spares_tokens_already_issued() {
    let mut rig = daily(json!({"ttl": "12h", "retentionFactor": 1}));
    rig.run(DAY + 1);
    rig.edit(json!({"ttl": "1m"}));
    rig.run(DAY - 2);
    assert_eq!(rig.times(Reason::KeyExpired), [DAY + 1 + 10 * MINUTE + 12 * HOUR]);
}

#[test]
fn raising_retention_brings_back_an_unswept_key_if_there_is_room_but_a_clock_jump_does_not() {
    for (max_keys, returns) in [(3, true), (2, false)] {
        let mut rig = daily(json!({"cleanupInterval": "30d", "maxKeys": max_keys}));
        let first = rig.current();
        rig.run(DAY + 3 * HOUR);
        rig.jump(-2 * HOUR);
        assert_eq!((rig.state_of(&first), rig.accepts(&first)), (Some(KeyState::Expired), false));
        rig.jump(2 * HOUR);
        rig.edit(json!({"retentionFactor": 5}));
        assert_eq!([rig.state_of(&first) == Some(KeyState::Retired), rig.accepts(&first)], [returns; 2], "{max_keys}");
    }
}

#[test]
fn at_most_a_hundred_expired_keys_wait_for_the_sweep() {
    let mut rig = daily(json!({"cleanupInterval": "3650d"}));
    rig.run(103 * DAY + 3 * HOUR);
    assert_eq!((rig.ring().expired().len(), rig.times(Reason::KeyPruned).len()), (100, 3));
    assert_eq!(rig.ring().history().len(), 50);
}

#[test]
fn two_keys_take_turns_in_the_second_slot() {
    let mut rig = daily(json!({"maxKeys": 2}));
    rig.run(2 * DAY);
    let serial = |write: &Written, name| {
        let kid = write.entry(name).unwrap();
        let mut made = rig.records.iter().filter(|it| matches!(it.action, Reason::KeysCreated | Reason::KeyStaged));
        ["A", "B", "C"][made.position(|record| record.kid.as_ref() == Some(&kid)).unwrap()]
    };
    let slots =
        rig.writes.iter().map(|write| [entry::CURRENT_KID, entry::SECONDARY_KID].map(|it| serial(write, it)).concat());
    assert_eq!(slots.collect::<Vec<_>>(), ["AB", "BA", "BC", "CB"]);
}

#[test]
fn a_schedule_too_fast_for_max_keys_waits_and_says_so() {
    let mut rig = daily(json!({"maxKeys": 2, "rotation": {"interval": "1h"}}));
    rig.run(2 * HOUR);
    assert_eq!(rig.waiting(), Some(Reason::WaitingForRoom));
    rig.run(2 * HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [HOUR, 3 * HOUR + 20 * MINUTE + 2]);
}

#[test]
fn a_new_algorithm_signs_once_it_has_propagated_and_changing_back_calls_it_off() {
    let mut rig = daily(json!({}));
    let first = rig.current();
    rig.edit(json!({"algorithm": "EdDSA"}));
    rig.edit(json!({"algorithm": "HS256"}));
    rig.run(HOUR);
    assert_eq!(rig.current(), first);
    rig.edit(json!({"algorithm": "ES256"}));
    rig.run(10 * MINUTE);
    assert_eq!((rig.entry("algorithm"), rig.waiting()), ("HS256".into(), Some(Reason::WaitingForPropagation)));
    rig.run(1);
    assert_eq!(rig.entry("algorithm"), "ES256");
    assert!(rig.accepts(&first));
    let public = &rig.rendered().public.entries()[entry::JWKS];
    assert!(!String::from_utf8_lossy(public.expose()).contains("oct"));
}

#[test]
fn a_two_key_policy_stalls_rather_than_cross_between_hmac_and_asymmetric() {
    let mut rig = daily(json!({"maxKeys": 2}));
    rig.edit(json!({"algorithm": "ES256"}));
    rig.run(3 * DAY);
    assert_eq!(rig.findings(), [Reason::InvalidSpec]);
    assert!(rig.ring().keys().all(|(_, key)| key.algorithm() == Algorithm::HS256));
}

#[test]
fn suspend_and_a_bad_spec_stop_promotion_but_not_expiry() {
    for stop in [json!({"suspend": true}), json!({"rotation": {"schedule": "nope"}}), json!({"retentionFactor": 0.5})] {
        let mut rig = daily(json!({}));
        rig.run(DAY);
        rig.edit(stop);
        rig.run(9 * DAY);
        assert_eq!(rig.times(Reason::KeyRotated), [DAY]);
        assert_eq!(rig.times(Reason::KeyExpired), [DAY + 1 + 10 * MINUTE + 2 * HOUR]);
        assert_eq!(rig.step().upcoming.wake, None);
    }
}

#[test]
fn a_lost_ring_is_rebuilt_with_the_same_entries_deadlines_and_schedule() {
    let mut rig = daily(json!({"secret": {"templates": {"A": "{{ previous.key }} {{ next.serial }}"}}}));
    rig.run(DAY + HOUR);
    let before = rig.rendered().clone();
    rig.lose_ring();
    let after = rig.rendered();
    assert_eq!((&after.entries, &after.summary), (&before.entries, &before.summary));
    rig.run(DAY);
    assert_eq!(rig.times(Reason::KeyExpired), [DAY + 1 + 10 * MINUTE + 2 * HOUR]);
    assert_eq!(rig.times(Reason::KeyRotated), [DAY, 2 * DAY]);
}

#[test]
fn a_next_key_that_lost_its_private_half_only_verifies() {
    let mut rig = daily(json!({"algorithm": "ES256"}));
    let (current, next) = (rig.current(), rig.next());
    rig.lose_ring();
    assert_eq!((rig.current(), rig.state_of(&next)), (current, Some(KeyState::Retired)));
    rig.edit(json!({"pin": next}));
    assert_eq!(rig.findings(), [Reason::PinRefused]);
}

#[test]
fn a_later_write_of_the_secret_does_not_extend_retention_when_the_ring_is_lost() {
    let mut rig = daily(json!({}));
    rig.run(DAY + 30);
    // This changes only the Secret's annotation, half a minute after the rotation was delivered.
    rig.revoke(&rig.current(), 9 * DAY);
    rig.lose_ring();
    rig.run(3 * HOUR);
    assert_eq!(rig.times(Reason::KeyExpired)[0], DAY + 1 + 10 * MINUTE + 2 * HOUR);
}
