//! Importing and following keys.

use super::*;

const OLD: &str = "kT9vXq2Lm8RwZc4Jh7NbYs1Pd6GfUa3E";
const NOW: &str = "Vn5Qe8Ks2Xw7Bc1Ry4Hm9Tz6Lp3Jd0Ga";
const NEW: &str = "Zr6Mh1Wb8Ft3Yk9Cq4Sx7Ne2Dv5Lg0Pu";

fn importing(secret: &str, follow: bool, more: Value) -> Rig {
    let import = json!({"secretName": secret, "current": {"key": "K"}, "previous": {"key": "P"}, "follow": follow});
    let mut rig = Rig::idle(json!({"ttl": "1h", "rotation": {"interval": "1d"}, "import": import}));
    rig.source = BTreeMap::from([("K".into(), NOW.into()), ("P".into(), OLD.into())]);
    rig.edit(more);
    rig
}

fn offer(rig: &mut Rig, value: &str) {
    rig.source.insert("K".into(), value.into());
    rig.reconcile();
}

#[test]
fn entries_imported_in_place_keep_their_bytes_and_then_follow_the_ring() {
    let mut rig = importing("auth", false, json!({"maxKeys": 2}));
    assert_eq!((rig.entry("K"), rig.entry("P")), (NOW.into(), OLD.into()));
    rig.edit(json!({"import": null}));
    rig.run(3 * HOUR);
    let coming = rig.entry("P");
    assert!(coming != OLD && rig.entry("K") == NOW);
    rig.run(21 * HOUR);
    assert_eq!((rig.entry("K"), rig.entry("P")), (coming, NOW.into()));
}

#[test]
fn the_clocks_of_an_import_start_at_its_delivery_and_its_next_key_is_not_exempt() {
    let mut rig = Rig { output_fails: true, ..importing("legacy", false, json!({"retentionFactor": 0})) };
    rig.edit(json!({"retentionFactor": 2}));
    rig.run(5 * HOUR);
    rig.output_fails = false;
    rig.reconcile();
    assert_eq!(rig.step().upcoming.rotation, Some(UnixTime(START + 5 * HOUR + DAY)));
    rig.annotate(&[("rotate", "1")]);
    rig.run(3 * HOUR);
    assert_eq!(rig.times(Reason::KeyRotated), [5 * HOUR + 1 + 10 * MINUTE]);
    assert_eq!(rig.times(Reason::KeyExpired)[0], 5 * HOUR + 1 + 10 * MINUTE + 2 * HOUR);
}

#[test]
fn a_rebuilt_cluster_does_not_import_a_revoked_key() {
    let kid = importing("legacy", false, json!({})).current();
    assert_eq!(kid, "imported-0f2a7c18f3cd341cf910", "imported kids must never change");
    let rig = importing("legacy", false, json!({"revoke": [{"kid": kid}]}));
    assert!(!rig.accepts(&kid) && rig.entry("current.key") != NOW);
    assert_eq!(rig.findings(), []);
}

#[test]
fn a_followed_value_is_staged_then_promoted_and_nothing_is_generated() {
    let mut rig = importing("vault", true, json!({}));
    rig.run(3 * DAY);
    assert_eq!(rig.ring().accepted_count(), 1);
    offer(&mut rig, NEW);
    rig.run(10 * MINUTE);
    assert_eq!(rig.entry("current.key"), NOW);
    rig.run(1);
    assert_eq!(rig.entry("current.key"), NEW);
    offer(&mut rig, NOW);
    assert_eq!((rig.entry("current.key"), rig.ring().accepted_count()), (NOW.into(), 2));
}

#[test]
fn a_followed_value_waits_for_room_and_never_reuses_the_kid_given() {
    let import =
        json!({"secretName": "vault", "current": {"key": "K", "kid": "api"}, "previous": {"key": "P"}, "follow": true});
    let mut rig = importing("vault", true, json!({"maxKeys": 2, "import": import}));
    assert_eq!(rig.current(), "api");
    offer(&mut rig, NEW);
    assert_eq!(rig.waiting(), Some(Reason::WaitingForRoom));
    rig.run(3 * HOUR);
    assert_eq!(rig.entry("current.key"), NEW);
    assert!(rig.current().starts_with("imported-"));
}

#[test]
fn revoking_a_followed_key_with_no_successor_removes_the_signing_entries_until_there_is_one() {
    let mut rig = importing("vault", true, json!({"secret": {"templates": {"X_API_KEY": "{{ current.key }}"}}}));
    rig.revoke(&rig.current(), 0);
    rig.keyring = None;
    rig.edit(json!({"revoke": null}));
    assert_eq!(rig.findings()[0], Reason::NoSigningKey);
    assert_eq!(rig.writes.last().unwrap().rendered.entries.keys().collect::<Vec<_>>(), ["jwks.json", "ttl"]);
    offer(&mut rig, NEW);
    assert_eq!((rig.entry("X_API_KEY"), rig.findings()), (NEW.into(), vec![]));
    offer(&mut rig, NOW);
    assert_eq!((rig.entry("X_API_KEY"), rig.findings()), (NEW.into(), vec![Reason::ImportRefused]));
}

#[test]
fn a_followed_key_that_is_revoked_after_its_sweep_does_not_return_under_another_kid() {
    let import = json!({"secretName": "vault", "current": {"key": "K", "kid": "api"}, "follow": true});
    let mut rig = importing("vault", true, json!({"import": import}));
    offer(&mut rig, NEW);
    rig.run(DAY);
    assert_eq!(rig.state_of("api"), None);
    rig.revoke("api", 0);
    offer(&mut rig, NOW);
    rig.run(DAY);
    assert_eq!((rig.entry("current.key"), rig.findings()), (NEW.into(), vec![Reason::ImportRefused]));
}
