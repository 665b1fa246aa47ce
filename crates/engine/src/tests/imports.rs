//! Importing and following keys.

use super::{replicas::Region, *};

fn importing(secret: &str, follow: bool, more: Value) -> Rig {
    let import = json!({"secretName": secret, "current": {"key": "K"}, "previous": {"key": "P"}, "follow": follow});
    let spec = json!({"ttl": "1h", "rotation": {"interval": "1d"}, "import": import});
    Rig::idle(spec).with_source(&[("K", NOW), ("P", OLD)]).start(more)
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
    rig.offer(NEW);
    rig.run(10 * MINUTE);
    assert_eq!(rig.entry("current.key"), NOW);
    rig.run(1);
    assert_eq!(rig.entry("current.key"), NEW);
    rig.offer(NOW);
    assert_eq!((rig.entry("current.key"), rig.ring().accepted_count()), (NOW.into(), 2));
}

#[test]
fn a_followed_value_waits_for_room_and_never_reuses_the_kid_given() {
    let import =
        json!({"secretName": "vault", "current": {"key": "K", "kid": "api"}, "previous": {"key": "P"}, "follow": true});
    let mut rig = importing("vault", true, json!({"maxKeys": 2, "import": import}));
    assert_eq!(rig.current(), "api");
    rig.offer(NEW);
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
    assert_eq!(rig.rendered().entries.keys().collect::<Vec<_>>(), ["jwks.json", "ttl"]);
    rig.offer(NEW);
    assert_eq!((rig.entry("X_API_KEY"), rig.findings()), (NEW.into(), vec![]));
    rig.offer(NOW);
    assert_eq!((rig.entry("X_API_KEY"), rig.findings()), (NEW.into(), vec![Reason::ImportRefused]));
}

#[test]
fn a_followed_key_that_is_revoked_after_its_sweep_does_not_return_under_another_kid() {
    let import = json!({"secretName": "vault", "current": {"key": "K", "kid": "api"}, "follow": true});
    let mut rig = importing("vault", true, json!({"import": import}));
    rig.offer(NEW);
    rig.run(DAY);
    assert_eq!(rig.state_of("api"), None);
    rig.revoke("api", 0);
    rig.offer(NOW);
    rig.run(DAY);
    assert_eq!((rig.entry("current.key"), rig.findings()), (NEW.into(), vec![Reason::ImportRefused]));
}

#[test]
fn followed_text_that_the_first_release_took_for_a_secret_stays_that_secret() {
    let jwks = json!([{"kty": "oct", "k": NOW}]).to_string();
    for text in [json!({"type": "HS256", "key": NOW}).to_string(), jwks] {
        // With `format`, this release makes the ring that the first one made without it.
        let mut import = json!({"secretName": "vault", "current": {"key": "K", "format": "Text"}, "follow": true});
        let mut rig = Rig::idle(json!({"import": import}));
        rig.offer(&text);
        let keyring = rig.keyring.clone();
        import["current"] = json!({"key": "K"});
        rig.edit(json!({"import": import}));
        rig.run(DAY);
        assert_eq!((rig.entry("current.key"), rig.findings(), rig.writes.len()), (text, vec![], 1));
        assert_eq!(rig.keyring, keyring);
    }
}

fn in_place(current: &str, previous: &str, more: Value) -> Rig {
    let import = json!({"secretName": "auth", "current": {"key": "K"}, "previous": {"key": "P"}});
    let spec = json!({"ttl": "1h", "rotation": {"interval": "1d"}, "suspend": true, "import": import});
    Rig::idle(spec).with_source(&[("K", current), ("P", previous)]).start(more)
}

fn oct(kid: &str, key: &str) -> Value {
    json!({"kty": "oct", "kid": kid, "k": data_encoding::BASE64URL_NOPAD.encode(key.as_bytes())})
}

#[test]
fn plain_entries_need_no_new_format_version_and_a_blank_one_stays_blank_until_there_is_a_key_for_it() {
    let mut rig = in_place(NOW, "", json!({"maxKeys": 2}));
    rig.keyring = None;
    rig.jump(DAY);
    assert_eq!(rig.entry("P"), "");
    rig.edit(json!({"suspend": false}));
    assert!(rig.entry("P") != NOW && rig.entry("P") == rig.entry("secondary.key"));
}

