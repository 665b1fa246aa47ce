//! When keys rotate and expire by themselves, and what holds that back.

use super::*;

#[test]
fn a_two_key_app_loses_no_token_while_its_schedule_waits_for_room() {
    let slots = ["JWT_SECRET", "JWT_SECRET_PREVIOUS"];
    let templates = json!({slots[0]: "{{ current.key }}", slots[1]: "{{ secondary.key }}"});
    let mut rig =
        Rig::new(json!({"maxKeys": 2, "ttl": "1h", "retentionFactor": 1, "secret": {"templates": templates}}));
    rig.edit(json!({"rotation": {"interval": "10m"}}));
    rig.run(30 * MINUTE);
    rig.assert_condition("RotationPending", Reason::WaitingForRoom, &["maxKeys"]);
    rig.run(3 * HOUR);
    assert!(rig.times(Reason::KeyRotated).len() >= 2);

    // Pods may use a version for ten minutes after it is replaced, and what they sign lives for an hour.
    let used_until = |index: usize| rig.writes.get(index + 1).map_or(rig.now, |next| next.at).as_second() + 10 * MINUTE;
    for (signer_index, signer) in rig.writes.iter().enumerate() {
        for (verifier_index, verifier) in rig.writes.iter().enumerate() {
            let meet = used_until(verifier_index) > signer.at.as_second()
                && verifier.at.as_second() < used_until(signer_index) + HOUR;
            let accepts = slots.iter().any(|slot| verifier.entry(slot) == signer.entry(slots[0]));
            assert!(!meet || accepts, "version {verifier_index} refuses a live token from version {signer_index}");
        }
    }
}

#[test]
fn suspend_stops_rotation_but_not_expiry_repair_or_force() {
    let mut rig = Rig::new(json!({"ttl": "1s", "suspend": true, "rotation": {"interval": "10m"}}));
    let first = rig.current();
    rig.annotate(&[("rotate", "1")]);
    rig.assert_condition("RotationPending", Reason::Suspended, &[]);
    rig.jump(DAY);
    assert_eq!(rig.current(), first);

    rig.annotate(&[("force-rotate", "1")]);
    let second = rig.current();
    rig.run(HOUR);
    assert_eq!(rig.times(Reason::KeyExpired).len(), 1);
    (rig.secret, rig.writes) = (None, Vec::new());
    rig.reconcile();
    assert_eq!(rig.current(), second);
    assert_eq!(rig.kids(), std::slice::from_ref(&second), "nothing is staged");

    rig.edit(json!({"suspend": false}));
    rig.run(HOUR);
    let mut expiries = rig.records.iter().filter(|record| record.action == Reason::KeyExpired);
    assert!(expiries.any(|record| record.kid.as_ref() == Some(&second)));
}

#[test]
fn a_cron_schedule_is_read_in_its_time_zone_and_rotates_on_its_minute() {
    let rig = Rig::new(json!({"rotation": {"schedule": "0 2 1 * *", "timeZone": "Asia/Kolkata"}}));
    assert_eq!(rig.status()["nextRotationAt"], "2027-01-31T20:30:00Z");

    let mut rig = Rig::idle(json!({"propagationDelay": "1s", "rotation": {"schedule": "* * * * *"}}));
    rig.jump(20);
    rig.run(2 * MINUTE);
    assert_eq!(rig.times(Reason::KeyRotated), [MINUTE, 2 * MINUTE]);
}

#[test]
fn a_change_of_key_size_rotates_to_a_key_of_that_size() {
    let bits = |rig: &Rig| {
        let jwk: Value = serde_json::from_str(&rig.entry("current.jwk")).unwrap();
        data_encoding::BASE64URL_NOPAD.decode(jwk["n"].as_str().unwrap().as_bytes()).unwrap().len() * 8
    };
    let mut rig = Rig::new(json!({"algorithm": "PS256"}));
    assert_eq!(bits(&rig), 2048);
    rig.edit(json!({"keySize": 3072}));
    rig.run(PROPAGATED);
    assert_eq!(bits(&rig), 3072);
}
