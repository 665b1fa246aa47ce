//! How much the operator asks of the API server, by that server's audit log.

use std::ops::Range;

use serde_json::json;
use testkit::{Request, steps::*};

/// Waits until the operator has opened its watch of policies twice more, which takes it some seconds.
fn idle_a_while(operator: &Operator) {
    let is_watch = |it: &&Request| it.verb == "watch" && it.resource == "jwtsecretpolicies";
    let watches = || operator.requests().iter().filter(is_watch).count();
    let before = watches();
    wait_until("watches to be renewed", || watches() >= before + 2);
}

#[test]
fn an_idle_or_restarted_operator_only_lists_and_watches() {
    let ns = namespace();
    let mut operator = ns.operator().args(&["--watch-timeout=2s"]).start();
    ns.app_secret("legacy", Some("followed"), &[("KEY", &random_text())]);
    let policies = [
        ("plain", json!({"cleanupInterval": "1s"})),
        ("rotated", quick(json!({"secret": {"templates": {"A": "{{ previous.key }}"}}}))),
        ("published", json!({"algorithm": "ES256", "publish": {}, "deletionPolicy": "Delete"})),
        ("followed", json!({"import": {"secretName": "legacy", "current": {"key": "KEY"}, "follow": true}})),
        ("stalled", json!({})),
    ];
    for (name, spec) in &policies {
        ns.ready_policy(name, spec.clone());
    }
    ns.rotate("rotated");
    ns.edit("stalled", json!({"rotation": {"schedule": "never"}}));
    ns.await_event("stalled", "InvalidSpec");
    idle_a_while(&operator);
    let settled = operator.requests().len();

    idle_a_while(&operator);
    operator.restart();
    wait_until("every policy to be looked at", || {
        let metrics = operator.metrics();
        policies.iter().all(|(name, _)| metrics.get("jwt_secrets_active_count", &[("policy", name)]).is_some())
    });
    idle_a_while(&operator);
    let mut requests = operator.requests().split_off(settled);
    requests.retain(|request| !["list", "watch"].contains(&request.verb.as_str()));
    assert_eq!(requests, []);
}

#[test]
fn each_step_of_a_keys_life_stays_within_its_writes() {
    let (ns, operator) = start();
    // A write that is slow to land moves a deadline, which rightly costs more. So the cheapest of a few counts.
    let names = ["one", "two", "three"];
    let retired = names.map(|name| {
        ns.ready_policy(name, quick(json!({"ttl": "4s", "retentionFactor": 1, "cleanupInterval": "15s"})));
        wait_past(now());
        ns.rotate(name).0
    });
    let lives = [0, 1, 2].map(|index| {
        let (name, kid) = (names[index], &retired[index]);
        let pruned = ns.happened(name, "KeyPruned", kid);
        (name, [0, seconds(&ns.status(name)["lastRotationAt"]), ns.happened(name, "KeyExpired", kid), pruned, i64::MAX])
    });
    wait_past(now() + 1);

    let writes = operator.writes();
    let within = |name: &str, span: Range<i64>| -> Vec<_> {
        let made = writes.iter().filter(|it| it.name.starts_with(name) && span.contains(&it.received.as_second()));
        made.map(|it| format!("{} {} {}", it.verb, it.resource, it.name)).collect()
    };
    for (index, (step, most)) in [("create", 4), ("rotate", 6), ("expire", 4), ("sweep", 3)].into_iter().enumerate() {
        let counted = lives.iter().map(|(name, times)| within(name, times[index]..times[index + 1]));
        let cheapest = counted.filter(|writes| !writes.is_empty()).min_by_key(Vec::len).unwrap();
        assert!(cheapest.len() <= most, "to {step}: {cheapest:#?}");
    }
}
