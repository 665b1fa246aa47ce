//! What a process has used, by Linux's own accounts.

use std::{
    fs::{File, read_dir, read_to_string},
    path::Path,
    thread::sleep,
    time::Duration,
};

use testkit::{Operator, Run, command};

/// The CPU time of its main thread, which does all but generate RSA keys.
pub fn cpu_seconds(operator: &Operator) -> f64 {
    let stat = read_to_string(format!("/proc/{}/schedstat", operator.pid())).unwrap();
    stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
}

/// The CPU time of all its threads, for comparing builds that may divide their work differently.
pub fn cpu_seconds_of_all_threads(operator: &Operator) -> f64 {
    let threads = read_dir(format!("/proc/{}/task", operator.pid())).unwrap();
    let stats = threads.filter_map(|thread| read_to_string(thread.ok()?.path().join("schedstat")).ok());
    let living: f64 = stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum();
    // That sum is exact, but leaves out threads that have ended. This one has them, but only in hundredths of a second.
    let stat = read_to_string(format!("/proc/{}/stat", operator.pid())).unwrap();
    let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    living.max(user_and_system.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum())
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
