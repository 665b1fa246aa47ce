//! How long to wait before trying something again.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// Delays that double from `first` up to `max`, each cut at random by up to a half, so that many clients which failed
/// together do not all come back together.
///
/// This is the back-off that kube uses, with shorter delays. kube's default grows to between 30 and 60 seconds, which is
/// how late a revocation could then be seen after an outage.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub max: Duration,
}

impl Backoff {
    /// The delay after a failure that followed `earlier_failures` others in a row.
    pub fn delay(self, earlier_failures: u32) -> Duration {
        // backon's jitter adds up to as much again, so its delays start from half of ours.
        let delays = ExponentialBuilder::new().with_min_delay(self.first / 2).with_max_delay(self.max / 2);
        let doublings = earlier_failures.min(32) as usize;
        delays.with_jitter().without_max_times().build().nth(doublings).unwrap_or(self.max)
    }
}

/// A steady `period`, cut at random by up to a quarter, so that clients which started together drift apart.
pub fn jittered(period: Duration) -> Duration {
    period.mul_f64(rand::random_range(0.75..=1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_limit_and_differ_between_clients() {
        let backoff = Backoff { first: Duration::from_secs(2), max: Duration::from_secs(16) };
        for (failures, seconds) in [(0, 2), (1, 4), (3, 16), (4, 16), (u32::MAX, 16)] {
            let (delays, full) = ([(); 20].map(|()| backoff.delay(failures)), Duration::from_secs(seconds));
            assert!(delays.iter().all(|delay| (full / 2..=full).contains(delay)), "{failures}: {delays:?}");
            assert!(delays.iter().any(|delay| *delay != delays[0]));
        }
    }
}
