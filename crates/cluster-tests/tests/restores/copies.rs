//! Secrets that are copied to another name or another namespace.

use crate::*;

/// Production with one operator, and a backup of staging, whose ring is both younger and further on.
fn production_and_staging(algorithm: &str) -> (Namespace, Backup, Operator) {
    let ([production, staging], operator) = tenants();
    production.ready_policy("auth", quick(json!({"algorithm": algorithm})));
    wait_past(now());
    staging.policy("auth", quick(json!({"algorithm": algorithm})));
    staging.rotate("auth");
    (production, Backup::of(&staging), operator)
}

#[test]
fn stagings_newer_secret_over_productions_is_repaired_and_none_of_its_keys_is_taken() {
    for algorithm in ["HS256", "ES256"] {
        let (ns, staging, _operator) = production_and_staging(algorithm);
        let (before, id) = (Backup::of(&ns), ring_id(&ns));
        staging.restore(&ns, &[SECRET]);

        await_entries(&ns, &before.entries);
        ns.await_event("auth", "OutputRepaired");
        assert_healthy(&ns);
        assert!(accepts(&ns, &before.token) && !accepts(&ns, &staging.token));
        assert!(!ring(&ns).to_string().contains(&staging.signer));
        assert_eq!(ring_id(&ns), id);
    }
}

#[test]
fn stagings_ring_over_productions_overwrites_no_key_and_productions_keys_can_be_taken_back() {
    let (ns, staging, _operator) = production_and_staging("ES256");
    let before = Backup::of(&ns);
    staging.restore(&ns, &[RING]);
    let message = conflict(&ns);
    assert_eq!(ns.entries("auth"), before.entries);

    paste(&ns, &message, TAKE);
    assert_eq!(ns.signer("auth"), before.signer);
    assert!(accepts(&ns, &before.token));
}

#[test]
fn with_no_ring_the_keys_of_another_namespace_are_taken_only_if_a_person_asks() {
    for answer in [KEEP, TAKE] {
        let ([original, ns], _operator) = tenants();
        original.policy("auth", quick(json!({})));
        let backup = Backup::of(&original);
        backup.restore(&ns, &[SECRET, SPEC]);
        let message = conflict(&ns);
        assert_eq!((ns.secret("auth-keyring"), &ns.entries("auth")), (None, &backup.entries));

        paste(&ns, &message, answer);
        assert_eq!(accepts(&ns, &backup.token), answer == TAKE, "{answer}");
        assert_ne!(ring_id(&ns), ring_id(&original));
        ns.rotate("auth");
    }
}

#[test]
fn a_ring_restored_into_another_namespace_works_under_a_new_id_with_or_without_its_secret() {
    for parts in [&[RING, SECRET, SPEC][..], &[RING, SPEC]] {
        let ([original, ns], _operator) = tenants();
        original.policy("auth", quick(json!({"algorithm": "ES256"})));
        original.rotate("auth");
        let backup = Backup::of(&original);
        backup.restore(&ns, parts);
        assert_healthy(&ns);
        assert_eq!(ns.entries("auth"), backup.entries);
        assert_ne!(ring_id(&ns), ring_id(&original));

        // From here on the two are strangers, however much they once shared.
        ns.rotate("auth");
        let entries = ns.entries("auth");
        (0..3).for_each(|_| drop(original.rotate("auth")));
        put(&ns, &export(&original, SECRET));
        await_entries(&ns, &entries);
        assert_healthy(&ns);
        assert!(accepts(&ns, &backup.token) && !accepts(&ns, &sign(&original)));
    }
}

#[test]
fn a_renamed_copy_is_left_alone_through_a_rotation_a_revocation_and_a_restart() {
    let (ns, mut operator) = start_with(json!({"algorithm": "ES256", "publish": {}}));
    let copies = [SECRET, RING, ("ConfigMap", "auth-jwks")].map(|(kind, name)| {
        let mut copy = export(&ns, (kind, name));
        copy["metadata"]["name"] = json!(format!("{name}-backup"));
        (kind, format!("{name}-backup"), ns.create(copy))
    });
    ns.rotate("auth");
    run(&ns, "revoke auth --all --timeout 60s").success();
    operator.restart();
    assert_healthy(&ns);
    for (kind, name, created) in copies {
        assert_eq!(ns.get(kind, &name), Some(created));
    }
}

/// `kubectl apply` keeps the annotations that the applied Secret lacks, and a Secret of the first release has no stamp.
#[test]
fn stagings_secret_under_productions_stamp_does_not_replace_productions_ring() {
    let (ns, staging, mut operator) = production_and_staging("ES256");
    let (before, stamp) =
        (Backup::of(&ns), export(&ns, SECRET)["metadata"]["annotations"]["keywheel.dev/stamp"].take());
    while_stopped(&mut operator, || {
        staging.restore(&ns, &[SECRET]);
        ns.patch("Secret", "auth", json!({"metadata": {"annotations": {"keywheel.dev/stamp": stamp}}}));
    });
    paste(&ns, &conflict(&ns), KEEP);
    await_entries(&ns, &before.entries);
}
