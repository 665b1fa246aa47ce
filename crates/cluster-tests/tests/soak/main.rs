//! Both promises, judged from a watch of the Secrets, through random faults, edits and requests. `make soak` runs it.

mod promises;
mod trace;
mod user;
mod weather;

use std::collections::BTreeMap;
use std::str::FromStr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use promises::{Bounds, Verdict};
use testkit::faults::proxy::Proxy;
use testkit::faults::witness::Witness;
use testkit::{Cluster, items, wait_until};
use user::User;
use weather::Weather;

const TICK: Duration = Duration::from_millis(250);
/// This many breaches are told in full. The rest get a line each.
const STORIES: usize = 20;

fn setting<T: FromStr>(name: &str, default: T) -> T {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// How often each name occurs.
fn counts<T: Ord>(names: impl Iterator<Item = T>) -> BTreeMap<T, usize> {
    let mut counts = BTreeMap::new();
    names.for_each(|name| *counts.entry(name).or_default() += 1);
    counts
}

#[test]
fn both_promises_hold_through_random_faults_edits_and_requests() {
    let (seed, goal) = (setting("SOAK_SEED", 1), setting("SOAK_ROTATIONS", 10_000));
    let bounds = Bounds { pod_lag: setting("SOAK_POD_LAG", 1.0), slack: setting("SOAK_SLACK", 10.0) };
    let mut random = StdRng::seed_from_u64(seed);
    let cluster = Cluster::without_controllers();
    let ns = cluster.namespace();
    let (proxy, witness) = (Proxy::start(&cluster), Witness::start(&ns));
    let mut operator = ns.operator().server(&proxy.url).args(&["--watch-timeout=5s"]).start();
    let mut weather = Weather::start(&proxy, random.random());

    let policies = 0..setting("SOAK_POLICIES", 100);
    let mut users: Vec<_> = policies.map(|index| User::create(&ns, index, &mut random)).collect();
    let names: Vec<_> = users.iter().map(|user| user.policy.clone()).collect();
    let (started, mut rotations, mut progressed) = (Instant::now(), 0, Instant::now());
    while rotations < goal {
        sleep(TICK);
        weather.tick(&names, &mut operator, &mut random);
        users.iter_mut().for_each(|user| user.tick(&ns, &witness, &mut random));
        let count: usize = names.iter().map(|name| witness.signers(name).len().saturating_sub(1)).sum();
        if count / 500 > rotations / 500 {
            println!("{count} rotations after {} s", started.elapsed().as_secs());
        }
        if std::mem::replace(&mut rotations, count) < count {
            progressed = Instant::now();
        }
        assert!(progressed.elapsed().as_secs() < 90, "rotation has stopped");
        assert_eq!(operator.exited(), None);
    }
    let elapsed = started.elapsed().as_secs();

    proxy.heal();
    for name in &names {
        ns.edit(name, json!({"suspend": true, "pin": null, "cleanupInterval": "1s"}));
    }
    for name in &names {
        let is_live = |key: &Value| key["state"] == "Current" || key["state"] == "Next";
        let is_swept = || items(&ns.ready(name)["keys"]).iter().all(is_live);
        wait_until(&format!("the old keys of {name} to be swept"), is_swept);
    }
    wait_until("ten seconds without a write", || {
        let before = proxy.writes().len();
        sleep(Duration::from_secs(10));
        proxy.writes().len() == before
    });
    witness.catch_up();

    let (mut verdict, mut breaches) = (Verdict::default(), Vec::new());
    let logs = operator.logs();
    for user in &users {
        for breach in verdict.judge(user, &witness, &weather.outages(&user.policy), bounds) {
            if breaches.len() < STORIES {
                println!("{}", trace::story(user, &breach, &witness, &weather, &logs));
            }
            breaches.push(format!("{}, key {}, at {:.3}: {}", user.policy, breach.kid, breach.at, breach.what));
        }
    }
    breaches.extend(names.iter().flat_map(|name| witness.flaws(name, name)));
    println!("seed {seed}: {rotations} rotations of {} policies in {elapsed} s", users.len());
    println!("faults: {:?}", counts(weather.names()));
    println!("edits and requests: {:?}", counts(users.iter().flat_map(|user| &user.acts).map(|act| act.name)));
    println!("{verdict}");
    assert!(breaches.is_empty(), "{breaches:#?}");
}