#[test]
fn a_dead_key_leaves_its_entry_and_the_ring_while_the_other_members_stay() {
    let encryption = json!({"kty": "oct", "use": "enc", "k": NEW});
    let set = json!({"keys": [oct("a", NOW), encryption]}).to_string();
    let mut rig = in_place(&set, &oct("b", OLD).to_string(), json!({}));
    rig.revoke("b", HOUR);
    rig.run(DAY);
    assert_eq!(rig.entry("K"), set, "the key that was revoked was never in it");
    assert!(!rig.entry("P").contains(oct("b", OLD)["k"].as_str().unwrap()));

    rig.revoke("a", 0);
    let keys: Value = serde_json::from_str(&rig.entry("K")).unwrap();
    assert_eq!((&keys["keys"][0]["kid"], &keys["keys"][1]), (&json!(rig.current()), &encryption));
    assert!(!rig.entry("K").contains(oct("a", NOW)["k"].as_str().unwrap()));
    assert!(rig.ring().kept().keys().all(|name| rig.ring().as_found(name).is_none()));
    assert!(!String::from_utf8_lossy(rig.keyring.as_ref().unwrap().expose()).contains("asFound"));
    assert!(!rig.rendered().summary.contains(NEW));
}

#[test]
fn a_key_that_is_revoked_at_the_import_is_not_left_in_its_entry() {
    let set = json!([oct("a", NOW), oct("b", OLD)]).to_string();
    let import = json!({"secretName": "auth", "current": {"key": "K", "kid": "a"}});
    for revoked in ["a", "b"] {
        let rig = in_place(&set, "", json!({"import": import, "revoke": [{"kid": revoked}]}));
        let keys: Vec<Value> = serde_json::from_str(&rig.entry("K")).unwrap();
        let kids: Vec<&str> = keys.iter().map(|key| key["kid"].as_str().unwrap()).collect();
        assert!(!kids.contains(&revoked) && kids == rig.kids());
    }
}

#[test]
fn a_list_of_fallback_secrets_gets_every_key_that_does_not_sign() {
    for (list, separator) in [(json!([OLD, NEW]).to_string(), ","), (format!("{OLD} {NEW}"), " "), ("[]".into(), ",")] {
        let mut rig = in_place(NOW, &list, json!({}));
        assert_eq!(rig.entry("P"), list);
        assert_eq!(rig.times(Reason::ImportWarning).len(), usize::from(separator == " "));
        assert_eq!(rig.ring().accepted_count(), if list == "[]" { 1 } else { 3 });
        rig.edit(json!({"suspend": false}));
        rig.run(DAY + MINUTE);
        let written = rig.entry("P");
        assert_eq!(written.starts_with('['), list.starts_with('['));
        let secrets: Vec<&str> = written.split(separator).map(|item| item.trim_matches(['[', '"', ']'])).collect();
        let next = rig.ring().next().unwrap().signing_text().unwrap();
        assert_eq!(secrets, [str::from_utf8(next.expose()).unwrap(), NOW]);
        rig.lose_ring();
        assert_eq!(rig.entry("P"), written);
    }
}

#[test]
fn one_key_under_two_kids_keeps_both() {
    let set = json!([oct("a", NOW), oct("b", NOW)]).to_string();
    let mut rig = in_place(&set, "", json!({"import": {"secretName": "auth", "current": {"key": "K", "kid": "b"}}}));
    assert_eq!((rig.current(), rig.accepts("a"), rig.entry("K")), ("b".into(), true, set));
    rig.edit(json!({"suspend": false}));
    rig.run(3 * HOUR);
    let keys: Vec<Value> = serde_json::from_str(&rig.entry("K")).unwrap();
    assert!(!rig.accepts("a") && keys.contains(&oct("b", NOW)) && !keys.contains(&oct("a", NOW)));
}

/// How long the key in `P` is accepted once its retention has started.
const RETAINED: i64 = 1 + 10 * MINUTE + 2 * HOUR;

