//! The image, installed by Helm on a node with a real kubelet, under pods that sign and verify without pause.
//! `make e2e` runs these inside `hack/node.sh`.

mod app;
mod control;
mod node;
mod revocation;
mod stale_pods;
mod traffic;
mod tutorial;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use serde_json::json;

use app::{App, DRAIN, Keys};
use node::kubelet_lag;
use testkit::{eventually, eventually_within, http_get};
use traffic::Load;

const ROTATIONS: usize = 5;
const TTL: u64 = 10;

#[test]
fn no_valid_token_is_refused_while_the_leader_is_killed_and_the_chart_upgraded() {
    let ns = node::namespace("rotation");
    let (ttl, lag) = (format!("{TTL}s"), format!("{}s", kubelet_lag().as_secs()));
    ns.policy(
        "mounted",
        json!({"ttl": ttl, "retentionFactor": 1, "propagationDelay": lag, "rotation": {"interval": lag}}),
    );
    let mut spec = app::environment_spec(TTL);
    (spec["rotation"], spec["suspend"]) = (json!({"interval": "5s"}), json!(true));
    ns.policy("env", spec);
    control::overwrite(&ns, "control", TTL);

    let apps = [("mounted", Keys::Mounted), ("env", Keys::Environment), ("control", Keys::Mounted)];
    let apps = apps.map(|(secret, keys)| App::deploy(&ns, secret, keys, DRAIN));
    apps.iter().for_each(App::await_ready);
    let [mounted, env, control] = apps.map(Load::start);
    ns.edit("env", json!({"suspend": false}));

    let mut overwritten = Instant::now();
    let mut rotate = |count: usize| {
        let goal = [&mounted, &env].map(|traffic| traffic.rotations() + count);
        let limit = (kubelet_lag() * 3 + Duration::from_secs(120)) * count as u32;
        eventually_within(limit, "rotations in both apps", || {
            if overwritten.elapsed() > kubelet_lag() {
                control::overwrite(&ns, "control", TTL);
                overwritten = Instant::now();
            }
            (mounted.rotations() >= goal[0] && env.rotations() >= goal[1]).then_some(())
        });
        println!("rotations so far: mounted {}, env {}", mounted.rotations(), env.rotations());
    };
    rotate(1);
    node::kill_leader();
    rotate(2);
    node::upgrade();
    rotate(ROTATIONS - 3);
    // The last outgoing keys still have tokens to see through.
    [&mounted, &env].into_iter().for_each(Load::see_tokens_through);

    let [mounted, env, control] = [mounted, env, control].map(Load::stop);
    println!("mounted Secret: {mounted}\ntwo keys in the environment: {env}\ncontrol, overwritten: {control}");
    for record in [&mounted, &env] {
        record.tally.assert_none_refused();
        let has_enough = record.through_service >= 10 * ROTATIONS && record.outlived_signing >= ROTATIONS;
        assert!(has_enough, "too little traffic: {record}");
    }
    assert_eq!(mounted.pods.len(), 4, "pods that mount the Secret are never restarted");
    assert!(env.pods.len() >= 4 * ROTATIONS, "pods that read the environment are restarted for each rotation");
    assert!(!control.tally.refusals.is_empty(), "the control refused nothing, so this test could not see a refusal");
}

#[test]
fn the_service_of_serve_answers_with_a_policys_public_keys() {
    let ns = node::namespace("published");
    ns.policy("auth", json!({"algorithm": "EdDSA", "publish": {"issuer": "https://keys.example.com/published/auth"}}));
    let kid = ns.ready("auth")["currentKid"].as_str().unwrap().to_owned();

    let service = node::SYSTEM.get("Service", "keywheel-serve").unwrap();
    let address = SocketAddr::new(service["spec"]["clusterIP"].as_str().unwrap().parse().unwrap(), 80);
    let (_, jwks) = eventually("the JWKS", || {
        http_get(address, "/published/auth/.well-known/jwks.json").ok().filter(|(status, _)| *status == 200)
    });
    assert!(jwks.contains(&kid), "{jwks}");
}
