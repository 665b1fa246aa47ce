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

/// Waits for the next second. A container's start is recorded in whole seconds, so only this orders it against a change.
pub fn next_second() {
    let second = jiff::Timestamp::now().as_second();
    wait_until("the next second", || jiff::Timestamp::now().as_second() > second);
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
