//! A Vault that does not answer, and an operator that is killed halfway.

use testkit::Relay;
use testkit::faults::proxy::{Fault, Proxy, Subject};

use super::*;

#[test]
fn while_vault_is_sealed_refusing_slow_or_gone_the_policy_says_so_and_keys_still_leave() {
    let mut scene = Scene::start(false);
    let _operator = scene.operator().start();
    let log = scene.vault.process.log();
    let unseal_key = log.lines().find_map(|line| line.strip_prefix("Unseal Key: ")).unwrap().to_owned();
    scene.ns.policy("plain", quick(json!({})));
    scene.ns.ready_policy("auth", in_transit(json!({"ttl": "2s", "maxRetention": "2s"})));

    let suffer = |scene: &Scene, begin: &dyn Fn(), says: &str| {
        let ns = &scene.ns;
        scene.await_same_keys("auth");
        let (expiring, revoked) = ns.rotate("auth");
        scene.await_same_keys("auth");
        begin();
        run(ns, &format!("revoke auth {revoked} --yes")).success();
        assert!(!ns.accepts("auth", &revoked));
        ns.happened("auth", "KeyExpired", &expiring);
        ns.rotate("plain");
        assert_eq!(ns.condition("plain", "Degraded"), None);
        wait_until(says, || ns.because("auth", "Degraded", "TransitUnavailable").contains(says));
    };
    let vault = &scene.vault;
    suffer(&scene, &|| drop(vault.request("POST sys/seal", json!({}))), "sealed");
    vault.request("POST sys/unseal", json!({"key": unseal_key}));
    let forbid = || drop(vault.request("DELETE sys/policy/keywheel", json!({})));
    suffer(&scene, &forbid, "refuses the operator's token");
    vault.request("POST sys/policy/keywheel", json!({"policy": read(OPERATOR_RULES)}));
    suffer(&scene, &|| vault.process.signal("STOP"), "did not answer");
    vault.process.signal("CONT");
    scene.await_same_keys("auth");
    scene.ns.await_clear("auth", "Degraded");

    scene.vault.process.kill();
    wait_until("the idle policy to say so", || {
        scene.ns.because("auth", "Degraded", "TransitUnavailable").contains("reached")
    });
}

/// Takes a policy through its first keys, a rotation and a revocation. The operator is killed once, when `is_stuck`.
/// Returns whether it was.
fn live_through(
    scene: &Scene,
    policy: &str,
    operator: &mut Operator,
    is_stuck: &dyn Fn() -> bool,
    heal: &dyn Fn(),
) -> bool {
    let (ns, mut was_killed) = (&scene.ns, false);
    let mut until = |what: &str, is_done: &dyn Fn() -> bool| {
        wait_until(what, || {
            if !was_killed && is_stuck() {
                operator.kill();
                heal();
                operator.restart();
                was_killed = true;
            }
            is_done()
        });
    };
    let has_keys = |count| ns.status(policy)["acceptedKeys"] == count && ns.accepted_kids(policy).len() == count;
    ns.policy(policy, in_transit(json!({})));
    until("the first keys", &|| has_keys(2));
    let (first, name) = (ns.signer(policy), ns.entries(policy)["current.transit"].clone());
    ns.annotate(policy, FORCE_ROTATE, "1");
    until("the rotation", &|| has_keys(3));
    assert!(ns.accepts(policy, &first) && scene.keys_in_vault(policy).contains(&name));
    ns.edit(policy, json!({"revoke": [{"kid": first}]}));
    until("the deletion", &|| {
        let names = &ns.entries(&format!("{policy}-keyring"))["transit.json"];
        has_keys(2) && !names.contains(&name)
    });
    heal();
    scene.await_same_keys(policy);
    ns.delete(POLICY, policy);
    was_killed
}

#[test]
fn killing_the_operator_after_any_request_leaks_no_key_and_loses_none() {
    let scene = Scene::start(false);
    let (proxy, relay) = (Proxy::start(scene.ns.cluster()), Relay::to(&scene.vault.url));
    let flags = ["--transit-role=keywheel", &format!("--transit-addr=http://{}", relay.address)];
    let mut operator = scene.ns.operator().server(&proxy.url).args(&flags).start();

    let vault_steps = (0..).take_while(|step| {
        relay.lose_replies_after(*step);
        live_through(&scene, &format!("vault{step}"), &mut operator, &|| relay.has_lost_reply(), &|| relay.heal())
    });
    let vault_steps = vault_steps.count();
    let cluster_steps = (0..).take_while(|step| {
        let (mut left, hung) = (*step, proxy.calls(|call| call.fault.is_some()).len());
        proxy.inject(move |call| {
            let is_counted = call.is_write && matches!(call.subject, Subject::Ring | Subject::Secret);
            left -= i32::from(is_counted);
            (is_counted && left < 0).then_some(Fault::HangReply)
        });
        let is_stuck = || proxy.calls(|call| call.fault.is_some()).len() > hung;
        live_through(&scene, &format!("cluster{step}"), &mut operator, &is_stuck, &|| proxy.heal())
    });
    let cluster_steps = cluster_steps.count();
    println!(
        "Transit: killed after each of {vault_steps} requests to Vault, and each of {cluster_steps} writes of Secrets"
    );
    assert!(vault_steps >= 9 && cluster_steps >= 8);
}
