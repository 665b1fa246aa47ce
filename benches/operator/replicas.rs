//! An owner and two replicas, each with an API server of its own.

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::{StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{WatchEvent, WatchParams};
use serde_json::json;
use testkit::{Cluster, Namespace, block_on, items, wait_until};

use crate::{load, quantile, row};

const POLICIES: usize = 100;
const REVOCATIONS: usize = 15;
/// This is longer than a watch, so each replica connects again meanwhile.
const IDLE: Duration = Duration::from_secs(70);

pub fn run() {
    let regions = [(); 3].map(|()| Cluster::without_controllers().namespace_named("prod"));
    let [owner, replicas @ ..] = &regions;
    let (cluster, allow) = (owner.cluster(), format!("--allow-remote={}", owner.cluster().server()));
    let operators = regions.each_ref().map(|ns| ns.operator().cluster_wide().args(&[&allow]).start());
    for name in (0..POLICIES).map(load::name) {
        let replicas = ["region-0", "region-1"].map(|namespace| json!({"namespace": namespace, "name": name}));
        owner.policy(&name, json!({"share": {"replicas": replicas}}));
    }
    for (index, replica) in replicas.iter().enumerate() {
        let door = cluster.namespace_named(&format!("region-{index}"));
        door.user(
            "replica",
            json!([{"apiGroups": [""], "resources": ["secrets"], "verbs": ["get", "list", "watch", "patch"]}]),
        );
        let (ca, token) = (std::fs::read_to_string(cluster.ca_file()).unwrap(), cluster.token(door.name(), "replica"));
        let [server, ca, token] = [cluster.server(), &ca, &token].map(|text| BASE64_STANDARD.encode(text));
        for name in (0..POLICIES).map(load::name) {
            let labels = json!({"keywheel.dev/policy": name, "keywheel.dev/from": "prod"});
            door.create(json!({"kind": "Secret", "metadata": {"name": name, "labels": labels}}));
            let metadata = json!({"name": format!("{name}-owner"), "labels": {"keywheel.dev/policy": name}});
            replica.create(json!({"kind": "Secret", "metadata": metadata, "data": {"server": server, "ca.crt": ca, "token": token}}));
            replica.policy(
                &name,
                json!({"replicaOf": {"namespace": door.name(), "name": name, "credentials": metadata["name"]}}),
            );
        }
    }
    let await_in_step = || {
        wait_until("every replica", || {
            let is_in_step = |replicas: &[serde_json::Value]| {
                replicas.len() == 2 && replicas.iter().all(|it| it["behindSince"].is_null())
            };
            owner.list("JwtSecretPolicy").iter().all(|policy| is_in_step(items(&policy["status"]["replicas"])))
        });
    };
    await_in_step();

    let (mut own, mut slowest, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    for name in (0..REVOCATIONS).map(load::name) {
        sleep(Duration::from_secs(2));
        let [here, one, other] = revoke(&regions, &name);
        own.push(here);
        slowest.push(one.max(other));
        ratios.push(one.max(other) / here);
    }
    let [own, slowest, ratio] = [&mut own, &mut slowest, &mut ratios].map(|values| quantile(values, 0.5));
    row(
        &format!("A revocation reaches both replicas' Secrets, against the owner's, median of {REVOCATIONS}"),
        format!("{ratio:.2}: {slowest:.0} ms against {own:.0} ms; the worst was {:.2}", quantile(&mut ratios, 1.0)),
    );

    await_in_step();
    sleep(Duration::from_secs(5));
    // An acknowledgement is not among an operator's own writes, and would change a placeholder's version.
    let writes = || {
        let placeholders =
            ["region-0", "region-1"].into_iter().flat_map(|name| cluster.in_namespace(name).list("Secret"));
        let versions: Vec<_> = placeholders.map(|it| it["metadata"]["resourceVersion"].clone()).collect();
        (operators.iter().map(|operator| operator.writes().len()).sum::<usize>(), versions)
    };
    let before = writes();
    sleep(IDLE);
    let after = writes();
    let answers = before.1.iter().zip(&after.1).filter(|(before, after)| before != after).count();
    row(
        &format!("Writes by {POLICIES} idle policies with two replicas each, in {IDLE:?}"),
        after.0 - before.0 + answers,
    );
}

/// Revokes a policy's signing key in the first region. Returns the milliseconds until each region's Secret has lost it.
fn revoke(regions: &[Namespace; 3], name: &str) -> [f64; 3] {
    let kid = regions[0].entries(name)["current.kid"].clone();
    let watches = regions.each_ref().map(|region| {
        let (secrets, only) =
            (kube::Api::<Secret>::namespaced(region.client(), "prod"), format!("metadata.name={name}"));
        block_on(secrets.watch(&WatchParams::default().fields(&only), "0")).unwrap().boxed()
    });
    let (started, kid) = (Instant::now(), &kid);
    scope(|threads| {
        let times = watches.map(|mut events| {
            threads.spawn(move || {
                let has_it = |secret: &Secret| {
                    String::from_utf8_lossy(&secret.data.as_ref().unwrap()["jwks.json"].0).contains(kid)
                };
                while !matches!(block_on(events.try_next()).unwrap().unwrap(), WatchEvent::Modified(it) if !has_it(&it))
                {
                }
                started.elapsed().as_secs_f64() * 1e3
            })
        });
        regions[0].edit(name, json!({"revoke": [{"kid": kid}]}));
        times.map(|thread| thread.join().unwrap())
    })
}
