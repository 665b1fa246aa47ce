//! Lets replies gather while many requests are under way, so that the operator handles several each time that it wakes.
//!
//! Handling one reply runs a lot of code for a short time. If the thread wakes for each, other processes have meanwhile
//! pushed that code out of the processor's caches, and loading it again is much of the cost. The pause is a small part of
//! the time that a reply takes anyway, and the other requests keep the API server busy during it.

use std::time::{Duration, Instant};

use crate::shared::Shared;

/// With fewer requests under way, too few replies would gather to be worth a pause.
const MIN_REQUESTS: usize = 16;
/// A pause is the time that a reply takes, divided by this.
const PAUSES_PER_REPLY: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Batching(Shared<State>);

#[derive(Default)]
struct State {
    requests: usize,
    urgent_reconciles: usize,
    /// A moving average.
    reply_time: Duration,
}

/// Calls its function when it is dropped, which a future that is cancelled does too.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Batching {
    /// Counts a request as under way, until the result is dropped.
    pub fn request(&self) -> impl Drop {
        self.0.lock().requests += 1;
        let started = Instant::now();
        OnDrop(move || {
            let mut state = self.0.lock();
            state.requests -= 1;
            state.reply_time = (state.reply_time * 15 + started.elapsed()) / 16;
        })
    }

    /// Stops all pauses until the result is dropped, so that none delays a revocation.
    pub fn hurry(&self) -> impl Drop {
        self.0.lock().urgent_reconciles += 1;
        OnDrop(|| self.0.lock().urgent_reconciles -= 1)
    }

    /// How long the thread should sleep when it runs out of work, before it looks for replies.
    pub fn pause(&self) -> Option<Duration> {
        let State { requests, urgent_reconciles, reply_time } = *self.0.lock();
        (requests >= MIN_REQUESTS && urgent_reconciles == 0).then(|| (reply_time / PAUSES_PER_REPLY).min(MAX_PAUSE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_pauses_only_while_many_requests_are_under_way_and_nothing_is_urgent() {
        let batching = Batching::default();
        let mut requests: Vec<_> = (0..MIN_REQUESTS).map(|_| batching.request()).collect();
        batching.0.lock().reply_time = Duration::from_millis(8);
        assert_eq!(batching.pause(), Some(Duration::from_millis(2)));
        batching.0.lock().reply_time = Duration::from_secs(8);
        assert_eq!(batching.pause(), Some(MAX_PAUSE));

        let revocation = batching.hurry();
        assert_eq!(batching.pause(), None);
        drop(revocation);
        assert_eq!(batching.pause(), Some(MAX_PAUSE));
        requests.pop();
        assert_eq!(batching.pause(), None);
    }
}
