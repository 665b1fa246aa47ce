//! This build beside another keywheel binary, which `BASELINE` names. CPU times differ between runs and machines, so the
//! two take turns within one run, each time on a new API server. Both run with this checkout's chart and CRD.
//!
//! `BENCH_POLICIES` (5000) and `BENCH_ROUNDS` (3) change the size of the run.

use std::path::{Path, PathBuf};

use serde_json::json;
use testkit::{Cluster, Run, binary, command, items};

use crate::{
    load, quantiles, row, setting,
    usage::{await_policies, cpu_seconds_of_all_threads, peak_mebibytes, uncache},
};

/// The binary to compare with, if one is named.
pub fn program() -> Option<PathBuf> {
    let path = PathBuf::from(std::env::var_os("BASELINE").filter(|path| !path.is_empty())?);
    let path = path.canonicalize().unwrap_or_else(|error| panic!("BASELINE is {}: {error}", path.display()));
    let version = command(&path).arg("--version").run().success();
    assert!(version.starts_with("keywheel "), "BASELINE is {}, which is not keywheel", path.display());
    Some(path)
}

pub fn run() {
    let programs = [binary().into(), program().expect("the part `baseline` needs BASELINE=/path/to/another/keywheel")];
    uncache(&programs[1]);
    let (count, rounds) = (setting("BENCH_POLICIES", 5_000), setting("BENCH_ROUNDS", 3));
    let mut turns: [Vec<_>; 2] = Default::default();
    for round in 0..rounds {
        // They also take turns at going first, so that a machine that slows down does not always harm the same one.
        for side in [round % 2, 1 - round % 2] {
            turns[side].push(measure(&programs[side], count));
        }
    }
    let names = ["CPU to create a policy, in ms".into(), format!("Peak memory creating {count}, in MiB")];
    for (index, name) in names.iter().enumerate() {
        let [ours, theirs] = turns.each_ref().map(|side| side.iter().map(move |figures| figures[index]));
        let ratios = ours.clone().zip(theirs.clone()).map(|(ours, theirs)| ours / theirs);
        let [least, ratio, most] = quantiles(ratios, [0.0, 0.5, 1.0]);
        let ([ours], [theirs]) = (quantiles(ours, [0.5]), quantiles(theirs, [0.5]));
        row(
            &format!("{name}, against the baseline"),
            format!("{ours:.2} against {theirs:.2}; ratio {ratio:.2} ({least:.2} to {most:.2} in {rounds} rounds)"),
        );
    }
}

/// `program` creates the keys of `count` policies. Returns its milliseconds of CPU for each, and its peak memory.
fn measure(program: &Path, count: usize) -> [f64; 2] {
    let namespace = Cluster::without_controllers().namespace();
    load::create_policies(&namespace, 0..count, &json!({"propagationDelay": "1s"}));
    let operator = namespace.operator().program(program).cluster_wide().leader_elect().start();
    await_policies(&namespace, &operator, count, "every policy to be Ready", |status| {
        items(&status["conditions"])
            .iter()
            .any(|condition| condition["type"] == "Ready" && condition["status"] == "True")
    });
    [cpu_seconds_of_all_threads(&operator) * 1e3 / count as f64, peak_mebibytes(&operator)]
}
