//! Keys in the shapes that other software takes. `crates/cluster-tests/tests/consumers/shapes.rs` has another library read them.

use keywheel_api::HmacEncoding;
use keywheel_keys::SecretCodec;

use super::*;

fn with_templates(algorithm: &str, templates: Value) -> Rig {
    Rig::new(json!({"algorithm": algorithm, "secret": {"templates": templates}}))
}

fn secret_of(rig: &Rig) -> SecretBytes {
    let jwk: Value = serde_json::from_str(&rig.entry("current.jwk")).unwrap();
    HmacEncoding::Base64Url.decode(jwk["k"].as_str().unwrap().as_bytes()).unwrap()
}

#[test]
fn a_change_of_format_applies_to_new_keys_only() {
    for (spec, edit) in [
        (json!({"algorithm": "EdDSA"}), json!({"kidFormat": "Thumbprint"})),
        (json!({"algorithm": "EdDSA", "kidFormat": "Libtrust"}), json!({"kidFormat": "Dated"})),
        (json!({}), json!({"hmacEncoding": "Hex"})),
        (json!({"hmacEncoding": "Base64"}), json!({"hmacEncoding": null})),
    ] {
        let mut rig = Rig::new(spec);
        let shape = |rig: &Rig| (rig.current().len(), rig.entry("current.key").len(), rig.entry("current.jwk").len());
        let (before, first) = (rig.rendered().entries.clone(), shape(&rig));
        rig.edit(edit.clone());
        assert!(rig.rendered().entries == before, "{edit}");
        rig.run(30 * DAY);
        assert_eq!(shape(&rig), first, "{edit}");
        rig.run(30 * DAY);
        assert_ne!(shape(&rig), first, "{edit}");
    }
}

#[test]
fn an_encoded_key_keeps_its_text_in_every_entry_and_through_the_loss_of_its_ring() {
    let slots = json!({"KEY": "{{ current.key }}", "OTHER": "{{ secondary.key }}"});
    for (encoding, length) in [("Base64", 88), ("Base64Url", 86), ("Hex", 128)] {
        let spec = json!({"algorithm": "HS512", "hmacEncoding": encoding, "maxKeys": 2});
        let mut rig = Rig::idle(spec).start(templates(slots.clone()));
        let entries = |rig: &Rig| ["current.key", "KEY", "secondary.key", "OTHER"].map(|name| rig.entry(name));
        let before = entries(&rig);
        assert!(before[0] == before[1] && before[2] == before[3] && before.iter().all(|text| text.len() == length));
        assert_eq!(secret_of(&rig).expose().len(), 64);
        rig.keyring = None;
        rig.edit(json!({"hmacEncoding": null}));
        assert_eq!(entries(&rig), before);
    }
}

#[test]
fn imported_text_is_decoded_as_the_app_decodes_it() {
    let import = json!({"secretName": "old", "current": {"key": "KEY"}});
    let key = KeyKind::new(Default::default(), None).generate().unwrap().material.signing_text().unwrap();
    let mut rig = Rig::idle(json!({"hmacEncoding": "Hex", "import": import}));
    rig.source.insert("KEY".into(), key.clone());
    rig.reconcile();
    assert!(rig.step().findings[0].message.contains("not valid Hex"));
    rig.source.insert("KEY".into(), HmacEncoding::Hex.encode(&key));
    rig.reconcile();
    assert!(secret_of(&rig) == key && rig.entry("current.key").as_bytes() == rig.source["KEY"].expose());
}

#[test]
fn an_imported_key_gets_the_kid_that_its_app_derives() {
    let source = Rig::new(json!({"algorithm": "ES256", "kidFormat": "SpkiSha256"}));
    let import = json!({"import": {"secretName": "old", "current": {"key": "KEY"}}});
    let rig = Rig::idle(source.spec.clone()).with_source(&[("KEY", &source.entry("current.key"))]).start(import);
    assert_eq!(rig.current(), source.current());
}

#[test]
fn long_retention_must_be_asked_for() {
    let mut rig = Rig::new(json!({"ttl": "1825d", "maxRetention": "3650d", "rotation": {"interval": "1825d"}}));
    assert!(rig.step().findings[0].message.contains("allowLongRetention"));
    rig.edit(json!({"allowLongRetention": true}));
    rig.run(3 * 1826 * DAY);
    assert_eq!(rig.times(Reason::KeyExpired), [3 * 1825 * DAY + 1 + 10 * MINUTE]);
}

