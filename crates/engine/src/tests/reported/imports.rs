//! Importing and following keys.

use super::*;

const KEYS: [&str; 3] =
    ["Hq4Wn8Zc2Tb6Yx1Kv5Rm9Ld3Gs7Pf0Je", "Bd7Xk1Sg5Nw9Cy3Mt6Vz2Qh8Fr4Lp0Ua", "Ej2Ry6Dm0Kx4Wb8Ts1Hc5Zn9Gv3Qf7Lo"];

#[test]
fn keys_keep_their_kids_and_those_that_do_not_sign_are_retired() {
    let oct =
        |kid, key: &str| json!({"kty": "oct", "kid": kid, "k": data_encoding::BASE64URL_NOPAD.encode(key.as_bytes())});
    let set = json!({"keys": [oct("2023", KEYS[1]), oct("2024", KEYS[0])]}).to_string();
    let (current, previous) = (json!({"key": "keys.json", "kid": "2024"}), json!({"key": "OLD", "kid": "2022"}));
    let mut rig = Rig::idle(json!({"import": {"secretName": "legacy", "current": current, "previous": previous}}));
    rig.source = BTreeMap::from([("keys.json".into(), set.into()), ("OLD".into(), KEYS[2].into())]);
    rig.reconcile();
    assert_eq!([rig.current(), rig.entry("current.key")], ["2024", KEYS[0]]);
    for kid in ["2023", "2022"] {
        assert!(rig.accepts(kid) && seconds(&rig.expires_at(kid)) > 48 * HOUR);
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
    let mut rig = Rig::new(json!({}));
    rig.source.insert("KEY".into(), KEYS[0].into());
    rig.edit(json!({"import": {"secretName": "legacy", "current": {"key": "KEY"}}}));
    rig.assert_condition("Degraded", Reason::ImportIgnored, &["spec.import"]);
    assert_eq!(rig.writes.len(), 1);
}

#[test]
fn revoking_the_only_followed_key_asks_for_a_new_value_and_refuses_the_old_one() {
    let offer = |rig: &mut Rig, value: &str| {
        rig.source.insert("KEY".into(), value.into());
        rig.reconcile();
    };
    let mut rig = Rig::idle(json!({"import": {"secretName": "vault", "current": {"key": "KEY"}, "follow": true}}));
    offer(&mut rig, KEYS[0]);
    rig.revoke(&rig.current(), 0);
    rig.assert_condition("Stalled", Reason::NoSigningKey, &["spec.import.current"]);
    assert!(rig.accepted_kids().is_empty());

    offer(&mut rig, KEYS[1]);
    rig.set(json!({"revoke": null}));
    offer(&mut rig, KEYS[0]);
    rig.assert_condition("Stalled", Reason::ImportRefused, &["revoked"]);
    assert_eq!(rig.accepted_kids().len(), 1);
}
