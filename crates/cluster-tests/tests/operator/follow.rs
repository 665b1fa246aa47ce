//! `import.follow`: serving keys that are made elsewhere.

use serde_json::{Value, json};
use testkit::{faults::witness::Witness, steps::*};

fn follow(mut spec: Value) -> (Namespace, Operator) {
    let (ns, operator) = start();
    ns.app_secret("vault", Some("auth"), &[("KEY", &random_text())]);
    spec["import"] = json!({"secretName": "vault", "current": {"key": "KEY"}, "follow": true});
    ns.ready_policy("auth", quick(spec));
    (ns, operator)
}

fn provide(ns: &Namespace, key: &str) {
    ns.patch("Secret", "vault", data(&[("KEY", key)]));
}

#[test]
fn nothing_is_generated_and_each_new_value_is_staged_then_promoted() {
    let templates = json!({"JWT_SECRET": "{{ current.key }}", "JWT_SECRET_PREVIOUS": "{{ secondary.key }}"});
    let secret = json!({"templates": templates});
    let (ns, _operator) = follow(json!({"maxKeys": 2, "ttl": "1s", "propagationDelay": "2s", "secret": secret}));
    let witness = Witness::start(&ns);
    assert_eq!(ns.accepted_kids("auth").len(), 1);
    assert_eq!(ns.status("auth")["nextRotationAt"], Value::Null);

    for key in [random_text(), random_text()] {
        let old = ns.signer("auth");
        provide(&ns, &key);
        ns.successor("auth", &old);
        assert_eq!(ns.entries("auth")["JWT_SECRET"], key);
    }
    witness.assert_two_key_app_lost_no_token("auth", 2, 1);
    assert!(witness.versions("auth").iter().all(|it| it.entries["secondary.kid"].starts_with("imported-")));
    assert_eq!(ns.entries("vault").len(), 1);
}

#[test]
fn a_bad_or_missing_value_stalls_the_policy_and_keeps_the_keys() {
    let (ns, _operator) = follow(json!({}));
    let entries = ns.entries("auth");
    provide(&ns, "changeme");
    ns.because("auth", "Stalled", "ImportRefused");
    ns.delete("Secret", "vault");
    assert_says(&ns.because("auth", "Stalled", "ConsentMissing"), &["vault", "does not exist"]);
    assert_eq!(ns.entries("auth"), entries);

    ns.app_secret("vault", Some("auth"), &[("KEY", &random_text())]);
    ns.successor("auth", &entries["current.kid"]);
}
