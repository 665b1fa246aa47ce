//! The namespaces that a policy shares with.

use crate::*;

#[test]
fn the_label_of_a_replica_gets_a_subscriber_nothing_more() {
    let (home, other, _operator) = with_subscriber("secret", "Secret", json!({}));
    let label = json!({"metadata": {"labels": {"keywheel.dev/replica": "true"}}});
    editor(&other, "secrets").patch("Secret", "copy", label);
    let (_, new) = home.rotate("auth");
    wait_until("the copy to follow", || other.signer("copy") == new);
    assert_eq!((other.entries("copy"), home.status("auth")["replicas"].take()), (home.entries("auth"), Value::Null));
}

#[test]
fn a_verifier_that_drops_a_key_from_a_copy_that_seems_newer_has_it_put_back() {
    let (home, other, _operator) = with_subscriber("publicKeys", "ConfigMap", json!({"publish": {"issuer": ISSUER}}));
    let (entries, mut keys) = (home.entries("auth"), keys_in(&other, "copy"));
    keys[0] = public_jwk("mine; echo x");
    editor(&other, "configmaps").patch("ConfigMap", "copy", with_keys(&keys, true));
    home.announced("auth", "Warning", "KeysPutBack", &entries["current.kid"]);
    await_copy(&home, &other, "ConfigMap", "copy");
    home.await_clear("auth", "Degraded");

    // It has brought about no conflict, no revocation and no new kid, and its text is in no message.
    assert_eq!((home.entries("auth"), home.condition("auth", "Stalled")), (entries, None));
    assert!(!json!(home.events("auth")).to_string().contains("echo x"));
    assert!(home.status("auth")["keyring"]["revision"].as_u64() < Some(999));
}

#[test]
fn a_verifier_whose_copy_cannot_be_written_holds_no_key() {
    let (home, other, _operator) =
        with_subscriber("publicKeys", "ConfigMap", json!({"ttl": "1s", "maxRetention": "1s"}));
    let signer = home.signer("auth");
    editor(&other, "configmaps").patch("ConfigMap", "copy", json!({"immutable": true}));
    home.annotate("auth", FORCE_ROTATE, "1");
    home.happened("auth", "KeyExpired", &signer);
    assert!(!home.accepts("auth", &signer));
    home.because("auth", "Degraded", "OutputFailed");
}

#[test]
fn a_deleted_policy_takes_its_keys_out_of_every_copy_unless_they_are_retained() {
    for (deletion_policy, cascade, is_emptied) in [
        ("Delete", "background", true),
        ("Delete", "foreground", true),
        ("Delete", "orphan", false),
        ("Retain", "background", false),
    ] {
        let (home, other, _operator) = with_subscriber("secret", "Secret", json!({"deletionPolicy": deletion_policy}));
        other.create(placeholder(&home, "ConfigMap", "public"));
        other.create(placeholder(&home, "Secret", "replica"));
        home.edit("auth", json!({"share": {"replicas": [{"namespace": other.name(), "name": "replica"}]}}));
        other.patch("Secret", "copy", data(&[("OWN", "theirs")]));
        await_copy(&home, &other, "ConfigMap", "public");
        wait_until("the key ring", || other.entries("replica").contains_key("replica.json"));
        let copies = || {
            [("Secret", "copy"), ("Secret", "replica"), ("ConfigMap", "public")]
                .map(|(kind, name)| entries_of(&other, kind, name))
        };
        let before = copies();

        home.kubectl(&["delete", "jsp", "auth", &format!("--cascade={cascade}")]).success();
        // The operator answers this placeholder only after it has dealt with the deletion.
        other.create(placeholder(&home, "ConfigMap", "late"));
        other.await_event("late", "PlaceholderRefused");
        let own = Entries::from([("OWN".into(), "theirs".into())]);
        let wanted = if is_emptied { [own, Entries::new(), Entries::new()] } else { before };
        assert_eq!(copies(), wanted, "{deletion_policy}, {cascade}");
    }
}
