//! `keywheel revoke --all` when the status is out of date, or the ring is full.

use crate::*;

#[test]
fn all_includes_a_key_that_the_status_never_showed() {
    for flags in ["", " --wait", " --grace 2s --wait"] {
        let (scene, mut operator, [_, second]) = Scene::running();
        scene.proxy.inject(|call| (call.is_write && call.subject == Subject::Policy).then_some(Fault::Hang));
        scene.annotate("auth", FORCE_ROTATE, "once");
        wait_until("the rotation", || scene.signer("auth") == second);
        operator.kill();
        scene.proxy.heal();
        let leaked = scene.accepted_kids("auth");
        assert_eq!((leaked.len(), items(&scene.status("auth")["keys"]).len()), (3, 2));

        std::thread::scope(|scope| {
            let revoking = scope.spawn(|| run(&scene, &format!("revoke auth --all --timeout 60s{flags}")));
            wait_until("the request", || scene.get(POLICY, "auth").unwrap()["spec"]["revoke"].is_array());
            operator.restart();
            revoking.join().unwrap().success();
        });
        let gone = || leaked.iter().all(|kid| !scene.accepts("auth", kid));
        match flags.contains("--grace") {
            true => wait_until("the end of the grace", gone),
            false => assert!(gone(), "{leaked:?}, {:?}", scene.accepted_kids("auth")),
        }
        assert!(accepts(&scene, &sign(&scene)));
    }
}

#[test]
fn all_acts_once_and_spares_the_keys_that_come_after_it() {
    let (ns, mut operator) = start_with(json!({}));
    run(&ns, "revoke auth --all").success();
    let first_request = text(&ns.get(POLICY, "auth").unwrap()["metadata"]["annotations"]["keywheel.dev/revoke-all"]);
    run(&ns, "revoke auth --all").success();
    let entries = ns.entries("auth");
    operator.restart();
    // A GitOps tool puts the earlier value back.
    ns.annotate("auth", "keywheel.dev/revoke-all", &first_request);
    ns.seen("auth");
    assert_eq!(ns.entries("auth"), entries);
}

#[test]
fn a_grace_makes_room_for_a_successor_when_both_slots_are_taken() {
    let (ns, _operator) = start_with(json!({"maxKeys": 2}));
    let (retired, signer) = ns.rotate("auth");
    let earliest_end = now() + 15;
    run(&ns, "revoke auth --all --grace 15s").success();

    let successor = ns.successor("auth", &signer);
    let swapped = sign(&ns);
    assert!(!ns.accepts("auth", &retired));
    let (promoted, end) = (ns.happened("auth", "KeyRotated", &successor), ns.happened("auth", "KeyRevoked", &signer));
    assert!(promoted < end, "no client could swap its token during the grace");
    assert!(end >= earliest_end && accepts(&ns, &swapped));
}
