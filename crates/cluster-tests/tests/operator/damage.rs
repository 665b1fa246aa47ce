//! Secrets and policies that are lost or damaged.

use serde_json::{Value, json};
use testkit::steps::*;

/// What must survive: the signing key, the schedule and each deadline.
fn essentials(ns: &Namespace, retired: &str) -> [Value; 4] {
    let status = ns.ready("auth");
    let deadline = ns.key("auth", retired)["expiresAt"].clone();
    assert!(deadline.is_string(), "{status}");
    [status["currentKid"].clone(), status["lastRotationAt"].clone(), status["nextRotationAt"].clone(), deadline]
}

#[test]
fn a_deleted_or_edited_secret_is_rebuilt_with_the_same_keys() {
    let (ns, _operator) = start_with(json!({"secret": {"templates": {"JWT_SECRET": "{{ current.key }}"}}}));
    let backup = ns.get("Secret", "auth").unwrap();
    ns.rotate("auth");
    let entries = ns.entries("auth");
    let repaired =
        |what: &str| wait_until(&format!("a repair of {what}"), || ns.secret("auth") == Some(entries.clone()));

    ns.restore(backup);
    repaired("an old backup");
    ns.delete("Secret", "auth");
    repaired("a deletion");
    ns.announced("auth", "Normal", "OutputRepaired", &entries["current.kid"]);
    for patch in [
        data(&[("current.key", "mine"), ("JWT_SECRET", "mine")]),
        json!({"data": {"jwks.json": null}}),
        json!({"data": {"ttl": "MQ=="}, "metadata": {"labels": null}}),
        json!({"data": null, "metadata": {"annotations": null}}),
        json!({"data": {"ttl": "MQ=="}, "metadata": {"annotations": null}}),
    ] {
        ns.patch("Secret", "auth", patch.clone());
        repaired(&patch.to_string());
    }

    // With neither label nor annotations, nothing says that it is not somebody else's.
    ns.patch("Secret", "auth", json!({"metadata": {"labels": null, "annotations": null}}));
    ns.because("auth", "Stalled", "ConsentMissing");
}

#[test]
fn a_deleted_ring_is_rebuilt_from_the_secret() {
    let (ns, _operator) = start_with(json!({}));
    let (old, new) = ns.rotate("auth");
    let (before, entries) = (essentials(&ns, &old), ns.entries("auth"));
    ns.delete("Secret", "auth-keyring");
    ns.happened("auth", "KeyringRecovered", &new);

    assert_eq!((essentials(&ns, &old), ns.entries("auth")), (before, entries));
    ns.announced("auth", "Warning", "KeyringRecovered", &new);
    assert_eq!(ns.seen("auth")["currentKid"], new, "the request that was handled stays handled");
    ns.rotate("auth");
}

#[test]
fn losing_both_secrets_gives_new_keys_and_a_warning() {
    let (ns, mut operator) = start_with(json!({}));
    let old = ns.signer("auth");
    operator.kill();
    ns.delete("Secret", "auth");
    ns.delete("Secret", "auth-keyring");
    operator.restart();

    ns.announced("auth", "Warning", "KeysLost", &ns.successor("auth", &old));
    assert!(!ns.accepts("auth", &old));
    assert!(operator.metrics().get("keywheel_keys_lost_timestamp_seconds", &[]).is_some());
}

#[test]
fn nothing_is_written_while_the_ring_is_unreadable_or_too_new() {
    let (ns, operator) = start_with(json!({}));
    let (ring, entries) = (ns.entries("auth-keyring")["keyring.json"].clone(), ns.entries("auth"));
    let mut newer = parse(&ring);
    newer["version"] = json!(3);
    let (cut_off, newer) = (&ring[..ring.len() / 2], newer.to_string());
    for (damaged, advice) in [(cut_off, "backup"), (&newer, "upgrade"), ("", "backup"), ("{}", "backup")] {
        ns.patch("Secret", "auth-keyring", data(&[("keyring.json", damaged)]));
        let versions = [ns.version("auth"), ns.version("auth-keyring")];
        ns.annotate("auth", FORCE_ROTATE, "1");
        ns.seen("auth");
        assert_says(&ns.because("auth", "Stalled", "KeyringUnreadable"), &[advice]);
        assert_eq!([ns.version("auth"), ns.version("auth-keyring")], versions);
    }
    assert!(!public_record(&ns, &operator).contains(&text(&parse(&entries["current.jwk"])["k"])));

    ns.patch("Secret", "auth-keyring", data(&[("keyring.json", &ring)]));
    ns.successor("auth", &entries["current.kid"]);
    assert!(ns.accepts("auth", &entries["current.kid"]));
    ns.seen("auth");
    assert_eq!(ns.accepted_kids("auth").len(), 3, "the request acts once");
}

#[test]
fn a_policy_that_is_deleted_and_made_again_keeps_its_keys_and_schedule() {
    let (ns, _operator) = start_with(json!({}));
    let (old, _) = ns.rotate("auth");
    let (before, version) = (essentials(&ns, &old), ns.version("auth"));
    ns.delete(POLICY, "auth");
    ns.policy("auth", quick(json!({})));
    assert_eq!((essentials(&ns, &old), ns.version("auth")), (before, version));
}

#[test]
fn an_output_that_cannot_be_written_holds_promotion_back() {
    let (ns, _operator) = start_with(json!({"ttl": "1s"}));
    let (first, second) = ns.rotate("auth");
    ns.happened("auth", "KeyExpired", &first);
    ns.patch("Secret", "auth", json!({"immutable": true}));
    ns.edit("auth", json!({"algorithm": "HS512"}));
    assert_says(&ns.because("auth", "Degraded", "OutputFailed"), &["auth", "immutable"]);
    ns.announced("auth", "Warning", "OutputFailed", "immutable");
    wait_past(now() + 2);
    assert_eq!(ns.seen("auth")["currentKid"], second);

    ns.delete("Secret", "auth");
    ns.successor("auth", &second);
    ns.await_clear("auth", "Degraded");
}
