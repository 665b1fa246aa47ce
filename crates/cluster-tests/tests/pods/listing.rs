//! When pods are listed, and what happens when they cannot be.

use std::time::{Duration, Instant};

use crate::*;

fn spoil_pod_lists(proxy: &Proxy, fault: Fault) {
    proxy.inject(move |call| (call.subject == Subject::Pod).then_some(fault));
}

#[test]
fn an_idle_operator_lists_no_pods_and_never_watches_them() {
    let (scene, operator) = Scene::start(json!({"ttl": "1h"}));
    scene.pod("mounted", mount());
    scene.rotate_now();
    scene.pass(5);
    let before = pod_lists(&operator);
    assert!(!before.is_empty(), "the audit log shows no list, so it proves nothing");
    assert!(before.iter().all(|it| it.verb == "list" && it.namespace == scene.name()), "{before:#?}");

    scene.pod("new", env_from());
    scene.pass(6);
    assert_eq!(pod_lists(&operator), before);
}

#[test]
fn policies_that_fall_due_together_share_their_lists() {
    let (ns, mut operator) = start();
    let policies: Vec<_> = (0..24).map(|number| format!("policy-{number}")).collect();
    policies.iter().for_each(|name| drop(ns.policy(name, brief(json!({"ttl": "1h"})))));
    let signers: Vec<_> = policies.iter().map(|name| text(&ns.ready(name)["currentKid"])).collect();
    wait_past(now() + 2);
    operator.kill();
    policies.iter().for_each(|name| drop(ns.annotate(name, ROTATE, "now")));
    let before = pod_lists(&operator).len();

    operator.restart();
    policies.iter().zip(&signers).for_each(|(name, signer)| drop(ns.successor(name, signer)));
    // Each policy looks again two seconds after its rotation, which on a slow machine is before the last has rotated.
    let lists = pod_lists(&operator).split_off(before);
    let lists = lists.iter().filter(|list| list.received < lists[0].received + Duration::from_secs(2)).count();
    assert!((1..=policies.len() / 4).contains(&lists), "{lists} lists for {} policies", policies.len());
}

#[test]
fn a_stale_pod_is_found_beyond_the_first_page() {
    let (scene, operator) = Scene::start(json!({}));
    scene.pod("z-last", env_from());
    scene.rotate_now();
    let uri = eventually("a list", || pod_lists(&operator).pop()).uri;
    let limit = uri.split(['?', '&']).find_map(|parameter| parameter.strip_prefix("limit="));
    for number in 0..limit.expect("pods are listed in pages").parse().unwrap() {
        scene.add_pod(json!({"name": format!("other-{number}")}), reading("other", "key"));
    }
    let revoked = scene.revoke_signer();
    wait_until("the pod to be named", || scene.holder("z-last")["removedKids"] == json!([revoked]));
    assert!(pod_lists(&operator).iter().any(|request| request.uri.contains("continue=")));
    assert_eq!(scene.stale_consumers(), names(["z-last"]));
}

#[test]
fn a_list_of_pods_that_hangs_delays_no_revocation() {
    let (scene, proxy, _operator) = behind_a_proxy(json!({}));
    scene.pod("app", env_from());
    spoil_pod_lists(&proxy, Fault::Hang);
    scene.ask_to_rotate();
    wait_until("a list to hang", || !proxy.spoiled().is_empty());

    // The second comes while the operator is looking for the holders of the first.
    for _ in 0..2 {
        let (kid, asked) = (scene.signer("auth"), Instant::now());
        scene.revoke_key("auth", &kid);
        // Waiting for the list would take until the operator gives it up, after ten seconds.
        assert!(asked.elapsed() < Duration::from_secs(5), "it took {:?}", asked.elapsed());
    }
}

#[test]
fn while_pods_cannot_be_listed_no_key_is_promoted_or_expires() {
    let (scene, proxy, _operator) = behind_a_proxy(json!({"ttl": "3s"}));
    scene.pod("app", mount());
    let first = scene.rotate_now();
    spoil_pod_lists(&proxy, Fault::Error(500));
    let second = scene.ask_to_rotate();
    scene.await_report("Degraded", "PodsUnavailable", &[scene.name()]);
    scene.pass(5);
    assert_eq!(scene.signer("auth"), second);
    assert!(scene.accepts("auth", &first));

    proxy.heal();
    scene.await_successor(&second);
    scene.await_expiry(&first);
    scene.await_all_clear();
    scene.assert_no_token_lost();
}

#[test]
fn a_look_that_failed_after_a_revocation_is_taken_by_the_next_operator() {
    let (scene, proxy, mut operator) = behind_a_proxy(json!({}));
    scene.pod("app", env_from());
    spoil_pod_lists(&proxy, Fault::Error(500));
    scene.edit("auth", json!({"revoke": [{"kid": scene.signer("auth")}]}));
    scene.await_report("Degraded", "PodsUnavailable", &[scene.name()]);
    operator.kill();
    proxy.heal();
    operator.restart();
    scene.await_report("Degraded", "StaleConsumer", &["app"]);
}
