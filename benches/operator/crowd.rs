//! Many policies that fall due on the same second, in a namespace that is full of pods which use none of them.
//!
//! `BENCH_POLICIES` (1000) changes the size.

use std::{
    collections::HashMap,
    thread::sleep,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use testkit::{Cluster, Namespace, Operator, Request, items, wait_until};

use crate::usage::{await_policies, peak_mebibytes};
use crate::{bystanders, deadlines, load, quantiles, row, scale, setting};

const PODS_PER_POLICY: usize = 5;
/// These policies are not due. Their signing keys are revoked while the others rotate.
const VICTIMS: [&str; 5] = ["victim-0", "victim-1", "victim-2", "victim-3", "victim-4"];
/// The operator looks at pods once more a moment after a change. That is part of the change, and is over by this time.
const SETTLED: SignedDuration = SignedDuration::from_secs(5);
/// This is longer than the operator ever waits between two looks at pods while it has a reason to look.
const IDLE: Duration = Duration::from_secs(35);

pub fn run() {
    let count = setting("BENCH_POLICIES", 1_000);
    let report = |measure: &str, result: String| row(&format!("Crowd: {measure}"), result);
    let namespace = Cluster::without_controllers().namespace();
    let started = Instant::now();
    let pod_bytes = bystanders::create(&namespace, count * PODS_PER_POLICY);
    report("size", format!("{count} policies, {} pods of {:.1} kB", count * PODS_PER_POLICY, pod_bytes as f64 / 1e3));

    // The rest of the set-up makes half as many writes as the pods did, and they have shown how fast this machine is.
    let earliest = Timestamp::now() + started.elapsed() / 2 + Duration::from_secs(20);
    let due = Timestamp::from_second((earliest.as_second() / 60 + 1) * 60).unwrap();
    let operator = prepare(&namespace, count, due);
    sleep(Timestamp::now().duration_until(due).try_into().expect("the set-up ended after the policies fell due"));
    let revocations = VICTIMS.map(|victim| {
        sleep(Duration::from_millis(300));
        deadlines::milliseconds_to_revoke(&namespace, victim)
    });
    let revoked_after = Timestamp::now().duration_since(due).as_secs_f64();
    await_policies(&namespace, &operator, count, "the rotations", |status| {
        items(&status["keys"]).iter().any(|key| key["state"] == "Retired")
    });
    await_settled(&operator);

    let mut requests = requests_since(&operator, due);
    requests.retain(|request| !VICTIMS.iter().any(|victim| request.name.starts_with(victim)));
    let writes = requests.iter().filter(|request| request.is_write()).count();
    let [all, writes] = [requests.len(), writes].map(|total| total as f64 / count as f64);
    let rotated_after = last_rotation(&requests, count).duration_since(due).as_secs_f64();
    let ([slowest], victims) = (quantiles(revocations, [1.0]), VICTIMS.len());
    report("peak memory", format!("{:.1} MiB", peak_mebibytes(&operator)));
    report("requests for each rotation", format!("{all:.2}, of which {writes:.2} writes"));
    report("pod lists", pod_lists(&requests));
    report("until all have rotated", format!("{rotated_after:.1} s"));
    let result = format!("{slowest:.0} ms, all made in the first {revoked_after:.1} s");
    report(&format!("slowest of {victims} revocations"), result);

    let idle_from = Timestamp::now();
    sleep(IDLE);
    let requests = requests_since(&operator, idle_from);
    report(&format!("pod lists in {} idle seconds", IDLE.as_secs()), pod_lists(&requests));
    assert!(requests.iter().all(|request| request.resource != "pods"), "an idle operator asked for pods");
}

/// Creates the policies and their keys. The operator that it returns is a new process, so that its peak memory is not
/// that of the creation.
fn prepare(namespace: &Namespace, count: usize, due: Timestamp) -> Operator {
    // Tokens keep their default lifetime, so that no key expires and adds its requests to those of a rotation.
    let mut spec = json!({"propagationDelay": "1s"});
    VICTIMS.iter().for_each(|victim| drop(namespace.policy(victim, spec.clone())));
    // A daily schedule comes only once in the run. A short interval would come again while the operator should be idle.
    spec["rotation"] = json!({"schedule": due.strftime("%-M %-H * * *").to_string()});
    load::create_policies(namespace, 0..count, &spec);
    let mut operator = namespace.operator().cluster_wide().leader_elect().start();
    await_policies(namespace, &operator, count + VICTIMS.len(), "every policy to have keys", |status| {
        status["lastRotationAt"].is_string()
    });
    scale::restart(&mut operator);
    operator
}

/// Waits until the operator has stopped asking for objects. Its probes of the API server name none, and never stop.
fn await_settled(operator: &Operator) {
    wait_until("the operator to settle", || {
        sleep(Duration::from_secs(1));
        requests_since(operator, Timestamp::now() - SETTLED).iter().all(|request| request.resource.is_empty())
    });
}

/// Its requests, less the watches and the renewals of its Lease, which grow with time instead of with work.
fn requests_since(operator: &Operator, start: Timestamp) -> Vec<Request> {
    let is_work = |request: &Request| request.resource != "leases" && request.verb != "watch";
    operator.requests().into_iter().filter(|request| request.received >= start && is_work(request)).collect()
}

/// When the last policy's Secret got its new signing key, which comes with the first write to that Secret.
fn last_rotation(requests: &[Request], count: usize) -> Timestamp {
    let mut first_writes = HashMap::new();
    for write in requests.iter().filter(|it| it.is_write() && it.resource == "secrets" && it.code == 200) {
        first_writes.entry(&write.name).or_insert(write.received);
    }
    (0..count).map(|index| first_writes[&load::name(index)]).max().unwrap()
}

fn pod_lists(requests: &[Request]) -> String {
    let pages: Vec<_> =
        requests.iter().filter(|request| request.resource == "pods" && request.verb == "list").collect();
    let lists = pages.iter().filter(|page| !page.uri.contains("continue=")).count();
    format!("{lists} lists in {} pages", pages.len())
}
