//! Waiting on conditions.

use std::time::{Duration, Instant};

/// Only a failing test waits this long, so it can allow for a very busy machine.
const WAIT_LIMIT: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value, and returns it.
#[track_caller]
pub fn eventually<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    eventually_within(WAIT_LIMIT, what, probe)
}

/// Polls until `probe` is true.
#[track_caller]
pub fn wait_until(what: &str, mut probe: impl FnMut() -> bool) {
    eventually(what, || probe().then_some(()));
}

/// [`eventually`], for what is known to take longer.
#[track_caller]
pub fn eventually_within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < limit, "gave up after {limit:?} waiting for {what}");
        std::thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(25), Duration::from_millis(200)));
    }
}
