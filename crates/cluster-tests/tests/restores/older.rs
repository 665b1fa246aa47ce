//! An old backup of the same ring comes back under a policy that has moved on.

use crate::*;

#[test]
fn a_backup_that_comes_back_one_secret_at_a_time_changes_no_key() {
    for order in [[RING, SECRET], [SECRET, RING]] {
        let (ns, _operator) = start_with(json!({"algorithm": "ES256"}));
        let (backup, id) = (Backup::of(&ns), ring_id(&ns));
        revoke_and_forget(&ns, &backup.signer);
        let (_, signer) = ns.rotate("auth");
        let live = sign(&ns);
        for part in order {
            backup.restore(&ns, &[part]);
            wait_until("a repair", || ring(&ns)["current"]["kid"] == signer && ns.signer("auth") == signer);
        }
        assert_healthy(&ns);
        assert!(accepts(&ns, &live) && !accepts(&ns, &backup.token));
        assert_eq!(ring_id(&ns), id);
        ns.await_event("auth", "KeyringRecovered");
        ns.edit("auth", json!({"pin": backup.signer}));
        ns.because("auth", "Stalled", "PinRefused");
    }
}

#[test]
fn a_revocation_that_only_the_status_knows_stands_and_the_lost_keys_are_announced() {
    for secret_is_restored in [true, false] {
        let (ns, mut operator) = start_with(json!({}));
        let backup = Backup::of(&ns);
        revoke_and_forget(&ns, &backup.signer);
        let of_survivor = sign(&ns);
        let (_, lost) = ns.rotate("auth");
        while_stopped(&mut operator, || {
            ns.delete("Secret", "auth");
            backup.restore(&ns, if secret_is_restored { &[RING, SECRET] } else { &[RING] });
        });

        assert_eq!(ns.await_event("auth", "KeysLost")["type"], "Warning");
        assert_ne!(ns.successor("auth", &lost), backup.signer);
        assert!(accepts(&ns, &of_survivor) && !accepts(&ns, &backup.token));

        // The ring has learnt it, so it outlasts the status too.
        ns.delete(POLICY, "auth");
        backup.restore(&ns, &[SPEC]);
        assert_healthy(&ns);
        assert!(!accepts(&ns, &backup.token));
    }
}

#[test]
fn a_key_that_the_status_knows_to_have_expired_does_not_return() {
    let (ns, mut operator) = start_with(json!({"ttl": "1s"}));
    let backup = Backup::of(&ns);
    let (_, signer) = ns.rotate("auth");
    ns.happened("auth", "KeyExpired", &backup.signer);
    while_stopped(&mut operator, || backup.restore(&ns, &[RING, SECRET]));
    ns.seen("auth");
    assert_eq!((ns.accepts("auth", &backup.signer), ns.signer("auth")), (false, signer));
}

#[test]
fn a_revocation_with_a_grace_that_only_the_status_knows_keeps_its_time() {
    let (ns, mut operator) = start_with(json!({}));
    let (retired, _) = ns.rotate("auth");
    let (backup, at) = (Backup::of(&ns), time(now() + 600));
    ns.edit("auth", json!({"revoke": [{"kid": retired, "at": at}]}));
    wait_until("the deadline", || ns.key("auth", &retired)["expiresAt"] == at);
    ns.edit("auth", json!({"revoke": null}));
    ns.ready("auth");
    while_stopped(&mut operator, || backup.restore(&ns, &[RING, SECRET]));
    ns.seen("auth");
    assert_eq!(ns.key("auth", &retired)["expiresAt"], at);
}

#[test]
fn a_revocation_in_git_stands_when_everything_else_is_from_before_it() {
    let (ns, mut operator) = start_with(json!({}));
    let backup = Backup::of(&ns);
    lose_everything(&ns, &mut operator);
    backup.restore(&ns, &[RING, SECRET]);
    ns.policy("auth", quick(json!({"revoke": [{"kid": backup.signer}]})));
    assert_healthy(&ns);
    assert!(!accepts(&ns, &backup.token));
}

#[test]
fn a_backup_from_after_revoking_all_does_not_revoke_all_again() {
    let (ns, mut operator) = start_with(json!({}));
    ns.keywheel(&["revoke", "auth", "--all"]).success();
    let backup = Backup::of(&ns);
    for parts in [[RING, SPEC], [SECRET, SPEC]] {
        lose_everything(&ns, &mut operator);
        backup.restore(&ns, &parts);
        assert_healthy(&ns);
        assert_eq!(ns.entries("auth"), backup.entries);
    }
}