#[test]
fn other_private_halves_are_shown_only_on_request_and_only_to_templates() {
    let all = "{% for key in keys %}{{ key.key }}{{ key.sec1 }}{{ key.jwk | tojson }}{% endfor %}{{ jwks | tojson }}";
    let mut rig = with_templates("ES256", json!({"ALL": all}));
    rig.annotate(&[("rotate", "1")]);
    let private =
        |rig: &Rig| ["BEGIN PRIVATE", "BEGIN EC PRIVATE", "\"d\""].map(|it| rig.entry("ALL").matches(it).count());
    assert_eq!(private(&rig), [1, 1, 1]);
    let mut before = rig.rendered().clone();

    rig.edit(json!({"secret": {"templates": {"ALL": all}, "privateKeys": "All"}}));
    assert_eq!(private(&rig), [3, 3, 3]);
    let after = rig.rendered();
    before.entries.insert("ALL".into(), rig.entry("ALL").into());
    assert!(before.entries == after.entries && before.public.entries() == after.public.entries());
}

#[test]
fn certificates_and_private_halves_never_change_even_when_the_ring_is_lost() {
    for text in [
        "{% for key in keys %}{{ key.cert }}{{ key.sec1 }}{% endfor %}",
        "{{ {'certs': keys | map(attribute='cert') | list, 'keys': keys | map(attribute='jwk') | list} | tojson }}",
        "{{ (keys | map(attribute='cert') | join ~ keys | map(attribute='key') | join) | b64encode }}",
    ] {
        let secret = json!({"templates": {"A": text}, "privateKeys": "All"});
        let mut rig = Rig::new(json!({"algorithm": "ES256", "secret": secret}));
        let first = rig.ring().current().cloned().unwrap();
        rig.annotate(&[("rotate", "1")]);
        assert!(first.certificate().is_some() && rig.ring().retired()[0].certificate() == first.certificate());
        let before = rig.entry("A");
        rig.keyring = None;
        rig.jump(HOUR);
        assert!(rig.entry("A") == before && rig.findings().is_empty(), "{text}");
    }
}

#[test]
fn a_key_without_its_private_half_still_gets_a_certificate() {
    let mut rig = Rig::new(json!({"algorithm": "EdDSA"}));
    rig.annotate(&[("rotate", "1")]);
    assert_eq!(rig.ring().retired()[0].certificate(), None);
    rig.keyring = None;
    rig.edit(json!({"secret": {"templates": {"A": "{{ previous.cert }}"}}}));
    let (key, certificate) = (rig.ring().retired()[0].material(), pem::parse(rig.entry("A")).unwrap());
    assert!(!key.can_sign() && key.is_in_certificate(certificate.contents()));
}

#[test]
fn the_new_fields_are_reached_by_name_only_and_only_where_they_exist() {
    let rig = with_templates("ES256", json!({"KEY": "{{ current | tojson }}", "CERT": "{{ current.cert }}"}));
    assert!(!["cert", "sec1", "pkcs1"].iter().any(|field| rig.entry("KEY").contains(&format!("\"{field}\""))));
    for (algorithm, field) in [("ES256", "pkcs1"), ("EdDSA", "sec1"), ("HS256", "cert"), ("HS256", "sec1")] {
        let rig = with_templates(algorithm, json!({"A": format!("{{{{ current.{field} }}}}")}));
        assert_eq!(rig.findings(), [Reason::InvalidTemplate], "{field} of {algorithm}");
    }
}

#[test]
fn merge_adds_members_and_replaces_those_of_the_same_name() {
    for arguments in ["{'key_ops': ['sign'], 'use': 'x'}", "key_ops=['sign'], use='x'"] {
        let rig = with_templates("ES256", json!({"A": format!("{{{{ current.jwk | merge({arguments}) | tojson }}}}")}));
        assert_eq!(rig.step().findings, []);
        let mut wanted: Value = serde_json::from_str(&rig.entry("current.jwk")).unwrap();
        (wanted["key_ops"], wanted["use"]) = (json!(["sign"]), json!("x"));
        assert!(serde_json::from_str::<Value>(&rig.entry("A")).unwrap() == wanted, "{arguments}");
    }
    for wrong in ["current.key | merge({})", "current.jwk | merge([1])", "current.jwk | merge(nothing)"] {
        let rig = with_templates("ES256", json!({"A": format!("{{{{ {wrong} | tojson }}}}")}));
        assert_eq!(rig.findings(), [Reason::InvalidTemplate], "{wrong}");
    }
}
