//! What a process has used, by Linux's own accounts, and the waits that make those comparable.

use std::{
    fs::{File, read_to_string},
    path::Path,
    thread::sleep,
    time::Duration,
};

use serde_json::Value;
use testkit::{Api, Operator, Run, command, wait_until};

/// The CPU time of its main thread, which does all but generate RSA keys.
pub fn cpu_seconds(operator: &Operator) -> f64 {
    let stat = read_to_string(format!("/proc/{}/schedstat", operator.pid())).unwrap();
    stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
}

/// The CPU time of all its threads, for comparing builds that may divide their work differently. Linux counts it in
/// hundredths of a second.
pub fn cpu_seconds_of_all_threads(operator: &Operator) -> f64 {
    let stat = read_to_string(format!("/proc/{}/stat", operator.pid())).unwrap();
    let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    user_and_system.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

/// The most that has been resident at once, its own code included.
pub fn peak_mebibytes(operator: &Operator) -> f64 {
    let status = read_to_string(format!("/proc/{}/status", operator.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

/// Drops a program from the page cache, so that its next run reads it from disk.
///
/// Linux maps a file in the blocks in which it is cached. Those of a file that was just linked or copied are large, which
/// adds megabytes to the resident set. Two programs can be compared only if they were cached in the same way.
pub fn uncache(program: &Path) {
    File::open(program).unwrap().sync_all().unwrap();
    command("dd").arg(format!("if={}", program.display())).args(["iflag=nocache", "count=0"]).run().success();
}

/// Waits until it has done next to nothing for a second. Asking it or the API server would disturb the measurement.
pub fn await_quiet(operator: &Operator) {
    loop {
        let before = cpu_seconds(operator);
        sleep(Duration::from_secs(1));
        if cpu_seconds(operator) - before < 0.002 {
            return;
        }
    }
}

/// Waits until the operator is quiet, and `count` policies have a status that passes the test.
pub fn await_policies(api: &Api, operator: &Operator, count: usize, what: &str, test: fn(&Value) -> bool) {
    wait_until(what, || {
        await_quiet(operator);
        api.list("JwtSecretPolicy").iter().filter(|policy| test(&policy["status"])).count() == count
    });
    // The last Events may still be on their way.
    await_quiet(operator);
}
