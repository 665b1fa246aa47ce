//! The second kid that makes verifiers drop a removed key.

use super::reader::{Reader, running_pod};
use super::*;

fn published(more: Value) -> Rig {
    let publish = json!({"issuer": "https://keys.example.com"});
    Rig::idle(json!({"algorithm": "ES256", "ttl": "1h", "retentionFactor": 1, "publish": publish})).start(more)
}

/// Rotates once, and returns the kid that was retired. The new Next key has propagated afterwards.
fn rotate(rig: &mut Rig) -> String {
    let old = rig.current();
    rig.annotate(&[("rotate", &old)]);
    rig.run(DELAY + 5);
    assert!(rig.accepts(&old) && rig.current() != old);
    old
}

/// A policy whose first key was revoked just now, and the kid that signs.
fn after_a_revocation(more: Value) -> (Rig, String) {
    let mut rig = published(more);
    let first = rotate(&mut rig);
    rig.revoke(&first, 0);
    let signer = rig.current();
    (rig, signer)
}

fn new_kids(rig: &Rig) -> Vec<String> {
    rig.ring().new_names().iter().map(|name| name.kid().to_owned()).collect()
}

#[test]
fn an_expiry_publishes_a_second_kid_in_the_same_write_and_it_signs_after_three_times_the_delay() {
    let mut rig = published(json!({}));
    let first = rotate(&mut rig);
    let (signer, key, rotation) = (rig.current(), rig.entry("current.key"), rig.step().upcoming.rotation);
    rig.run(HOUR);
    let [second] = &new_kids(&rig)[..] else { panic!("{:?}", new_kids(&rig)) };
    let since_the_rotation = rig.writes.iter().filter(|write| write.kids().contains(&signer));
    assert!(since_the_rotation.into_iter().all(|write| write.kids().contains(&first) != write.kids().contains(second)));
    assert_eq!((rig.current(), rig.ring().accepted_count()), (signer.clone(), 2));

    rig.run(3 * DELAY);
    assert_eq!(rig.times(Reason::KeyRenamed), [rig.times(Reason::KeyExpired)[0] + 1 + 3 * DELAY]);
    assert_eq!((&rig.current(), rig.entry("current.key"), rig.step().upcoming.rotation), (second, key, rotation));
    assert!(rig.accepts(&signer));

    // The old kid stays for as long as its tokens can live, and dropping it starts nothing.
    rig.run(DAY);
    assert_eq!(rig.times(Reason::KidDropped), [rig.times(Reason::KeyRenamed)[0] + 1 + DELAY + HOUR]);
    assert_eq!([Reason::KidStaged, Reason::KeyExpired].map(|reason| rig.times(reason).len()), [1, 1]);
    assert_eq!(rig.kids(), [second.clone(), rig.next()]);
}

#[test]
fn a_later_removal_gets_a_later_kid_and_does_not_hold_up_the_earlier_one() {
    let mut rig = published(json!({"ttl": "24h"}));
    let [first, second] = [rotate(&mut rig), rotate(&mut rig)];
    rig.revoke(&first, 0);
    rig.run(DELAY / 2);
    rig.revoke(&second, 0);
    let kids = new_kids(&rig);
    rig.run(DELAY / 2 + 1);
    assert_eq!((kids.len(), &rig.current()), (2, &kids[0]));
    rig.run(DELAY / 2);
    assert_eq!(rig.current(), kids[1]);
}

#[test]
fn removals_in_one_second_get_different_kids_up_to_a_limit_and_the_last_is_still_flushed() {
    let mut rig = published(json!({}));
    for _ in 0..12 {
        rig.revoke(&rig.next(), 0);
    }
    let published = rig.kids();
    assert_eq!(new_kids(&rig).len(), 8);
    rig.run(2 * DELAY + 2);
    assert!(!published.contains(&rig.current()) && rig.times(Reason::KeyRotated).is_empty());
}

