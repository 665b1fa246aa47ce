//! Secrets that reach the API server's limit of 1 MiB.

use serde_json::json;
use testkit::steps::*;

/// Adds another writer's entry to a Secret, of the size that leaves it `room` bytes.
fn fill(ns: &Namespace, secret: &str, room: usize) {
    wait_until("the Secret to be filled", || {
        let others = ns.entries(secret).into_iter().filter(|(name, _)| name != "theirs");
        let used: usize = others.map(|(_, value)| value.len()).sum();
        ns.try_patch("Secret", secret, data(&[("theirs", &"x".repeat((1 << 20) - used - room))])).is_ok()
    });
}

#[track_caller]
fn revoke(ns: &Namespace, kid: &str) {
    ns.keywheel(&["revoke", "auth", kid]).success();
    let entries = ns.entries("auth");
    assert!(entries.values().all(|value| !value.contains(kid)) && entries.contains_key("current.key"));
}

#[test]
fn an_output_with_no_room_gives_the_cause_and_still_loses_a_revoked_key() {
    let (ns, operator) = start_with(json!({"secret": {"templates": {"KID": "{{ current.kid }}"}}}));
    fill(&ns, "auth", 10);
    let (before, writes) = (ns.entries("auth"), operator.writes().len());
    ns.edit("auth", json!({"secret": {"templates": {"NEW": "{{ current.key }}"}}}));
    let message = ns.because("auth", "Degraded", "OutputFailed");
    assert_says(
        &message,
        &["/auth would exceed the limit of 1 MiB", "1024 KiB of other writers'", "move their entries"],
    );
    assert!(ns.entries("auth") == before && operator.writes()[writes..].iter().all(|write| write.code != 422));

    revoke(&ns, &before["current.kid"]);
    let after = ns.entries("auth");
    assert!(after["KID"] == after["current.kid"] && after["theirs"] == before["theirs"] && !after.contains_key("NEW"));
    ns.patch("Secret", "auth", json!({"data": {"theirs": null}}));
    ns.await_clear("auth", "Degraded");
    assert!(ns.entries("auth").contains_key("NEW"));
}

#[test]
fn a_larger_next_key_is_left_out_so_that_a_revoked_key_can_go() {
    let (ns, _operator) = start_with(json!({"propagationDelay": "1h"}));
    let [first, next] = ["currentKid", "nextKid"].map(|field| text(&ns.status("auth")[field]));
    fill(&ns, "auth", 0);
    ns.edit("auth", json!({"algorithm": "RS256", "revoke": [{"kid": next}]}));
    wait_until("the key to go", || ns.accepted_kids("auth") == [first.as_str()]);
    assert_says(&ns.because("auth", "Degraded", "OutputFailed"), &["1 MiB"]);
}

#[test]
fn a_template_that_outgrows_the_secret_is_left_out_rather_than_left_with_a_revoked_key() {
    let template =
        "{{ current.kid }}{% if keys | length == 2 %}{% for _ in range(200) %}0123456789{% endfor %}{% endif %}";
    let (ns, _operator) = start_with(json!({"secret": {"templates": {"GROWS": template}}}));
    let (retired, _) = ns.rotate("auth");
    fill(&ns, "auth", 0);
    revoke(&ns, &retired);
    assert!(!ns.entries("auth").contains_key("GROWS"));
    assert_says(&ns.because("auth", "Degraded", "OutputFailed"), &["1 MiB", "spec.secret.templates"]);
}

#[test]
fn a_ring_with_no_room_stalls_with_the_cause_and_still_revokes() {
    let (ns, _operator) = start_with(json!({}));
    let (retired, signer) = ns.rotate("auth");
    fill(&ns, "auth-keyring", 0);
    assert_says(&ns.because("auth", "Stalled", "KeyringFull"), &["auth-keyring has no room", "1 MiB", "other entries"]);
    revoke(&ns, &retired);
    revoke(&ns, &signer);

    ns.patch("Secret", "auth-keyring", json!({"data": {"theirs": null}}));
    ns.ready("auth");
    ns.rotate("auth");
}

#[test]
fn templates_that_the_ring_has_no_room_for_are_held_back() {
    let (ns, _operator) = start_with(json!({}));
    fill(&ns, "auth-keyring", 40 * 1024);
    let templates: serde_json::Value = (0..8).map(|index| (format!("T{index}"), "x".repeat(8000))).collect();
    ns.edit("auth", json!({"secret": {"templates": templates}}));
    assert_says(&ns.because("auth", "Stalled", "KeyringFull"), &["spec.secret.templates"]);
    revoke(&ns, &ns.signer("auth"));
    assert!(!ns.entries("auth").contains_key("T0"));
}

#[test]
fn a_ring_that_cannot_be_made_to_fit_gives_the_cause() {
    let (ns, _operator) = start_with(json!({}));
    fill(&ns, "auth-keyring", 0);
    let kids: Vec<_> = (0..100).map(|index| json!({"kid": format!("long-gone-{index}")})).collect();
    ns.edit("auth", json!({"revoke": kids}));
    let message = ns.because("auth", "Degraded", "KeyringUnavailable");
    assert_says(&message, &["auth-keyring would exceed the limit of 1 MiB", "spec.revoke"]);
}
