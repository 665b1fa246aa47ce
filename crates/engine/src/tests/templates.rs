//! What the standard entries and `secret.templates` hold.

use super::*;

fn template(text: &str) -> Value {
    templates(json!({"A": text}))
}

#[test]
fn templates_see_the_keys_and_terms() {
    for (text, expected) in [
        ("{{ ttl * 1000 }} {{ retention }} {{ propagationDelay }} {{ algorithm }}\n", "86400000 172800 600 HS256"),
        ("{{ keys | map(attribute='state') | join(',') }}", "Current,Next"),
        ("{% set grace = ttl + 1 if next.kid else 0 %}{{ grace * 2 }} {{ (next.serial | int) * 3 }}", "172802 6"),
        // The bound on a template's cost relies on each turn of a loop starting afresh.
        ("{% set a = 1 %}{% for _ in keys %}{% set a = a + 1 %}{{ a }}{% endfor %}{{ a }}", "221"),
        ("{{ previous.serial }}{{ next.serial }}{{ secondary.serial }}", "122"),
        ("{{ current.createdAt }} {{ current.activatedAt | unix }}", "2027-01-01T00:00:00Z 1798761600"),
        (r#"{{ {"a": "<\"", "b": current.retiredAt} | tojson }}"#, r#"{"a":"<\"","b":null}"#),
        ("{{ '???' | b64encode }} {{ '???' | b64urlencode }} {{ jwks.keys | length }}", "Pz8/ Pz8_ 2"),
    ] {
        assert_eq!(Rig::new(template(text)).try_entry("A").as_deref(), Some(expected), "{text}");
    }
}

#[test]
fn only_the_current_key_shows_its_private_half() {
    let others = "{{ next.key }}{{ next | tojson }}{{ secondary.jwk | tojson }}{{ keys[1] }}";
    let entries = json!({"own": "{{ current.key }}{{ current.pub }}", "next": "{{ next | tojson }}", "A": others});
    let rig = Rig::idle(templates(entries)).start(json!({"algorithm": "ES256"}));
    assert_eq!(rig.entry("own"), rig.entry("current.key") + &rig.entry("current.pub"));
    let next: Value = serde_json::from_str(&rig.entry("next")).unwrap();
    assert!(next["key"].as_str().unwrap().contains("PUBLIC KEY"));
    assert!(next["jwk"]["d"].is_null() && next["jwk"]["x"].is_string());

    let shown = rig.entry("A");
    let next = rig.ring().next().unwrap().material();
    let d = json!(next)["d"].as_str().unwrap().to_owned();
    let pem = text_of(&next.signing_text().unwrap());
    assert!(shown.contains("PUBLIC KEY") && !shown.contains(&d) && !shown.contains(pem.lines().nth(1).unwrap()));
}

#[test]
fn a_broken_or_hostile_template_is_reported_without_the_key_and_gives_no_entry() {
    let doubling = |step: &str| format!("{{% set a = [1] %}}{{% set b = [1] %}}{}", step.repeat(60));
    let shared = doubling("{% set a = [a, a] %}{% set b = [b, b] %}");
    for text in [
        "{{ nope }}".to_owned(),
        "{{ current.kye | default('') }}".into(),
        "{{ current.pub }}".into(),
        "{{ current.pub | tojson }}".into(),
        "{{ [current.pub] | join }}".into(),
        "{{ current.pub | b64encode }}".into(),
        "{{ 'a' ~ current.pub }}".into(),
        "{{ keys[5].key }}".into(),
        "{{ current.retiredAt }}".into(),
        "{{ current.key".into(),
        "{{ current.key | unix }}".into(),
        "{{ current.key + 1 }}".into(),
        "{{ keys | map(current.key) }}".into(),
        "{% include '/etc/passwd' %}".into(),
        "{{ current.key * 99999999 }}".into(),
        "{{ current.key * 9000 }}".into(),
        "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}".into(),
        "{% for a in [1] recursive %}{{ loop([a]) }}{% endfor %}".into(),
        "{{ [[[[[1] * 99] * 99] * 99] * 99] * 99 }}".into(),
        "{% if false %}{% set keys = 1 %}{% endif %}{{ keys * 999 }}".into(),
        "{% for a in [keys] %}{% set ttl = a %}{{ ttl * 999 }}{% endfor %}".into(),
        "{{ range(9999) | map(attribute='a', default=keys) | list }}".into(),
        "{{ keys | map(attribute='pub') | join }}{{ keys | join(attribute='pub') }}".into(),
        "{% if ttl %}".to_owned() + &"{%elif 1%}".repeat(800) + "{% endif %}",
        "{% for a in [1] %}{{ loop.cycle() }}{% endfor %}".into(),
        "{% for a in [1] %}{{ loop.changed(loop, jwks) }}{% endfor %}".into(),
        // The library overflows on this, which panics where overflow is checked.
        "{{ [1, 2][::-9223372036854775808] }}{{ keys[9] }}".into(),
        "x".repeat(9000),
        format!("{{{{ ttl{} + nope }}}}", "+1".repeat(4000)),
        format!("{{{{ nope{} }}}}", "|e".repeat(4000)),
        format!("{{{{ {}1{} }}}}", "[".repeat(4000), "]".repeat(4000)),
        doubling("{% set a = a ~ a %}"),
        doubling("{% set a = a + a %}") + "{{ a | list }}",
        shared.clone() + "{{ a | tojson }}",
        shared.clone() + "{{ a }}",
        shared.clone() + "{{ a == b }}",
        shared.clone() + "{{ [a, b] | sort | length }}",
        shared + "{{ {a: 1}[b] }}",
    ] {
        let rig = Rig::new(template(&text));
        assert_eq!((rig.findings(), rig.try_entry("A")), (vec![Reason::InvalidTemplate], None), "{text:.80}");
        assert!(!rig.step().findings[0].message.contains(&rig.entry("current.key")));
    }
}

#[test]
fn a_broken_edit_leaves_the_last_good_text_following_revocations() {
    let mut rig = Rig::new(template("{{ current.key }}"));
    rig.edit(template("{{ current.kye }}"));
    let old = rig.entry("A");
    rig.revoke(&rig.current(), 0);
    assert!(rig.entry("A") != old && rig.entry("A") == rig.entry("current.key"));
    assert_eq!(rig.findings(), [Reason::InvalidTemplate]);
}

#[test]
fn a_rotation_that_would_break_an_entry_waits_but_a_revocation_does_not() {
    let mut rig = Rig::new(template("{{ current.key }}{{ 1 // (2 - current.serial) }}"));
    let first = rig.current();
    rig.run(40 * DAY);
    assert_eq!((rig.current(), rig.findings()), (first.clone(), vec![Reason::InvalidTemplate]));
    assert!(rig.try_entry("A").is_some());
    rig.revoke(&first, 0);
    assert_eq!((rig.accepts(&first), rig.try_entry("A")), (false, None));
}

#[test]
fn the_largest_templates_allowed_fit_the_stack_and_the_fuel() {
    let chain = format!("{{{{ ttl{} }}}}", "+1".repeat(98));
    let branches = format!("{{% if not ttl %}}{}{{% else %}}{chain}{{% endif %}}", "{%elif 0%}".repeat(100));
    assert_eq!(Rig::new(template(&branches)).entry("A"), "86498");

    let mut rig = Rig::new(json!({"maxKeys": 1000}));
    let mut ring = json!(rig.ring());
    let retired = |number: usize| {
        let mut key = ring["next"].clone();
        (key["kid"], key["retirement"]) = (json!(format!("{}{number}", rig.next())), json!({"at": UnixTime(START)}));
        key
    };
    ring["retired"] = (0..998).map(retired).collect();
    rig.keyring = Some(ring.to_string().as_str().into());
    let every_key = "{% for key in keys %}{{ key.kid }}={{ key.key }};{% endfor %}";
    rig.edit(json!({"secret": {"templates": {"A": "{{ jwks | tojson }}", "B": every_key}}}));
    assert_eq!((rig.findings(), rig.entry("A").len()), (vec![], rig.entry("jwks.json").len()));
    assert!(rig.rendered().summary.len() < 128 * 1024);
}

#[test]
fn rebuilding_an_asymmetric_ring_leaves_the_previous_key_in_its_slot() {
    let mut rig = Rig::new(template("{{ previous.kid }} {{ secondary.kid }}"));
    rig.edit(json!({"algorithm": "ES256"}));
    rig.run(HOUR);
    let previous = rig.current();
    rig.annotate(&[("force-rotate", "1")]);
    rig.lose_ring();
    assert_eq!(rig.entry("A"), format!("{previous} {previous}"));
}

#[test]
fn the_key_set_lists_current_next_then_retired_newest_first() {
    let mut rig = Rig::new(json!({}));
    let ((first, second), (_, third)) = (rig.rotate_safely(), rig.rotate_safely());
    assert_eq!(rig.kids(), [third, rig.next(), second, first]);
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
fn after_a_breaking_edit_the_last_good_text_still_follows_expiry_and_revocation() {
    let mut rig = Rig::new(templates(json!({"KIDS": "{{ keys | map(attribute='kid') | join(' ') }}"})));
    let ((first, _), _) = (rig.rotate_safely(), rig.rotate_safely());
    rig.edit(templates(json!({"KIDS": "{{ keys"})));
    rig.assert_condition("Stalled", Reason::InvalidTemplate, &[]);
    rig.revoke(&first, 0);
    rig.run(3 * DAY);
    assert_eq!(rig.times(Reason::KeyExpired).len(), 1);
    assert_eq!(rig.entry("KIDS"), rig.kids().join(" "));
    assert_eq!(rig.kids().len(), 2);
}

#[test]
fn a_template_that_fails_once_a_key_is_gone_does_not_keep_that_key() {
    let mut rig = Rig::new(json!({}));
    let material = rig.entry("current.key");
    let (first, _) = rig.rotate_safely();
    rig.edit(templates(json!({"OLD": "{{ keys[2].key }}"})));
    assert_eq!((rig.entry("OLD"), rig.findings()), (material, vec![]));
    rig.revoke(&first, 0);
    rig.assert_condition("Stalled", Reason::InvalidTemplate, &[]);
    assert_eq!((rig.try_entry("OLD"), rig.accepts(&first)), (None, false));
}
