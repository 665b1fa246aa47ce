//! Two rings meet in one place, because a GitOps tool made the policy again before the backup came back.

use crate::*;

/// Loses everything, and lets the policy come back alone and make new keys. Returns the backups from before and after.
fn recreate(ns: &Namespace, operator: &mut Operator) -> (Backup, Backup) {
    let old = Backup::of(ns);
    lose_everything(ns, operator);
    old.restore(ns, &[SPEC]);
    (old, Backup::of(ns))
}

/// Restores one Secret of the old two, and answers the conflict. The policy's Secret is then the source of the other keys.
fn restore_and_answer(algorithm: &str, part: Part, answer: &str) {
    let (ns, mut operator) = start_with(json!({"algorithm": algorithm}));
    let (old, new) = recreate(&ns, &mut operator);
    old.restore(&ns, &[part]);
    let (in_ring, in_secret) = if part == RING { (&old, &new) } else { (&new, &old) };

    let message = conflict(&ns);
    assert_says(offered(&message, TAKE).unwrap(), &["auth", ns.name(), &in_secret.signer]);
    assert!(!public_record(&ns, &operator).contains(&in_secret.entries["current.key"]));
    operator.restart();
    ns.seen("auth");
    assert_eq!(ns.entries("auth"), in_secret.entries);
    assert_eq!(ring(&ns)["current"]["kid"], in_ring.signer);

    paste(&ns, &message, answer);
    assert_healthy(&ns);
    assert_eq!(&ns.signer("auth"), if answer == TAKE { &in_secret.signer } else { &in_ring.signer });
    assert_eq!([&in_ring.token, &in_secret.token].map(|token| accepts(&ns, token)), [true, answer == TAKE]);

    ns.rotate("auth");
    assert_eq!([&in_ring.token, &in_secret.token].map(|token| accepts(&ns, token)), [true, answer == TAKE]);
    assert!(accepts(&ns, &sign(&ns)));
}

#[test]
fn a_restored_secret_is_kept_until_a_person_takes_its_keys_and_then_no_token_is_lost() {
    ["HS256", "ES256"].iter().for_each(|algorithm| restore_and_answer(algorithm, SECRET, TAKE));
}

#[test]
fn a_restored_ring_is_kept_until_a_person_takes_the_new_keys_too_and_then_no_token_is_lost() {
    ["HS256", "ES256"].iter().for_each(|algorithm| restore_and_answer(algorithm, RING, TAKE));
}

#[test]
fn keeping_the_ring_overwrites_the_secret_whichever_of_them_was_restored() {
    [RING, SECRET].into_iter().for_each(|part| restore_and_answer("ES256", part, KEEP));
}

#[test]
fn a_restore_over_both_new_secrets_stands_and_the_loss_of_the_new_keys_is_announced() {
    let (ns, mut operator) = start_with(json!({}));
    let (old, _) = recreate(&ns, &mut operator);
    while_stopped(&mut operator, || old.restore(&ns, &[RING, SECRET]));
    wait_until("the restored key", || ns.status("auth")["currentKid"] == old.signer);
    assert_eq!(ns.entries("auth"), old.entries);
    assert_eq!(ns.await_event("auth", "KeysLost")["type"], "Warning");
}

#[test]
fn no_request_for_a_rotation_overwrites_the_other_rings_keys() {
    let (ns, mut operator) = start_with(json!({}));
    let (old, _) = recreate(&ns, &mut operator);
    old.restore(&ns, &[SECRET]);
    conflict(&ns);
    for request in [ROTATE, FORCE_ROTATE] {
        ns.annotate("auth", request, "now");
        ns.seen("auth");
        assert_eq!(ns.entries("auth"), old.entries);
    }
    paste(&ns, &conflict(&ns), TAKE);
    assert!(accepts(&ns, &old.token));
}

