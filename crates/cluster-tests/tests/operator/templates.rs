//! `secret.templates`.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::steps::*;

fn with(templates: Value) -> Value {
    json!({"secret": {"templates": templates}})
}

#[test]
fn templates_see_the_keys_and_an_absent_key_is_the_current_one() {
    let (ns, _operator) = start_with(with(json!({
        "slots": "{{ current.kid }} {{ next.kid }} {{ previous.kid }} {{ secondary.kid }}",
        "list": "{% for key in keys %}{{ key.serial }}:{{ key.state }} {% endfor %}",
        "terms": "{{ algorithm }} {{ ttl }} {{ retention }} {{ current.activatedAt }}",
        "config.json": "{\"jwk\": {{ current.jwk | tojson }}, \"set\": {{ jwks | tojson }}}",
        "encoded": "{{ current.key | b64encode }}",
    })));
    let (before, (first, second)) = (ns.entries("auth"), ns.rotate("auth"));
    assert_eq!(before["slots"], format!("{first} {second} {first} {second}"));

    let (entries, status) = (ns.entries("auth"), ns.status("auth"));
    assert_eq!(entries["slots"], format!("{second} {} {first} {first}", text(&status["nextKid"])));
    assert_eq!(entries["list"], "2:Current 3:Next 1:Retired ");
    assert_eq!(entries["terms"], format!("HS256 86400 172800 {}", text(&status["lastRotationAt"])));
    let config = json!({"jwk": parse(&entries["current.jwk"]), "set": parse(&entries["jwks.json"])});
    assert_eq!(parse(&entries["config.json"]), config);
    assert_eq!(entries["encoded"], BASE64_STANDARD.encode(&entries["current.key"]));

    ns.edit("auth", with(json!({"encoded": null})));
    ns.ready("auth");
    assert!(!ns.entries("auth").contains_key("encoded"));
}

#[test]
fn a_bad_template_is_named_and_gives_no_entry_and_no_leak() {
    let (ns, operator) = start_with(json!({}));
    let entries = ns.entries("auth");
    for (name, template, why) in [
        ("A", "{{ curent.key }}", "curent"),
        ("A", "{{ current.secret }}", "current.secret"),
        ("A", "{{ current.pub }}", "HMAC"),
        ("A", "{{ keys[5] }}", "line 1"),
        ("A", "{{ current.key | nonesuch }}", "filter"),
        ("A", "{{ current.key | int }}", "line 1"),
        ("A", "{% include current.key %}", "line 1"),
        ("A", "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}", "too much work"),
        ("A", "{{ 'x' * 600000 }}", "for numbers only"),
        ("A", &format!("{{% for a in range(100) %}}{}{{% endfor %}}", "x".repeat(6000)), "512 KiB"),
        ("current.key", "mine", "another name"),
        ("a/b", "mine", "letters"),
    ] {
        ns.policy("auth", quick(with(json!({name: template}))));
        assert_says(&ns.because("auth", "Stalled", "InvalidTemplate"), &["spec.secret.templates", name, why]);
        assert_eq!(ns.entries("auth"), entries, "{template}");
    }
    assert!(!public_record(&ns, &operator).contains(&entries["current.key"]));
}
