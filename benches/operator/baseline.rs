//! This build beside another keywheel binary, which `BASELINE` names. Times differ between runs and machines, so the two
//! take turns within one run, each time on a new API server. Both run with this checkout's chart and CRD.
//!
//! `BENCH_POLICIES` (5000) and `BENCH_ROUNDS` (3) change the size of the run.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::{Value, json};
use testkit::{Cluster, Namespace, Operator, ROTATE, Request, Run, command, items, keywheel, wait_until};

use crate::{
    load::{self, Call},
    quantile, row, scale, setting,
    usage::{await_quiet, cpu_seconds_of_all_threads, peak_mebibytes},
};

/// At most this many of the policies are rotated, which is enough to count what a rotation costs.
const ROTATED: usize = 100;

/// The name and the value of each figure of one turn. Less is better in all of them.
type Figures = Vec<(String, f64)>;

/// The binary to compare with, if one is named.
pub fn program() -> Option<PathBuf> {
    let path = PathBuf::from(std::env::var_os("BASELINE").filter(|path| !path.is_empty())?);
    let path = path.canonicalize().unwrap_or_else(|error| panic!("BASELINE is {}: {error}", path.display()));
    let version = command(&path).arg("--version").run().success();
    assert!(version.starts_with("keywheel "), "BASELINE is {}, which is not keywheel", path.display());
    Some(path)
}

pub fn run() {
    let programs = [keywheel().get_program().into(), program().unwrap()];
    let (count, rounds) = (setting("BENCH_POLICIES", 5_000), setting("BENCH_ROUNDS", 3));
    let mut turns: [Vec<Figures>; 2] = Default::default();
    for round in 0..rounds {
        // They also take turns at going first, so that a machine that slows down does not always harm the same one.
        for side in [round % 2, 1 - round % 2] {
            turns[side].push(measure(&programs[side], count));
        }
    }
    for (index, (name, _)) in turns[0][0].iter().enumerate() {
        let [mut ours, mut theirs] =
            turns.each_ref().map(|side| side.iter().map(|figures| figures[index].1).collect::<Vec<_>>());
        let mut ratios: Vec<_> = ours.iter().zip(&theirs).map(|(ours, theirs)| ours / theirs).collect();
        let [least, ratio, most] = [0.0, 0.5, 1.0].map(|share| quantile(&mut ratios, share));
        let (ours, theirs) = (quantile(&mut ours, 0.5), quantile(&mut theirs, 0.5));
        row(
            &format!("{name}, against the baseline"),
            format!("{ours:.2} against {theirs:.2}; ratio {ratio:.2} ({least:.2} to {most:.2} in {rounds} rounds)"),
        );
    }
}

/// One turn: `program` creates the keys of `count` policies, is restarted, and then rotates some of them.
fn measure(program: &Path, count: usize) -> Figures {
    let namespace = Cluster::without_controllers().namespace();
    // Tokens keep their default lifetime, so that no key expires and adds its writes to those of a rotation.
    load::create_policies(&namespace, 0..count, &json!({"propagationDelay": "1s"}));
    let launch = namespace.operator().program(program).cluster_wide().leader_elect();
    let started = Timestamp::now();
    let mut operator = launch.start();
    await_policies(&namespace, &operator, count, "every policy to be Ready", |status| {
        items(&status["conditions"]).iter().any(|it| it["type"] == "Ready" && it["status"] == "True")
    });
    let (cpu, peak) = (cpu_seconds_of_all_threads(&operator), peak_mebibytes(&operator));
    let creation = requests(&operator);
    let last_write = creation.iter().filter(|request| request.is_write()).map(|write| write.received).max().unwrap();

    scale::restart(&mut operator);
    let restart_cpu = cpu_seconds_of_all_threads(&operator);

    let (before, rotated) = (requests(&operator).len(), count.min(ROTATED));
    let ask = json!({"metadata": {"annotations": {ROTATE: "1"}}});
    let asks = (0..rotated).map(|index| vec![Call::patch(namespace.path("JwtSecretPolicy", &load::name(index)), &ask)]);
    load::run(&namespace, 8, asks);
    await_policies(&namespace, &operator, rotated, "the rotations", |status| {
        items(&status["keys"]).iter().any(|key| key["state"] == "Retired")
    });
    let rotation = requests(&operator).split_off(before);

    let mut figures = vec![
        (format!("Seconds for {count} new policies to be Ready"), last_write.duration_since(started).as_secs_f64()),
        ("CPU to create a policy, in ms".into(), cpu * 1e3 / count as f64),
        (format!("Peak memory creating {count}, in MiB"), peak),
        (format!("CPU to restart with {count} idle policies, in ms"), restart_cpu * 1e3),
    ];
    for (step, requests, policies) in [("create", creation, count), ("rotate", rotation, rotated)] {
        let writes = requests.iter().filter(|request| request.is_write()).count();
        figures.push((format!("Requests to {step} a policy"), requests.len() as f64 / policies as f64));
        figures.push((format!("Writes to {step} a policy"), writes as f64 / policies as f64));
    }
    figures
}

/// Waits until the operator is quiet, and `count` policies have a status that passes the test.
pub fn await_policies(namespace: &Namespace, operator: &Operator, count: usize, what: &str, test: fn(&Value) -> bool) {
    wait_until(what, || {
        await_quiet(operator);
        namespace.list("JwtSecretPolicy").iter().filter(|policy| test(&policy["status"])).count() == count
    });
    // The last Events may still be on their way.
    await_quiet(operator);
}

/// Its requests, less the watches and the renewals of its Lease, which grow with time instead of with work.
pub fn requests(operator: &Operator) -> Vec<Request> {
    let mut requests = operator.requests();
    requests.retain(|request| request.resource != "leases" && request.verb != "watch");
    requests
}