#[test]
fn the_answer_to_one_conflict_does_not_settle_the_next() {
    let (ns, mut operator) = start_with(json!({}));
    let (first, _) = recreate(&ns, &mut operator);
    let (second, _) = recreate(&ns, &mut operator);
    first.restore(&ns, &[SECRET]);
    paste(&ns, &conflict(&ns), KEEP);

    second.restore(&ns, &[SECRET]);
    ns.seen("auth");
    assert_eq!(ns.entries("auth"), second.entries);
    paste(&ns, &conflict(&ns), KEEP);
    assert!(!accepts(&ns, &second.token));
}

#[test]
fn the_command_works_for_a_kid_that_means_something_to_a_shell() {
    const KID: &str = "Ann's key, $YEAR #1";
    let (ns, mut operator) = start();
    ns.app_secret("legacy", Some("auth"), &[("KEY", &random_text())]);
    ns.policy("auth", quick(json!({"import": {"secretName": "legacy", "current": {"key": "KEY", "kid": KID}}})));
    let old = Backup::of(&ns);
    lose_everything(&ns, &mut operator);
    ns.ready_policy("auth", quick(json!({})));
    old.restore(&ns, &[SECRET]);
    paste(&ns, &conflict(&ns), TAKE);
    assert_eq!(ns.signer("auth"), KID);
}

/// A conflict in which the Secret has a Retired key of the other ring. Returns its kid and its entry in the status.
fn conflict_with_a_retired_key(spec: Value) -> (Namespace, Operator, Backup, (String, Value)) {
    let (ns, mut operator) = start_with(spec);
    let (retired, _) = ns.rotate("auth");
    let key = ns.key("auth", &retired);
    let (old, _) = recreate(&ns, &mut operator);
    old.restore(&ns, &[SECRET]);
    conflict(&ns);
    (ns, operator, old, (retired, key))
}

#[test]
fn a_key_that_is_revoked_during_a_conflict_leaves_every_entry_and_is_not_taken_in() {
    let templates = json!({"ALL": "{% for key in keys %}{{ key.key }} {% endfor %}"});
    let (ns, _operator, old, (retired, _)) = conflict_with_a_retired_key(json!({"secret": {"templates": templates}}));
    let material = old.entries["ALL"].split_whitespace().last().unwrap();
    ns.revoke_key("auth", &retired);
    assert!(ns.entries("auth").values().all(|entry| !entry.contains(material)));
    assert!(accepts(&ns, &old.token));

    ns.edit("auth", json!({"revoke": null}));
    ns.seen("auth");
    paste(&ns, &conflict(&ns), TAKE);
    assert!(accepts(&ns, &old.token) && !ns.accepts("auth", &retired));
}

#[test]
fn a_key_of_the_other_ring_expires_on_time_during_a_conflict() {
    let (ns, _operator, old, (retired, key)) = conflict_with_a_retired_key(json!({"ttl": "8s", "retentionFactor": 1}));
    wait_until("the expiry", || !ns.accepts("auth", &retired));
    assert!(now() >= seconds(&key["expiresAt"]), "{key}");
    assert_eq!(ns.entries("auth")["current.key"], old.entries["current.key"]);
    assert!(ns.accepts("auth", &old.signer));
    conflict(&ns);
}

#[test]
fn revoking_the_other_rings_signing_key_during_a_conflict_removes_it() {
    let (ns, _operator, old, (retired, _)) = conflict_with_a_retired_key(json!({}));
    ns.revoke_key("auth", &old.signer);
    assert!(!ns.entries("auth").values().any(|entry| entry.contains(&old.entries["current.key"])));
    assert!(ns.accepts("auth", &retired));
}

#[test]
fn revoking_all_during_a_conflict_removes_the_keys_of_both_rings() {
    let (ns, _operator, ..) = conflict_with_a_retired_key(json!({}));
    let mut existing = ns.accepted_kids("auth");
    existing.extend(["current", "next"].map(|slot| text(&ring(&ns)[slot]["kid"])));
    run(&ns, "revoke auth --all").success();
    existing.retain(|kid| ns.accepts("auth", kid));
    assert_eq!(existing, [""; 0]);
}
