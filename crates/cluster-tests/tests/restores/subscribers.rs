//! Copies in other namespaces that outlive their policy, or slip out of its reach.

use crate::*;

/// An ES256 policy, and the Secret `copy` in a namespace that this list of `share` lets in.
pub struct Shared {
    pub ns: Namespace,
    pub subscriber: Namespace,
    pub operator: Operator,
}

impl Shared {
    /// `list` is `secret`, `publicKeys` or `*`.
    pub fn through(list: &str) -> Self {
        let (ns, subscriber, operator) = with_subscriber(list, "Secret", json!({}));
        Self { ns, subscriber, operator }
    }

    #[track_caller]
    pub fn await_copy(&self) -> Entries {
        await_copy(&self.ns, &self.subscriber, "Secret", "copy")
    }

    /// Backs up, then revokes the signing key and rotates, so that a key signs which the backup never had. Returns the
    /// backup, a token of that key, and the copy's entries.
    fn move_on_from_a_backup(&self) -> (Backup, String, Entries) {
        let backup = Backup::of(&self.ns);
        revoke_and_forget(&self.ns, &backup.signer);
        self.ns.rotate("auth");
        (backup, sign(&self.ns), self.await_copy())
    }

    /// Loses everything, and restores all of the backup.
    pub fn restore(&mut self, backup: &Backup) {
        lose_everything(&self.ns, &mut self.operator);
        backup.restore(&self.ns, &[RING, SECRET, SPEC]);
    }
}

#[test]
fn after_a_namespace_is_lost_a_newer_copy_is_kept_and_taking_its_keys_loses_no_token_and_revives_none() {
    let shared = Shared::through("secret");
    let (Shared { ns, subscriber, .. }, (backup, live, copy)) = (&shared, shared.move_on_from_a_backup());
    ns.delete("Namespace", ns.name());
    wait_until("the namespace to go", || ns.get("Namespace", ns.name()).is_none());
    let ns = ns.cluster().namespace_named(ns.name());
    backup.restore(&ns, &[RING, SECRET, SPEC]);

    let message = conflict(&ns);
    assert_says(offered(&message, TAKE).unwrap(), &[subscriber.name(), "copy", &copy["current.kid"]]);
    ns.seen("auth");
    assert_eq!(subscriber.entries("copy"), copy);

    paste(&ns, &message, TAKE);
    assert_eq!(shared.await_copy()["current.key"], copy["current.key"]);
    assert!(accepts(&ns, &live) && !accepts(&ns, &backup.token));
    assert_healthy(&ns);
}

#[test]
fn keeping_the_restored_ring_still_revokes_what_the_newer_copy_had_dropped() {
    let mut shared = Shared::through("secret");
    let (backup, ..) = shared.move_on_from_a_backup();
    shared.restore(&backup);
    paste(&shared.ns, &conflict(&shared.ns), KEEP);
    assert!(!shared.await_copy()["jwks.json"].contains(&backup.signer));
    assert!(accepts(&shared.ns, &sign(&shared.ns)));
    assert_healthy(&shared.ns);
}

#[test]
fn a_newer_public_copy_is_repaired_and_the_keys_that_come_back_are_named() {
    let mut shared = Shared::through("publicKeys");
    let (backup, ..) = shared.move_on_from_a_backup();
    let unknown = shared.ns.signer("auth");
    shared.restore(&backup);
    let ns = &shared.ns;
    ns.announced("auth", "Warning", "KeysPutBack", &format!("{}/copy seemed newer", shared.subscriber.name()));
    ns.announced("auth", "Warning", "KeysPutBack", &backup.signer);
    shared.await_copy();
    assert!(!ring(ns).to_string().contains(&unknown));
    assert_eq!((ns.history("auth", "KeyRevoked").len(), ns.condition("auth", "Stalled")), (0, None));
}

#[test]
fn a_newer_copy_in_a_namespace_that_only_the_wildcard_lets_in_stalls_nothing() {
    let mut shared = Shared::through("*");
    let (backup, ..) = shared.move_on_from_a_backup();
    shared.restore(&backup);
    assert_healthy(&shared.ns);
    assert_eq!(shared.await_copy()["jwks.json"], backup.entries["jwks.json"]);
}

#[test]
fn a_policy_that_comes_back_alone_makes_no_keys_over_a_copy_and_can_take_the_copys() {
    let mut shared = Shared::through("secret");
    let (backup, copy) = (Backup::of(&shared.ns), shared.await_copy());
    lose_everything(&shared.ns, &mut shared.operator);
    let ns = &shared.ns;
    backup.restore(ns, &[SPEC]);
    let message = conflict(ns);
    assert_eq!((ns.list("Secret").len(), shared.subscriber.entries("copy")), (0, copy));

    paste(ns, &message, TAKE);
    assert_eq!(ns.signer("auth"), backup.signer);
    ns.rotate("auth");
    assert!(accepts(ns, &backup.token));
}

