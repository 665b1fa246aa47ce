//! An owner and two replicas, each with an API server of its own.

use std::{thread::sleep, time::Duration};

use serde_json::{Value, json};
use testkit::faults::witness::{Witness, now};
use testkit::{Cluster, Namespace, eventually, items, wait_until};

use crate::{load, quantiles, row};

/// The namespaces of the owner's cluster that hold each replica's placeholders.
const DOORS: [&str; 2] = ["region-0", "region-1"];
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
        let replicas = DOORS.map(|namespace| json!({"namespace": namespace, "name": name}));
        owner.policy(&name, json!({"share": {"replicas": replicas}}));
    }
    for (door, replica) in DOORS.into_iter().zip(replicas) {
        let door = cluster.namespace_named(door);
        let rule = json!({"apiGroups": [""], "resources": ["secrets"], "verbs": ["get", "list", "watch", "patch"]});
        door.user("replica", json!([rule]));
        let (ca, token) = (std::fs::read_to_string(cluster.ca_file()).unwrap(), cluster.token(door.name(), "replica"));
        for name in (0..POLICIES).map(load::name) {
            let labels = json!({"keywheel.dev/policy": name, "keywheel.dev/from": "prod"});
            door.create(json!({"kind": "Secret", "metadata": {"name": name, "labels": labels}}));
            let credentials = format!("{name}-owner");
            let entries = [("server", cluster.server()), ("ca.crt", &ca), ("token", &token)];
            replica.app_secret(&credentials, Some(&name), &entries);
            let replica_of = json!({"namespace": door.name(), "name": name, "credentials": credentials});
            replica.policy(&name, json!({"replicaOf": replica_of}));
        }
    }
    let is_in_step = |policy: &Value| {
        let replicas = items(&policy["status"]["replicas"]);
        replicas.len() == 2 && replicas.iter().all(|replica| replica["behindSince"].is_null())
    };
    let await_in_step = || wait_until("every replica", || owner.list("JwtSecretPolicy").iter().all(is_in_step));
    await_in_step();

    let witnesses = regions.each_ref().map(|region| Witness::start(region));
    let times: [_; REVOCATIONS] = std::array::from_fn(|index| {
        sleep(Duration::from_secs(2));
        let [own, one, other] = revoke(owner, &witnesses, &load::name(index));
        [own, one.max(other)]
    });
    let [[own], [slowest]] = [0, 1].map(|which| quantiles(times.map(|pair| pair[which]), [0.5]));
    let [ratio, worst] = quantiles(times.map(|[own, slowest]| slowest / own), [0.5, 1.0]);
    row(
        &format!("A revocation reaches both replicas' Secrets, against the owner's, median of {REVOCATIONS}"),
        format!("{ratio:.2}: {slowest:.0} ms against {own:.0} ms; the worst was {worst:.2}"),
    );

    await_in_step();
    sleep(Duration::from_secs(5));
    // An acknowledgement is not among an operator's own writes, and would change a placeholder's version.
    let writes = || {
        let placeholders = DOORS.into_iter().flat_map(|name| cluster.in_namespace(name).list("Secret"));
        let versions: Vec<_> = placeholders.map(|it| it["metadata"]["resourceVersion"].clone()).collect();
        (operators.iter().map(|operator| operator.writes().len()).sum::<usize>(), versions)
    };
    let before = writes();
    sleep(IDLE);
    let after = writes();
    let answers = before.1.iter().zip(&after.1).filter(|(before, after)| before != after).count();
    let measure = format!("Writes by {POLICIES} idle policies with two replicas each, in {IDLE:?}");
    row(&measure, after.0 - before.0 + answers);
}

/// Revokes a policy's signing key at the owner. Returns the milliseconds until each region's Secret has lost it.
fn revoke(owner: &Namespace, witnesses: &[Witness; 3], name: &str) -> [f64; 3] {
    let (kid, started) = (owner.signer(name), now());
    owner.edit(name, json!({"revoke": [{"kid": kid}]}));
    witnesses.each_ref().map(|witness| {
        let without_it = || witness.versions(name).into_iter().find(|version| !version.kids.contains(&kid));
        (eventually("the key to leave", without_it).seen - started) * 1e3
    })
}
