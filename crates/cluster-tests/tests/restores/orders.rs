//! The policy, the ring and the Secret come back in every order, while the operator runs.

use crate::*;

const ORDERS: [[Part; 3]; 6] = [
    [RING, SECRET, SPEC],
    [SECRET, RING, SPEC],
    [RING, SPEC, SECRET],
    [SECRET, SPEC, RING],
    [SPEC, RING, SECRET],
    [SPEC, SECRET, RING],
];

/// Loses everything and has `restore` bring it back, once for each order. Each time the backup's keys must end up in
/// force, with nobody's help.
fn in_every_order(ns: &Namespace, operator: &mut Operator, restore: impl Fn(&Backup, [Part; 3])) {
    ns.rotate("auth");
    for order in ORDERS {
        // A ring that is rebuilt from its Secret stages a new key, after which the last backup is out of date.
        let (backup, id, kids) = (Backup::of(ns), ring_id(ns), ns.accepted_kids("auth"));
        eprintln!("restoring {order:?}");
        lose_everything(ns, operator);
        restore(&backup, order);
        assert_healthy(ns);
        assert_eq!((ns.signer("auth"), ring_id(ns)), (backup.signer.clone(), id.clone()));
        assert!(accepts(ns, &backup.token) && kids.iter().all(|kid| ns.accepts("auth", kid)));
    }
    ns.rotate("auth");
}

/// Restores one object, and lets the operator act on it.
fn step(ns: &Namespace, backup: &Backup, part: Part) {
    backup.restore(ns, &[part]);
    if ns.get(POLICY, "auth").is_some() {
        ns.seen("auth");
    }
}

#[test]
fn a_slow_restore_works_in_every_order_and_is_a_conflict_only_while_two_rings_are_there() {
    let (ns, mut operator) = start_with(json!({"algorithm": "ES256"}));
    in_every_order(&ns, &mut operator, |backup, [first, second, third]| {
        step(&ns, backup, first);
        step(&ns, backup, second);
        match first {
            SPEC => drop(conflict(&ns)),
            _ => assert_eq!(ns.condition("auth", "Stalled"), None),
        }
        step(&ns, backup, third);
    });
}

#[test]
fn a_restore_that_races_the_operator_works_in_every_order() {
    let (ns, mut operator) = start_with(json!({}));
    in_every_order(&ns, &mut operator, |backup, order| backup.restore(&ns, &order));
}

#[test]
fn a_subscriber_keeps_its_keys_throughout_a_restore_in_every_order() {
    let Shared { ns, subscriber, mut operator } = Shared::through("secret");
    in_every_order(&ns, &mut operator, |backup, order| {
        for part in order {
            step(&ns, backup, part);
            assert_eq!(subscriber.entries("copy")["current.key"], backup.entries["current.key"], "after {part:?}");
        }
    });
}