fn assert_expires_a_retention_after_a_resume(rig: &mut Rig) {
    assert_eq!((rig.entry("P"), rig.findings()), (OLD.into(), vec![]));
    rig.edit(json!({"suspend": false, "rotation": null}));
    let resumed = rig.now.as_second() - START;
    // A later suspension holds nothing.
    rig.edit(json!({"suspend": true}));
    rig.keyring = None;
    rig.jump(MINUTE);
    rig.run(DAY);
    assert_eq!(rig.times(Reason::KeyExpired), [resumed + RETAINED]);
}

#[test]
fn a_key_imported_as_retired_is_held_until_the_first_resume_whatever_else_happens() {
    for more in [json!({}), json!({"maxHold": "1m"}), json!({"maxKeys": 2, "maxHold": "1h"})] {
        let mut rig = in_place(NOW, OLD, more);
        rig.run(100 * DAY);
        assert!(rig.ring().oldest_hold().is_none() && rig.writes.len() < 10, "{} writes", rig.writes.len());
        rig.keyring = None;
        rig.jump(DAY);
        rig.edit(json!({"import": null}));
        rig.run(100 * DAY);
        assert_expires_a_retention_after_a_resume(&mut rig);
    }
}

#[test]
fn a_revocation_removes_a_key_that_is_held_for_the_first_resume_and_no_other() {
    let mut rig = in_place(NOW, OLD, json!({}));
    let held = rig.ring().retired()[0].kid().to_owned();
    rig.revoke(&rig.current(), 0);
    rig.run(10 * DAY);
    assert!(rig.accepts(&held));
    rig.revoke(&held, HOUR);
    rig.run(HOUR - 1);
    assert!(rig.accepts(&held));
    rig.run(1);
    assert!(!rig.accepts(&held) && rig.entry("P") != OLD);
}

#[test]
fn a_replica_holds_the_key_with_its_owner_and_raises_no_alarm() {
    let rig = in_place(NOW, OLD, json!({"maxHold": "1m", "maxKeys": 2}));
    let held = rig.ring().retired()[0].kid().to_owned();
    let mut owner = Region::owner(rig.spec.clone());
    let meta = Meta { name: "auth".into(), namespace: "home".into(), ..Meta::default() };
    owner.store.import_source = Some(Output::secret_with(&Policy::new(meta, rig.typed_spec()), &rig.source, None));
    let mut replica = Region::replica();
    for seconds in [0, HOUR, DAY, 10 * DAY] {
        let steps = owner.settle(&mut replica, at(seconds));
        assert!(replica.kids().contains(&held) && steps.iter().all(|step| step.findings.is_empty()), "{seconds}");
    }
    owner.spec["suspend"] = json!(false);
    for (seconds, is_accepted) in [(0, true), (RETAINED - 1, true), (RETAINED, false)] {
        owner.settle(&mut replica, at(11 * DAY + seconds));
        assert_eq!([&owner, &replica].map(|region| region.kids().contains(&held)), [is_accepted; 2], "{seconds}");
    }
}

/// Makes the stored ring what it would be if the key's retention had started at the import, and nothing recorded
/// whether the policy has run.
fn store_as_the_second_release_did(rig: &mut Rig) {
    let mut ring: Value = serde_json::from_slice(rig.keyring.as_ref().unwrap().expose()).unwrap();
    ring["retired"][0]["retirement"] = json!({"at": UnixTime(START + 1)});
    ring["handled"].as_object_mut().unwrap().remove("hasRun");
    rig.keyring = Some(ring.to_string().into());
}

#[test]
fn a_retention_that_began_under_a_suspension_from_the_start_begins_again() {
    for is_resumed_meanwhile in [false, true] {
        let mut rig = in_place(NOW, OLD, json!({"maxKeys": 2}));
        store_as_the_second_release_did(&mut rig);
        rig.now += SignedDuration::from_secs(10 * DAY);
        if !is_resumed_meanwhile {
            rig.reconcile();
            rig.run(10 * DAY);
        }
        assert_expires_a_retention_after_a_resume(&mut rig);
    }
}

#[test]
fn a_policy_that_imports_while_it_runs_holds_nothing_when_it_is_suspended() {
    for is_from_second_release in [false, true] {
        let mut rig = in_place(NOW, OLD, json!({"maxKeys": 2, "suspend": false}));
        rig.edit(json!({"suspend": true}));
        if is_from_second_release {
            store_as_the_second_release_did(&mut rig);
        }
        rig.jump(MINUTE);
        rig.run(DAY);
        assert_eq!(rig.times(Reason::KeyExpired), [RETAINED]);
    }
}