#[test]
fn a_rotation_before_the_second_kid_has_signed_passes_the_flush_to_the_new_key() {
    let (mut rig, _) = after_a_revocation(json!({}));
    let (unused, next) = (new_kids(&rig).remove(0), rig.next());
    rig.annotate(&[("rotate", "again")]);
    assert!(rig.current() == next && !rig.accepts(&unused));
    rig.run(DELAY + 1);
    assert!(rig.current() != next && key_of(&rig.current()) == key_of(&next));

    // Once every signer has used that kid, a rotation needs no other.
    rig.run(DELAY);
    rig.annotate(&[("rotate", "later")]);
    assert_eq!((rig.times(Reason::KeyRotated).len(), new_kids(&rig)), (3, vec![]));
}

#[test]
fn revoking_any_kid_of_a_key_removes_it_under_all_of_them() {
    for (wait, by_second_kid) in [(0, false), (0, true), (DELAY + 1, false), (DELAY + 1, true), (DAY, false)] {
        let (mut rig, first_kid) = after_a_revocation(json!({}));
        let (second_kid, next) = (new_kids(&rig).remove(0), rig.next());
        rig.run(wait);
        rig.revoke(if by_second_kid { &second_kid } else { &first_kid }, 0);
        assert!(!rig.accepts(&first_kid) && !rig.accepts(&second_kid), "after {wait} s");
        assert_eq!((rig.current(), rig.findings(), rig.times(Reason::KeyRevoked).len()), (next, vec![], 2));
        assert_eq!(new_kids(&rig).len(), 1, "the successor was known to verifiers, so it is renamed in turn");
    }
}

#[test]
fn revoking_every_key_needs_no_second_kid() {
    let mut rig = published(json!({}));
    rig.annotate(&[("revoke-all", "now")]);
    rig.run(DAY);
    assert_eq!((rig.times(Reason::KeyRevoked).len(), rig.times(Reason::KidStaged)), (2, vec![]));
}

#[test]
fn a_pin_takes_either_kid_and_outlasts_the_one_that_it_names() {
    let (mut rig, first_kid) = after_a_revocation(json!({}));
    rig.edit(json!({"pin": first_kid, "suspend": true}));
    rig.run(90 * DAY);
    assert!(!rig.accepts(&first_kid) && key_of(&rig.current()) == key_of(&first_kid));
    assert_eq!((rig.findings(), rig.times(Reason::RolledBack)), (vec![], vec![]));

    let second_kid = rig.current();
    rig.edit(json!({"pin": null, "suspend": null}));
    assert_ne!(key_of(&rig.current()), key_of(&first_kid));
    rig.edit(json!({"pin": first_kid}));
    assert_eq!(rig.current(), second_kid);
}

#[test]
fn a_key_counts_once_in_max_keys_and_its_other_kids_take_no_slot() {
    let templates = json!({"SLOTS": "{{ previous.serial }} {{ current.serial }} {{ next.serial }}",
        "ALL": "{{ keys | map(attribute='serial') | join(' ') }}"});
    let (mut rig, _) = after_a_revocation(json!({"maxKeys": 3, "secret": {"templates": templates}}));
    assert_eq!([rig.entry("SLOTS"), rig.entry("ALL")], ["2 2 3", "2 3 2"]);
    rig.run(2 * DELAY + 1);
    assert_eq!([rig.entry("SLOTS"), rig.entry("ALL")], ["2 2 3", "2 3 2"]);
    rig.annotate(&[("rotate", "again")]);
    assert_eq!([rig.entry("SLOTS"), rig.entry("ALL")], ["2 3 4", "3 4 2 2"]);
}

