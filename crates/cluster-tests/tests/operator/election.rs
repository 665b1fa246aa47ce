//! Several operators: one leader to a Lease, and shards.

use serde_json::{Value, json};
use testkit::{SYSTEM_NAMESPACE, steps::*};

fn leads(operator: &Operator) -> bool {
    operator.metrics().get("keywheel_leader", &[]) == Some(1.0)
}

fn handles(operator: &Operator, policy: &str) -> bool {
    operator.metrics().get("jwt_secrets_active_count", &[("policy", policy)]).is_some()
}

#[test]
fn a_standby_is_ready_but_idle_and_takes_over_at_once_on_sigterm() {
    let ns = namespace();
    // Longer than any wait here, so only a released Lease lets the standby in.
    let launch = || ns.operator().leader_elect().args(&["--lease-duration=10m"]).start();
    let mut leader = launch();
    ns.ready_policy("auth", quick(json!({})));
    let standby = launch();
    let (_, second) = ns.rotate("auth");
    assert!(leads(&leader) && !leads(&standby) && !handles(&standby, "auth"));
    assert_eq!(standby.writes(), []);

    leader.signal("TERM");
    assert!(leader.wait().success());
    wait_until("the hand-over", || leads(&standby) && handles(&standby, "auth"));
    assert_eq!(ns.rotate("auth").0, second);
}

#[test]
fn shards_split_the_policies_and_moving_one_rotates_nothing() {
    let ns = namespace();
    // What two releases of the chart would grant between them.
    let mut rules = ns.cluster().in_namespace(SYSTEM_NAMESPACE).get("Role", "keywheel-lease").unwrap()["rules"].take();
    rules[1]["resourceNames"] = json!(["a", "b"]);
    ns.grant(SYSTEM_NAMESPACE, "keywheel", rules);
    let [a, b] = ["a", "b"].map(|shard| {
        let flags = ["--leader-elect", "--lease-name", shard, "--selector", &format!("shard={shard}")];
        ns.operator().args(&flags).start()
    });
    let assign = |policy, shard: &str| ns.patch(POLICY, policy, json!({"metadata": {"labels": {"shard": shard}}}));
    for name in ["nobodys", "moved", "other"] {
        ns.policy(name, quick(json!({})));
    }
    assign("moved", "a");
    assign("other", "b");
    ns.ready("moved");
    ns.ready("other");
    ns.rotate("moved");
    assert!(leads(&a) && leads(&b) && ns.list("Lease").len() == 2);
    assert!(handles(&a, "moved") && !handles(&b, "moved") && handles(&b, "other") && !handles(&a, "other"));

    let state = || -> [Value; 3] { [ns.version("moved"), ns.version("moved-keyring"), ns.status("moved")] };
    let before = state();
    assign("moved", "b");
    wait_until("the move", || handles(&b, "moved") && !handles(&a, "moved"));
    assert_eq!(state(), before);
    let (_, third) = ns.rotate("moved");
    assert!(b.log().contains(&third) && !a.logs().iter().any(|it| it["action"] == "KeyRotated" && it["kid"] == third));
    assert_eq!(ns.secret("nobodys"), None);
}

#[test]
fn a_shard_finds_every_output_of_a_policy_that_moves_to_it_and_reads_none_at_a_restart() {
    let ns = namespace();
    let start = |shard: &str| ns.operator().args(&["--selector", &format!("shard={shard}")]).start();
    let (_a, mut b) = (start("a"), start("b"));
    let reads = |operator: &Operator| operator.requests().iter().filter(|it| it.verb == "get").count();
    ns.policy("auth", json!({"algorithm": "ES256", "publish": {}}));
    ns.patch(POLICY, "auth", json!({"metadata": {"labels": {"shard": "a"}}}));
    ns.ready("auth");
    // A watch brings changes in order, so once the other shard has seen this later ConfigMap, it has passed over the first.
    ns.policy("other", json!({"algorithm": "ES256", "publish": {}}));
    ns.patch(POLICY, "other", json!({"metadata": {"labels": {"shard": "b"}}}));
    ns.ready("other");
    ns.delete("ConfigMap", "other-jwks");
    wait_until("the repair", || ns.get("ConfigMap", "other-jwks").is_some());

    // The new spec does not name the ConfigMap, so only its label leads to it.
    let has_keys = || !ns.get("ConfigMap", "auth-jwks").unwrap()["data"]["jwks.json"].is_null();
    assert!(has_keys());
    ns.patch(POLICY, "auth", json!({"metadata": {"labels": {"shard": "b"}}, "spec": {"publish": null}}));
    wait_until("the abandoned ConfigMap to be emptied", || !has_keys());
    ns.ready("auth");

    b.signal("TERM");
    b.wait();
    let before = reads(&b);
    b.restart();
    wait_until("a look at both policies", || handles(&b, "auth") && handles(&b, "other"));
    assert_eq!(reads(&b), before);
}