#[test]
fn a_revocation_during_a_conflict_reaches_both_the_secret_and_the_newer_copy() {
    let mut shared = Shared::through("secret");
    let known_to_both = text(&shared.ns.ready("auth")["nextKid"]);
    let (backup, _, copy) = shared.move_on_from_a_backup();
    shared.restore(&backup);
    let (ns, subscriber) = (&shared.ns, &shared.subscriber);
    conflict(ns);
    assert!(subscriber.accepts("copy", &known_to_both));

    run(ns, &format!("revoke auth {known_to_both}")).success();
    assert!(!ns.accepts("auth", &known_to_both) && !subscriber.accepts("copy", &known_to_both));
    assert_eq!(subscriber.entries("copy")["current.key"], copy["current.key"]);
    assert!(!subscriber.accepts("copy", &backup.signer));
    conflict(ns);
}

#[test]
fn an_old_backup_of_a_copy_is_repaired() {
    let shared = Shared::through("secret");
    let (old, kid) = (export(&shared.subscriber, ("Secret", "copy")), shared.ns.signer("auth"));
    revoke_and_forget(&shared.ns, &kid);
    put(&shared.subscriber, &old);
    assert!(!shared.await_copy()["jwks.json"].contains(&kid));
    assert_healthy(&shared.ns);
}

#[test]
fn revoke_fails_and_names_a_copy_that_has_lost_its_labels_until_it_is_labelled_or_deleted() {
    for relabel in [true, false] {
        let mut shared = Shared::through("secret");
        let Shared { ns, subscriber, operator } = &mut shared;
        let leaked = text(&ns.ready("auth")["currentKid"]);
        while_stopped(operator, || drop(subscriber.patch("Secret", "copy", json!({"metadata": {"labels": null}}))));

        let name = format!("{}/copy", subscriber.name());
        assert_says(&run(ns, "revoke auth --all").failure(), &[&name]);
        assert_says(&ns.because("auth", "Degraded", "OutputUnlabelled"), &[&name, "keywheel.dev/from"]);
        assert!(subscriber.accepts("copy", &leaked) && !ns.accepts("auth", &leaked));

        match relabel {
            true => drop(subscriber.patch("Secret", "copy", placeholder(ns, "Secret", "copy"))),
            false => subscriber.delete("Secret", "copy"),
        }
        ns.await_clear("auth", "Degraded");
        assert!(!subscriber.accepts("copy", &leaked));
    }
}

#[test]
fn withdrawing_a_namespace_forgets_its_unlabelled_copy() {
    let Shared { ns, subscriber, operator: _operator } = Shared::through("secret");
    let leaked = text(&ns.ready("auth")["currentKid"]);
    subscriber.patch("Secret", "copy", json!({"metadata": {"labels": null}}));
    ns.edit("auth", json!({"revoke": [{"kid": leaked}]}));
    ns.because("auth", "Degraded", "OutputUnlabelled");
    ns.edit("auth", json!({"share": null}));
    assert_healthy(&ns);
}

#[test]
fn a_newer_copy_is_kept_when_the_ring_comes_back_after_the_secret() {
    let mut shared = Shared::through("secret");
    let (backup, _, copy) = shared.move_on_from_a_backup();
    lose_everything(&shared.ns, &mut shared.operator);
    backup.restore(&shared.ns, &[SECRET, SPEC]);
    conflict(&shared.ns);

    backup.restore(&shared.ns, &[RING]);
    shared.ns.seen("auth");
    assert_says(&conflict(&shared.ns), &["revokes", &backup.signer]);
    assert_eq!(shared.subscriber.entries("copy"), copy);
}

#[test]
fn a_copy_that_has_lost_its_labels_holds_the_key_that_it_signs_with_and_is_named() {
    let Shared { ns, subscriber, operator: _operator } = Shared::through("secret");
    let signer = text(&ns.ready("auth")["currentKid"]);
    subscriber.patch("Secret", "copy", json!({"metadata": {"labels": null}}));
    ns.annotate("auth", "keywheel.dev/rotate", "now");
    assert_says(&ns.because("auth", "Degraded", "OutputUnlabelled"), &["still signs", &signer]);
    assert!(ring(&ns)["retired"][0]["heldSince"].is_string());
}