#[test]
fn a_second_kid_is_used_with_an_issuer_unless_an_app_may_have_fixed_slots() {
    let template = |text: &str| templates(json!({"A": text}));
    for (spec, is_on) in [
        (json!({}), true),
        (json!({"publish": null}), false),
        (json!({"publish": {}}), false),
        (json!({"publish": {"flushCaches": true}}), true),
        (json!({"publish": {"issuer": "https://keys.example.com", "flushCaches": false}}), false),
        (json!({"maxKeys": 2}), false),
        (json!({"maxKeys": 2, "publish": {"flushCaches": true}}), true),
        (template("{{ current.key }} {{ secondary.pub }}"), false),
        (template("{{ previous.kid }}={{ previous.pub }}"), false),
        (template("{{ next.jwk | tojson }}"), false),
        (template("the secondary is {{ next.pub }} {{ current.kid }}"), true),
    ] {
        assert_eq!(new_kids(&after_a_revocation(spec.clone()).0).len(), usize::from(is_on), "{spec}");
    }
}

#[test]
fn the_kid_for_an_expiry_waits_for_at_most_half_an_hour_and_at_least_the_delay() {
    for (delay, wait) in [(MINUTE, 3 * MINUTE), (20 * MINUTE, 30 * MINUTE), (HOUR, HOUR)] {
        let mut rig = published(json!({"propagationDelay": format!("{delay}s")}));
        rig.annotate(&[("rotate", "1")]);
        rig.run(DAY);
        assert_eq!(rig.times(Reason::KeyRenamed), [rig.times(Reason::KeyExpired)[0] + 1 + wait]);
    }
}

#[test]
fn a_revocation_never_waits_as_an_expiry_does_whichever_of_them_comes_first() {
    for revoked_after in [HOUR - DELAY / 2, HOUR + DELAY / 2] {
        let mut rig = published(json!({}));
        rotate(&mut rig);
        rig.run(revoked_after);
        rig.revoke(&rig.next(), 0);
        rig.run(DAY);
        assert_eq!(rig.times(Reason::KeyRenamed)[0], rig.times(Reason::KeyRevoked)[0] + 1 + DELAY);
    }
}

#[test]
fn where_apps_have_no_slot_for_a_second_kid_a_revocation_brings_a_key_that_was_made_after_it() {
    for revokes_signer in [true, false] {
        let mut rig = published(json!({"maxKeys": 2}));
        let known = rig.kids();
        rig.revoke(&if revokes_signer { rig.current() } else { rig.next() }, 0);
        rig.run(DELAY + 1);
        assert!(!known.contains(&rig.current()) && rig.times(Reason::KidStaged).is_empty());
        assert_eq!(rig.findings(), []);
    }
}

#[test]
fn a_flush_that_needs_a_rotation_is_reported_while_the_policy_may_not_rotate() {
    let mut rig = published(json!({"maxKeys": 2, "suspend": true}));
    rig.revoke(&rig.next(), 0);
    assert_eq!(rig.findings(), [Reason::FlushBlocked]);
    let signer = rig.current();
    rig.edit(json!({"suspend": false}));
    rig.run(DELAY + 1);
    assert!(rig.current() != signer && rig.findings().is_empty());
}

#[test]
fn an_app_with_a_fixed_kid_gets_a_new_key_and_no_second_kid() {
    let key = KeyKind::new(keywheel_api::Algorithm::ES256, None).generate().unwrap().material;
    let import = json!({"secretName": "old", "current": {"key": "KEY", "kid": "fixed"}});
    let mut rig = Rig::idle(json!({"algorithm": "ES256", "publish": {"issuer": "https://a"}, "import": import}));
    rig.source.insert("KEY".into(), key.signing_text().unwrap());
    rig.reconcile();
    rig.revoke(&rig.next(), 0);
    rig.run(DAY);
    assert_eq!([Reason::KidStaged, Reason::KeyRotated].map(|reason| rig.times(reason).len()), [0, 1]);
}

#[test]
fn turning_it_off_drops_a_kid_that_has_yet_to_sign() {
    let (mut rig, signer) = after_a_revocation(json!({}));
    rig.edit(json!({"publish": {}}));
    assert_eq!(rig.kids(), [signer, rig.next()]);
}

