//! How punctual the operator is, and what each step of a key's life costs in writes.

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use jiff::SignedDuration;
use serde_json::json;
use testkit::faults::witness::{Version, Witness};
use testkit::steps::{now, parse, seconds};
use testkit::{Cluster, Namespace, Operator, eventually, items, wait_until};

use crate::{
    load::{self, Call},
    quantiles, row,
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
    wait_until("the sweep", || !namespace.history("one", "KeyPruned").is_empty());
    await_quiet(&operator);
    let writes = operator.writes();
    let bursts = writes.chunk_by(|a, b| b.received.duration_since(a.received) < SignedDuration::from_secs(1));
    let [create, rotate, expire, sweep] = bursts.map(<[_]>::len).collect::<Vec<_>>()[..] else { panic!("{writes:#?}") };
    row("Writes to create, rotate, expire, sweep", format!("{create}, {rotate}, {expire}, {sweep}"));
}

/// From each deadline to the moment that a watch on the Secrets shows it met.
pub fn lateness(namespace: &Namespace, operator: &Operator) {
    let witness = Witness::start(namespace);
    // The edits must all be in before the first deadline.
    let first = now() + 60;
    let due = |index: usize| first + (index * SPREAD / ROTATING) as i64;
    let edits: Vec<_> = (0..ROTATING).map(|index| vec![schedule(namespace, &load::name(index), due(index))]).collect();
    load::run(namespace, 8, edits);
    await_quiet(operator);
    assert!(now() < first, "the edits took too long");

    sleep(Duration::from_secs((due(ROTATING) - now()).unsigned_abs()));
    let of_policy = |index| eventually("an expiry", || seconds_late(&witness.versions(&load::name(index)), due(index)));
    let (rotations, expiries): (Vec<_>, Vec<_>) = (0..ROTATING).map(of_policy).unzip();
    for (what, late) in [("rotation", rotations), ("expiry", expiries)] {
        let [p50, p99, most] = quantiles(late, [0.5, 0.99, 1.0]).map(|seconds| seconds * 1e3);
        let result = format!("p50 {p50:.0} ms, p99 {p99:.0} ms, most {most:.0} ms");
        row(&format!("Lateness of {what}, of {ROTATING}"), result);
    }
}

/// The edit of a policy's interval that makes it fall due at this Unix second.
fn schedule(namespace: &Namespace, name: &str, due: i64) -> Call {
    let rotation = json!({"interval": format!("{}s", due - seconds(&namespace.status(name)["lastRotationAt"]))});
    Call::patch(namespace.path("JwtSecretPolicy", name), &json!({"spec": {"rotation": rotation}}))
}

/// How late a Secret's first signing key was replaced, and how late it left, once both have happened.
fn seconds_late(versions: &[Version], due: i64) -> Option<(f64, f64)> {
    let old = &versions[0].signer;
    let rotated = versions.iter().find(|version| version.signer != *old)?;
    let expired = versions.iter().find(|version| !version.kids.contains(old))?;
    let summary = parse(&rotated.summary);
    let retired = items(&summary["keys"]).iter().find(|key| key[1] == "Retired").unwrap();
    Some((rotated.seen - due as f64, expired.seen - retired[6][2].as_f64().unwrap()))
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
    for (when, times) in [("are applied", while_applying), ("have their keys made", while_generating)] {
        let measure = format!("Revocation while 1000 RSA-4096 policies {when}, of {}", times.len());
        let [median, most] = quantiles(times, [0.5, 1.0]);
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
