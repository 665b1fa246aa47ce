//! More than one operator.

use crate::*;

#[test]
fn two_operators_without_election_rotate_once_for_each_of_100_deadlines() {
    let scene = Scene::new();
    let other = Proxy::start(scene.cluster());
    let mut operator = scene.operator().start();
    let mut rival = scene.operator().server(&other.url).start();
    let policies: Vec<_> = (0..10).map(|index| format!("p{index}")).collect();
    for policy in &policies {
        scene.policy(policy, json!({"propagationDelay": "1s", "rotation": {"interval": "3s"}}));
    }
    for policy in &policies {
        for rotations in 1..=10 {
            wait_until("a rotation", || scene.witness.signers(policy).len() > rotations);
        }
        scene.edit(policy, json!({"rotation": {"interval": "30d"}}));
    }
    for policy in &policies {
        let status = scene.ready(policy);
        let mut turns: Vec<_> = items(&status["keys"]).iter().filter_map(|key| key.get("activatedAt")).collect();
        turns.sort_by_key(|time| time.as_str());
        assert!(turns.windows(2).all(|pair| seconds(pair[1]) - seconds(pair[0]) >= 3), "{turns:?}");
        assert_eq!(scene.keys_made(policy), turns.len() + 1, "every key but Next has had its turn");
        assert_eq!(scene.witness.signers(policy).len(), turns.len());
    }
    let lost_a_race = |call: &Call| call.subject == Subject::Ring && call.code == Some(409);
    assert!([&scene.proxy, &other].iter().any(|proxy| !proxy.calls(lost_a_race).is_empty()), "they never raced");
    rival.kill();
    scene.assert_settles(&mut operator);
}

/// A leader behind the proxy, and a standby that is not.
fn leader_and_standby(scene: &Scene) -> (Operator, Operator) {
    let leader = scene.operator().leader_elect().start();
    wait_until("a leader", || leader.metrics().get("keywheel_leader", &[]) == Some(1.0));
    (leader, scene.operator().server(scene.cluster().server()).leader_elect().start())
}

#[track_caller]
fn assert_stops(leader: &mut Operator) {
    assert!(!leader.wait().success());
    assert!(leader.log().contains("lost the Lease"));
}

#[test]
fn a_leader_frozen_between_read_and_write_conflicts_when_it_resumes() {
    let scene = Scene::new();
    let (mut leader, _standby) = leader_and_standby(&scene);
    let stops = [("at-ring", Subject::Ring), ("at-secret", Subject::Secret), ("at-configmap", Subject::ConfigMap)];
    let spec = json!({"algorithm": "ES256", "publish": {}, "propagationDelay": "1s"});
    let keys = stops.map(|(policy, _)| scene.keys_of_new(policy, spec.clone()));
    scene.proxy.inject(move |call| {
        (call.is_write && stops.contains(&(call.policy.as_str(), call.subject))).then_some(Fault::Hold)
    });
    let held = || scene.proxy.calls(|call| call.fault == Some(Fault::Hold));
    stops.iter().for_each(|(policy, _)| drop(scene.annotate(policy, ROTATE, "once")));
    wait_until("the writes", || stops.iter().all(|(policy, _)| held().iter().any(|call| call.policy == *policy)));
    leader.signal("STOP");

    for ((policy, _), [_, next]) in stops.iter().zip(&keys) {
        scene.await_signer(policy, next);
        scene.rotate(policy);
    }
    leader.signal("CONT");
    scene.proxy.heal();
    wait_until("the answers", || held().iter().all(|call| call.code.is_some()));
    assert!(held().iter().all(|call| call.code == Some(409)), "{:?}", held());
    assert_stops(&mut leader);
    for (policy, _) in stops {
        assert_eq!((scene.keys_made(policy), scene.witness.signers(policy).len()), (4, 3));
    }
}

#[test]
fn a_leader_that_cannot_renew_its_lease_stops_before_the_standby_leads() {
    let scene = Scene::new();
    let (mut leader, standby) = leader_and_standby(&scene);
    scene.keys_of_new("auth", on_request());
    scene.proxy.inject(|call| (call.subject == Subject::Lease).then_some(Fault::Hang));
    wait_until("the standby to lead", || standby.metrics().get("keywheel_leader", &[]) == Some(1.0));
    assert!(leader.exited().is_some(), "there are two leaders");
    assert_stops(&mut leader);
    scene.rotate("auth");
}

#[test]
fn a_leader_whose_lease_is_taken_stops() {
    let scene = Scene::new();
    let mut leader = scene.operator().leader_elect().start();
    scene.keys_of_new("auth", on_request());
    scene.patch("Lease", "keywheel", json!({"spec": {"holderIdentity": "another", "leaseDurationSeconds": 3600}}));
    assert_stops(&mut leader);
    assert_eq!(scene.get("Lease", "keywheel").unwrap()["spec"]["holderIdentity"], "another");
}

#[test]
fn an_operator_that_stalls_between_two_reads_does_not_apply_an_old_spec_to_a_new_ring() {
    let (scene, mut stalled) = Scene::start();
    let [_, next] = scene.keys_of_new("auth", json!({"propagationDelay": "1s", "rotation": {"trigger": "old"}}));
    scene.proxy.inject(|call| (!call.is_write && call.subject == Subject::Secret).then_some(Fault::Hold));
    scene.edit("auth", json!({"cleanupInterval": "2h"}));
    wait_until("the read", || !scene.proxy.calls(|call| call.fault == Some(Fault::Hold)).is_empty());

    scene.edit("auth", json!({"rotation": {"trigger": "new"}}));
    let rival = scene.operator().server(scene.cluster().server()).start();
    scene.await_signer("auth", &next);
    drop(rival);
    scene.proxy.heal();
    scene.assert_settles(&mut stalled);
    assert_eq!(scene.keys_made("auth"), 3);
}
