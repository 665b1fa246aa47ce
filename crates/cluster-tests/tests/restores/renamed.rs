//! Backups from before a key was given a second kid. The two kids must still be taken for one key.

use crate::*;

/// Backs up, and then has the signing key renamed. Returns the backup and the key's new kid.
fn renamed_after_a_backup(shared: &Shared) -> (Backup, String) {
    let ns = &shared.ns;
    ns.edit("auth", json!({"publish": {"flushCaches": true}, "ttl": "1h"}));
    let backup = Backup::of(ns);
    revoke_and_forget(ns, &text(&ns.status("auth")["nextKid"]));
    let kid = ns.successor("auth", &backup.signer);
    ns.happened("auth", "KeyRenamed", &kid);
    shared.await_copy();
    (backup, kid)
}

#[test]
fn when_both_secrets_come_back_the_status_keeps_the_tokens_of_both_kids_valid() {
    let mut shared = Shared::through("*");
    let (backup, _) = renamed_after_a_backup(&shared);
    let (ns, token) = (&shared.ns, sign(&shared.ns));
    while_stopped(&mut shared.operator, || {
        backup.restore(ns, &[RING, SECRET]);
        ns.delete("ConfigMap", "auth-jwks");
    });
    assert_healthy(ns);
    assert!(accepts(ns, &token) && accepts(ns, &backup.token));
    assert!(ns.history("auth", "KeysLost").is_empty());
}

#[test]
fn taking_the_keys_of_a_copy_that_has_the_second_kid_makes_one_key_of_the_two() {
    let mut shared = Shared::through("secret");
    let (backup, kid) = renamed_after_a_backup(&shared);
    let token = sign(&shared.ns);
    shared.restore(&backup);
    let ns = &shared.ns;
    paste(ns, &conflict(ns), TAKE);
    assert!(accepts(ns, &token) && accepts(ns, &backup.token));

    ns.edit("auth", json!({"revoke": [{"kid": backup.signer}]}));
    wait_until("the key to go under both kids", || !ns.accepts("auth", &kid) && !ns.accepts("auth", &backup.signer));
}

#[test]
fn in_a_conflict_revoking_the_kid_that_one_side_knows_removes_the_key_from_both() {
    for by_second_kid in [false, true] {
        let mut shared = Shared::through("secret");
        let (backup, kid) = renamed_after_a_backup(&shared);
        shared.restore(&backup);
        let ns = &shared.ns;
        conflict(ns);
        ns.edit("auth", json!({"revoke": [{"kid": if by_second_kid { &kid } else { &backup.signer }}]}));
        wait_until("the key to leave the Secret and the copy", || {
            let kids = [ns.accepted_kids("auth"), shared.subscriber.accepted_kids("copy")].concat();
            !kids.contains(&kid) && !kids.contains(&backup.signer)
        });
    }
}
