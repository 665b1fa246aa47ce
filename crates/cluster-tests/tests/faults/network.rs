//! Requests and watches that fail.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::*;

#[test]
fn watches_five_seconds_late_cause_no_extra_key_and_no_false_failure() {
    let scene = Scene::new();
    scene.proxy.lag_watches(Duration::from_secs(5));
    let mut operator = scene.operator().start();
    scene.keys_of_new("auth", on_request());
    assert_eq!(scene.keys_made("auth"), 2);
    for made in [3, 4] {
        scene.rotate("auth");
        assert_eq!(scene.keys_made("auth"), made);
    }
    // Once an edit has come through, so have the echoes of the writes before it.
    scene.edit("auth", json!({"cleanupInterval": "2h"}));
    scene.ready("auth");
    scene.assert_settles(&mut operator);
    assert_eq!(scene.keys_made("auth"), 4);
    let mut events = scene.events("auth");
    events.retain(|event| event["type"] == "Warning" || event["reason"] == "OutputRepaired");
    assert!(events.is_empty(), "{events:?}");
}

#[test]
fn a_ring_that_cannot_be_read_is_never_replaced() {
    let (scene, mut operator) = Scene::start();
    let errors = [403, 404, 429, 500].map(Fault::Error);
    let faults: Vec<_> = errors.into_iter().chain([Fault::Hang, Fault::Drop]).collect();
    let policies: Vec<_> = (0..faults.len()).map(|index| format!("p{index}")).collect();
    let keys: Vec<_> = policies.iter().map(|policy| scene.keys_of_new(policy, on_request())).collect();

    let (before, names) = (scene.proxy.writes().len(), policies.clone());
    scene.proxy.inject(move |call| {
        let index = names.iter().position(|name| *name == call.policy)?;
        (call.subject == Subject::Ring && !call.is_write).then_some(faults[index])
    });
    policies.iter().for_each(|policy| drop(scene.annotate(policy, ROTATE, "once")));
    for policy in &policies {
        assert_eq!(scene.await_condition(policy, "Degraded")["reason"], "KeyringUnavailable");
    }
    let writes = &scene.proxy.writes()[before..];
    assert!(writes.iter().all(|call| matches!(call.subject, Subject::Policy | Subject::Event)), "{writes:?}");

    scene.proxy.heal();
    for (policy, keys) in policies.iter().zip(keys) {
        scene.await_signer(policy, &keys[1]);
        assert_eq!((scene.witness.signers(policy), scene.keys_made(policy)), (keys.into(), 3));
        assert_eq!(scene.condition(policy, "Degraded"), None);
    }
    scene.assert_settles(&mut operator);
}

#[test]
fn a_rotation_gets_through_a_network_that_spoils_every_seventh_request() {
    let (scene, mut operator) = Scene::start();
    let late = Fault::Delay(Duration::from_millis(700));
    let mut faults = [Fault::Drop, Fault::LoseReply, late, Fault::Error(503), Fault::Error(429)].into_iter().cycle();
    let mut count = 0;
    scene.proxy.inject(move |_| {
        count += 1;
        (count % 7 == 0).then(|| faults.next().unwrap())
    });
    scene.keys_of_new("auth", on_request());
    (0..4).for_each(|_| drop(scene.rotate("auth")));
    assert!(scene.proxy.spoiled().len() >= 5);
    scene.proxy.heal();
    scene.assert_settles(&mut operator);
    assert_eq!((scene.keys_made("auth"), scene.history("auth", "KeyRotated").len()), (6, 4));
}

/// Each needs a watch of its own: a request, a deleted output and a new policy.
fn assert_notices_changes(scene: &Scene) {
    let entries = scene.entries("other");
    scene.delete("Secret", "other");
    scene.policy("new", on_request());
    scene.rotate("auth");
    scene.ready("new");
    assert_eq!(scene.entries("other"), entries);
    assert_eq!(scene.keys_made("auth"), 3);
}

fn recovers_from(upset: Upset, watch_timeout: &str) {
    let scene = Scene::new();
    let mut operator = scene.operator().args(&["--no-restarts", "--watch-timeout", watch_timeout]).start();
    for policy in ["auth", "other"] {
        scene.keys_of_new(policy, on_request());
    }
    let mut upset_so_far = 0;
    wait_until("all three watches to be upset", || {
        upset_so_far += scene.proxy.upset_watches(upset);
        upset_so_far >= 3
    });
    assert_notices_changes(&scene);
    scene.assert_settles(&mut operator);
}

#[test]
fn a_watch_that_goes_silent_is_opened_again() {
    recovers_from(Upset::Silence, "8s");
}

#[test]
fn a_list_that_goes_silent_is_sent_again() {
    let scene = Scene::new();
    let mut faults = BTreeMap::from([(Subject::Policy, Fault::Hang), (Subject::Secret, Fault::HangBody)]);
    scene.proxy.inject(move |call| faults.remove(&call.subject));
    let _operator = scene.operator().args(&["--no-restarts", "--watch-timeout", "1s"]).start();
    scene.keys_of_new("auth", on_request());
    assert_eq!(scene.proxy.calls(|call| call.fault.is_some() && call.policy.is_empty()).len(), 2);
}

#[test]
fn a_watch_that_gets_410_lists_again() {
    // Longer than the test waits, so a timeout cannot be what mends it.
    recovers_from(Upset::Expire, "280s");
}

#[test]
fn the_operator_outlives_a_restart_of_the_api_server() {
    let cluster = Cluster::without_controllers();
    let scene = Scene::on(&cluster);
    let mut operator = scene.operator().server(cluster.server()).start();
    for policy in ["auth", "other"] {
        scene.keys_of_new(policy, on_request());
    }
    scene.witness.catch_up();
    cluster.stop_api_server();
    cluster.start_api_server();
    // The witness lost its watch too, and must see the ring's writes in their order.
    scene.create(json!({"kind": "Secret", "metadata": {"name": "marker"}}));
    scene.witness.catch_up();
    assert_notices_changes(&scene);
    assert_eq!(operator.exited(), None);
}