#[test]
fn with_derived_kids_a_revocation_brings_a_rotation_to_a_new_key_and_an_expiry_does_not() {
    let mut rig = published(json!({"kidFormat": "Thumbprint", "rotation": {"minInterval": "7d"}}));
    rig.annotate(&[("force-rotate", "1")]);
    let known = rig.kids();
    rig.revoke(&known[2], 0);
    rig.run(DELAY);
    assert_eq!(rig.current(), known[0]);
    rig.run(1);
    assert!(!known.contains(&rig.current()));
    rig.run(20 * DAY);
    assert_eq!([Reason::KeyRotated, Reason::KeyExpired, Reason::KidStaged].map(|it| rig.times(it).len()), [2, 1, 0]);
}

#[test]
fn with_derived_kids_a_revoked_signer_gives_way_to_the_propagated_key_first() {
    let mut rig = published(json!({"kidFormat": "SpkiSha256"}));
    let next = rig.next();
    rig.revoke(&rig.current(), 0);
    let fresh = rig.next();
    assert_eq!(rig.current(), next);
    rig.run(DAY);
    assert_eq!(rig.current(), fresh);
}

#[test]
fn with_derived_kids_a_suspended_policy_says_that_the_flush_waits() {
    let mut rig = published(json!({"kidFormat": "Libtrust"}));
    let first = rotate(&mut rig);
    let known = rig.kids();
    rig.set(json!({"suspend": true}));
    rig.revoke(&first, 0);
    rig.run(DAY);
    assert_eq!((&rig.current(), &rig.next(), rig.waiting()), (&known[0], &known[1], Some(Reason::Suspended)));
    rig.edit(json!({"suspend": null}));
    rig.run(DELAY + 1);
    assert!(!known.contains(&rig.current()));
}

#[test]
fn a_second_kid_waits_for_a_pod_that_lacks_it_and_the_old_one_stays_while_a_pod_signs_with_it() {
    let mut rig = published(json!({}));
    rig.run(5);
    Reader::start(&mut rig);
    rig.run(5);
    let signer = rig.current();
    rig.revoke(&rig.next(), 0);
    rig.run(DAY);
    assert_eq!((rig.current(), rig.findings()), (signer.clone(), vec![Reason::StaleConsumer]));

    Reader::start(&mut rig);
    rig.jump(5);
    assert_ne!(rig.current(), signer);
    rig.run(DAY);
    assert!(rig.accepts(&signer));
    let holder = &rig.step().holders[0];
    assert_eq!((&holder.signing_kid, &holder.removed_kids), (&Some(signer), &vec![]));
}

#[test]
fn a_pod_that_reads_no_kid_is_not_behind_after_a_renaming_but_is_once_its_key_is_revoked() {
    let (mut rig, first_kid) = after_a_revocation(json!({}));
    rig.run(5);
    let variable = json!({"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "auth", "key": "current.key"}}});
    rig.pods = vec![running_pod("app", json!({"containers": [{"name": "app", "env": [variable]}]}), rig.now)];
    rig.run(DAY);
    assert!(!rig.accepts(&first_kid) && rig.step().holders.is_empty());

    let second_kid = rig.current();
    rig.revoke(&second_kid, 0);
    assert_eq!(rig.step().holders[0].removed_kids, [second_kid]);
}

#[test]
fn a_ring_that_is_lost_at_any_point_of_a_flush_is_rebuilt_with_every_kid() {
    for wait in [0, DELAY + 1, DAY] {
        let (mut rig, first_kid) = after_a_revocation(json!({}));
        let second_kid = new_kids(&rig).remove(0);
        rig.run(wait);
        let (mut before, key) = (rig.kids(), rig.entry("current.key"));
        before.retain(|kid| key_of(kid) == key_of(&first_kid));
        rig.lose_ring();
        assert!(before.iter().all(|kid| rig.accepts(kid)), "after {wait} s");
        rig.run(DELAY + 1);
        assert_eq!((rig.current(), rig.entry("current.key")), (second_kid, key));
        rig.revoke(&first_kid, 0);
        assert_ne!(key_of(&rig.current()), key_of(&first_kid));
    }
}
