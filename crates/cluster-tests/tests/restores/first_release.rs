//! Rings with no id and outputs with no stamp, as the first release left them, in the cluster or in a backup.

use crate::*;

const STAMP: &str = "keywheel.dev/stamp";

/// Makes the ring and the status what the first release would have stored.
fn remove_id(ns: &Namespace) {
    let mut ring = ring(ns);
    assert!(ring.as_object_mut().unwrap().remove("identity").is_some());
    store_ring(ns, &ring.to_string());
    ns.request("PATCH", &(ns.path(POLICY, "auth") + "/status"), &json!({"status": {"keyring": null}})).unwrap();
}

/// Stops the operator, and leaves the ring, the status and the Secret as the first release would have.
fn stop_as_first_release(ns: &Namespace, operator: &mut Operator) {
    operator.kill();
    remove_id(ns);
    ns.patch("Secret", "auth", json!({"metadata": {"annotations": {STAMP: null}}}));
}

#[test]
fn an_output_with_no_stamp_is_not_written_for_that_and_gets_one_at_its_next_write() {
    let (ns, mut operator) = start_with(json!({}));
    stop_as_first_release(&ns, &mut operator);
    let version = ns.version("auth");
    operator.restart();
    assert_healthy(&ns);
    assert_eq!(ns.version("auth"), version);

    ns.rotate("auth");
    assert!(ns.get("Secret", "auth").unwrap()["metadata"]["annotations"][STAMP].is_string());
    assert_eq!(ring(&ns)["identity"]["id"], ring_id(&ns));
}

#[test]
fn a_ring_from_before_it_had_an_id_takes_its_secrets() {
    let (ns, mut operator) = start_with(json!({}));
    ns.rotate("auth");
    let (id, entries) = (ring_id(&ns), ns.entries("auth"));
    while_stopped(&mut operator, || remove_id(&ns));
    assert_healthy(&ns);
    assert_eq!((ring_id(&ns), ns.entries("auth")), (id, entries));
}

#[test]
fn a_ring_with_no_id_that_was_made_at_another_time_than_the_secrets_is_a_conflict() {
    let (ns, mut operator) = start_with(json!({}));
    operator.kill();
    remove_id(&ns);
    let old = export(&ns, RING);
    wait_past(now());
    lose_everything(&ns, &mut operator);
    ns.policy("auth", quick(json!({})));
    let new = Backup::of(&ns);

    put(&ns, &old);
    conflict(&ns);
    assert_eq!(ns.entries("auth"), new.entries);
}

#[test]
fn a_backup_from_before_the_upgrade_brings_back_no_revoked_key() {
    let (ns, mut operator) = start_with(json!({}));
    stop_as_first_release(&ns, &mut operator);
    let (old, leaked) = ([RING, SECRET].map(|part| export(&ns, part)), ns.signer("auth"));
    operator.restart();
    revoke_and_forget(&ns, &leaked);
    let (id, entries) = (ring_id(&ns), ns.entries("auth"));

    for object in old {
        put(&ns, &object);
        wait_until("the ring to be right", || ring(&ns)["current"]["kid"] == entries["current.kid"]);
        await_entries(&ns, &entries);
        assert_healthy(&ns);
        assert_eq!(ring_id(&ns), id);
    }
}

#[test]
fn both_secrets_from_before_the_upgrade_bring_back_no_key_that_the_status_knows_to_have_expired() {
    let (ns, mut operator) = start_with(json!({"ttl": "1s"}));
    stop_as_first_release(&ns, &mut operator);
    let (old, expired) = ([RING, SECRET].map(|part| export(&ns, part)), ns.signer("auth"));
    operator.restart();
    ns.rotate("auth");
    ns.happened("auth", "KeyExpired", &expired);

    while_stopped(&mut operator, || old.iter().for_each(|object| put(&ns, object)));
    wait_until("the expired key to go again", || !ns.accepts("auth", &expired));
}
