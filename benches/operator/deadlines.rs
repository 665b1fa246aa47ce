//! How punctual the operator is, and what each step of a key's life costs in writes.

use std::{
    collections::HashMap,
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt};
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{WatchEvent, WatchParams};
use serde_json::{Value, json};
use testkit::{Cluster, Namespace, Operator, block_on, items, wait_until};

use crate::{
    load::{self, Call},
    quantile, row,
    usage::{await_quiet, peak_mebibytes},
};

/// How many of the policies get a rotation and an expiry, and over how many seconds.
const ROTATING: usize = 1_000;
const SPREAD: usize = 100;

pub fn writes() {
    let namespace = Cluster::without_controllers().namespace();
    let operator = namespace.operator().cluster_wide().leader_elect().start();
    await_quiet(&operator);
    row("Peak memory with no policy", format!("{:.1} MiB", peak_mebibytes(&operator)));

    // It rotates at 10 s; the old key expires at 14 s and is swept at 17 s.
    let rotation = json!({"interval": "10s"});
    namespace
        .policy("one", json!({"ttl": "1s", "propagationDelay": "1s", "cleanupInterval": "17s", "rotation": rotation}));
    wait_until("the sweep", || items(&namespace.status("one")["history"]).iter().any(|it| it["action"] == "KeyPruned"));
    await_quiet(&operator);
    let writes = operator.writes();
    let bursts = writes.chunk_by(|a, b| b.received.duration_since(a.received) < SignedDuration::from_secs(1));
    let [create, rotate, expire, sweep] = bursts.map(<[_]>::len).collect::<Vec<_>>()[..] else { panic!("{writes:#?}") };
    row("Writes to create, rotate, expire, sweep", format!("{create}, {rotate}, {expire}, {sweep}"));
}

/// From each deadline to the moment that a watch on the Secrets shows it met.
pub fn lateness(namespace: &Namespace, operator: &Operator) {
    // The edits must all be in before the first deadline.
    let first = Timestamp::now().as_second() + 60;
    let due: HashMap<String, i64> =
        (0..ROTATING).map(|n| (load::name(n), first + (n * SPREAD / ROTATING) as i64)).collect();
    schedule(namespace, &due);
    await_quiet(operator);
    assert!(Timestamp::now().as_second() < first, "the edits took too long");

    let (mut rotations, mut expiries, mut deadlines) = (Vec::new(), Vec::new(), HashMap::new());
    watch_secrets(namespace, |name, keys| {
        let now = Timestamp::now().as_duration().as_secs_f64();
        match keys.iter().find(|key| key[1] == "Retired").map(|key| key[6][2].as_f64().unwrap()) {
            Some(deadline) if deadlines.insert(name.to_owned(), deadline).is_none() => {
                rotations.push(now - due[name] as f64)
            }
            Some(_) => {}
            None => expiries.extend(deadlines.get(name).map(|deadline| now - deadline)),
        }
        expiries.len() < ROTATING
    });
    for (what, mut late) in [("rotation", rotations), ("expiry", expiries)] {
        let [p50, p99, most] = [0.5, 0.99, 1.0].map(|share| quantile(&mut late, share) * 1e3);
        row(
            &format!("Lateness of {what}, of {}", late.len()),
            format!("p50 {p50:.0} ms, p99 {p99:.0} ms, most {most:.0} ms"),
        );
    }
}

/// Edits the interval of each named policy, so that it falls due at the given Unix second.
fn schedule(namespace: &Namespace, due: &HashMap<String, i64>) {
    let edits: Vec<_> = due
        .iter()
        .map(|(name, due)| {
            let last: Timestamp = namespace.status(name)["lastRotationAt"].as_str().unwrap().parse().unwrap();
            let rotation = json!({"interval": format!("{}s", due - last.as_second())});
            vec![Call::patch(namespace.path("JwtSecretPolicy", name), &json!({"spec": {"rotation": rotation}}))]
        })
        .collect();
    load::run(namespace, 8, edits);
}

/// Gives `seen` the name and the keys of each consumer Secret that changes, for as long as it returns true.
fn watch_secrets(namespace: &Namespace, mut seen: impl FnMut(&str, &[Value]) -> bool) {
    let secrets = kube::Api::<Secret>::namespaced(namespace.client(), namespace.name());
    block_on(async {
        let version = secrets.list(&kube::api::ListParams::default().limit(1)).await.unwrap().metadata.resource_version;
        let consumers = WatchParams::default().fields("type=Opaque");
        let mut events = secrets.watch(&consumers, &version.unwrap()).await.unwrap().boxed();
        loop {
            let event = events.try_next().await.unwrap().expect("the watch ended before every deadline was met");
            let WatchEvent::Modified(Secret { metadata, .. }) = event else { continue };
            let summary: Value = serde_json::from_str(&metadata.annotations.unwrap()["keywheel.dev/keys"]).unwrap();
            if !seen(&metadata.name.unwrap(), items(&summary["keys"])) {
                return;
            }
        }
    });
}

/// Revokes signing keys while slow policies are being applied, which keeps the API server as busy as it can be, and then
/// while their keys are being made.
pub fn revocation() {
    let namespace = Cluster::without_controllers().namespace();
    let _operator = namespace.operator().cluster_wide().start();
    let spec = json!({"algorithm": "RS256", "keySize": 4096});
    let victims: Vec<String> = (0..12).map(|index| format!("victim-{index}")).collect();
    for victim in &victims {
        namespace.policy(victim, spec.clone());
        namespace.ready(victim);
    }
    let revoke = |victim: &String| {
        sleep(Duration::from_millis(700));
        milliseconds_to_revoke(&namespace, victim)
    };
    let mut victims = victims.iter();
    let while_applying: Vec<f64> = scope(|threads| {
        let applying = threads.spawn(|| load::create_policies(&namespace, 0..1_000, &spec));
        victims.by_ref().take(4).take_while(|_| !applying.is_finished()).map(revoke).collect()
    });
    let while_generating = victims.map(revoke).collect();
    assert!(namespace.secret(&load::name(999)).is_none(), "the keys were all made before the revocations");
    for (when, mut times) in [("are applied", while_applying), ("have their keys made", while_generating)] {
        let [median, most] = [0.5, 1.0].map(|share| quantile(&mut times, share));
        let measure = format!("Revocation while 1000 RSA-4096 policies {when}, of {}", times.len());
        row(&measure, format!("median {median:.0} ms, most {most:.0} ms"));
    }
}

/// Revokes a policy's signing key, and times how long its Secret goes on accepting it.
pub fn milliseconds_to_revoke(namespace: &Namespace, victim: &str) -> f64 {
    let kid = namespace.entries(victim)["current.kid"].clone();
    let started = Instant::now();
    namespace.edit(victim, json!({"revoke": [{"kid": kid}]}));
    while namespace.accepted_kids(victim).contains(&kid) {
        sleep(Duration::from_millis(10));
    }
    started.elapsed().as_secs_f64() * 1e3
}