#[test]
fn every_key_after_an_encoded_secret_has_its_length_and_its_padding() {
    use data_encoding::{BASE64, BASE64_NOPAD, BASE64URL, BASE64URL_NOPAD, HEXUPPER};
    let bytes = [NOW, OLD, NEW, NOW].concat();
    for (encoding, codec, length) in [
        ("Base64Url", BASE64URL_NOPAD, 32),
        ("Base64Url", BASE64URL, 64),
        ("Base64", BASE64, 128),
        ("Base64", BASE64_NOPAD, 32),
        ("Hex", HEXUPPER, 33),
        ("Base64", BASE64, 16),
    ] {
        let spec = json!({"hmacEncoding": encoding, "maxKeys": 2, "suspend": false});
        let mut rig = in_place(&codec.encode(&bytes.as_bytes()[..length]), "", spec);
        let mut seen = vec![rig.entry("K")];
        let mut assert_new_key = |rig: &Rig| {
            let key = codec.decode(rig.entry("K").as_bytes()).unwrap();
            assert!(key.len() == length.max(32) && !seen.contains(&rig.entry("K")), "{encoding} {length}");
            seen.push(rig.entry("K"));
        };
        rig.run(DAY + HOUR);
        assert_new_key(&rig);
        // There is no Next key now, so the signer is gone before its successor is made.
        rig.keyring = None;
        rig.revoke(&rig.current(), 0);
        assert_new_key(&rig);
        rig.run(DAY + HOUR);
        assert_new_key(&rig);
        rig.edit(json!({"algorithm": "HS512"}));
        rig.run(DAY);
        assert_eq!(codec.decode(rig.entry("K").as_bytes()).unwrap().len(), 64);
    }
}

#[test]
fn keys_keep_their_kids_and_those_that_do_not_sign_are_retired() {
    let set = json!({"keys": [oct("2023", NEW), oct("2024", NOW)]}).to_string();
    let (current, previous) = (json!({"key": "keys.json", "kid": "2024"}), json!({"key": "OLD", "kid": "2022"}));
    let import = json!({"import": {"secretName": "legacy", "current": current, "previous": previous}});
    let mut rig = Rig::idle(json!({})).with_source(&[("keys.json", &set), ("OLD", OLD)]).start(import);
    assert_eq!([rig.current(), rig.entry("current.key")], ["2024", NOW]);
    for kid in ["2023", "2022"] {
        assert!(rig.accepts(kid) && rig.expires_at(kid) > at(48 * HOUR));
    }
    // Pods still hold a view without the Next key, so unlike a new ring's it has to propagate.
    rig.annotate(&[("rotate", "1")]);
    rig.assert_condition("RotationPending", Reason::WaitingForPropagation, &[]);

    rig.source.clear();
    rig.edit(json!({"import": null}));
    assert_eq!((rig.current(), rig.findings()), ("2024".into(), vec![]));
}

#[test]
fn an_import_that_comes_too_late_is_reported_and_changes_no_key() {
    let mut rig = Rig::new(json!({})).with_source(&[("KEY", NOW)]);
    rig.edit(json!({"import": {"secretName": "legacy", "current": {"key": "KEY"}}}));
    rig.assert_condition("Degraded", Reason::ImportIgnored, &["spec.import"]);
    assert_eq!(rig.writes.len(), 1);
}

#[test]
fn revoking_the_only_followed_key_asks_for_a_new_value_and_refuses_the_old_one() {
    let mut rig = Rig::idle(json!({"import": {"secretName": "vault", "current": {"key": "K"}, "follow": true}}));
    rig.offer(NOW);
    rig.revoke(&rig.current(), 0);
    rig.assert_condition("Stalled", Reason::NoSigningKey, &["spec.import.current"]);
    assert!(rig.kids().is_empty());

    rig.offer(NEW);
    rig.set(json!({"revoke": null}));
    rig.offer(NOW);
    rig.assert_condition("Stalled", Reason::ImportRefused, &["revoked"]);
    assert_eq!(rig.kids().len(), 1);
}
