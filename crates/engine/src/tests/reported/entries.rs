//! What the standard entries and the templates hold.

use super::*;

fn with(templates: Value) -> Value {
    json!({"secret": {"templates": templates}})
}

#[test]
fn the_key_set_lists_current_next_then_retired_newest_first() {
    let mut rig = Rig::new(json!({}));
    let ((first, second), (_, third)) = (rig.rotate_safely(), rig.rotate_safely());
    assert_eq!(rig.accepted_kids(), [third, rig.next(), second, first]);
}

#[test]
fn the_second_slot_of_an_asymmetric_policy_is_public_and_never_empty() {
    let mut rig = Rig::new(json!({"algorithm": "ES256", "maxKeys": 2, "suspend": true}));
    assert_eq!(rig.entry("secondary.kid"), rig.next());
    assert!(rig.entry("secondary.key").starts_with("-----BEGIN PUBLIC KEY-----\n"));
    rig.revoke(&rig.next(), 0);
    assert_eq!([rig.entry("secondary.kid"), rig.entry("secondary.key")], [rig.current(), rig.entry("current.pub")]);
}

#[test]
fn a_template_sees_both_halves_of_the_current_key_and_the_public_half_of_the_next() {
    let mut rig = Rig::idle(with(json!({"own": "{{ current.key }}{{ current.pub }}", "next": "{{ next | tojson }}"})));
    rig.edit(json!({"algorithm": "ES256"}));
    assert_eq!(rig.entry("own"), rig.entry("current.key") + &rig.entry("current.pub"));
    let next: Value = serde_json::from_str(&rig.entry("next")).unwrap();
    assert!(next["key"].as_str().unwrap().contains("PUBLIC KEY"));
    assert!(next["jwk"]["d"].is_null() && next["jwk"]["x"].is_string());
}

#[test]
fn after_a_breaking_edit_the_last_good_text_still_follows_expiry_and_revocation() {
    let mut rig = Rig::new(with(json!({"KIDS": "{{ keys | map(attribute='kid') | join(' ') }}"})));
    let ((first, _), _) = (rig.rotate_safely(), rig.rotate_safely());
    rig.edit(with(json!({"KIDS": "{{ keys"})));
    rig.assert_condition("Stalled", Reason::InvalidTemplate, &[]);
    rig.revoke(&first, 0);
    rig.run(3 * DAY);
    assert_eq!(rig.times(Reason::KeyExpired).len(), 1);
    assert_eq!(rig.entry("KIDS"), rig.accepted_kids().join(" "));
    assert_eq!(rig.accepted_kids().len(), 2);
}

#[test]
fn a_template_that_fails_once_a_key_is_gone_does_not_keep_that_key() {
    let mut rig = Rig::new(json!({}));
    let material = rig.entry("current.key");
    let (first, _) = rig.rotate_safely();
    rig.edit(with(json!({"OLD": "{{ keys[2].key }}"})));
    assert_eq!((rig.entry("OLD"), rig.findings()), (material, vec![]));
    rig.revoke(&first, 0);
    rig.assert_condition("Stalled", Reason::InvalidTemplate, &[]);
    assert_eq!((rig.try_entry("OLD"), rig.accepts(&first)), (None, false));
}
