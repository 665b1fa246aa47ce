//! How long to wait before trying something again.

use std::time::Duration;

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
        let full = self.first.saturating_mul(2u32.saturating_pow(earlier_failures)).min(self.max);
        full.mul_f64(rand::random_range(0.5..=1.0))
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
