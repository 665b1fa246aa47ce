//! What the operator knows of the API server itself: the time on its clock, and when it could not be reached.

use std::{collections::VecDeque, time::Duration};

use jiff::Timestamp;
use keywheel_ring::{Outage, UnixTime};
use tokio::{sync::Notify, time::Instant};

use crate::shared::Shared;

/// Each policy takes an outage into account as soon as it is over, so only the last few are kept.
const MAX_OUTAGES: usize = 8;
/// An outage that is under way when the process starts may be why the last one lost its Lease and stopped. So it is taken
/// to have begun this many seconds earlier.
const UNSEEN_BEFORE_START: i64 = 60;

#[derive(Default)]
pub struct Contact {
    state: Shared<ContactState>,
    doubt: Notify,
}

#[derive(Default)]
struct ContactState {
    /// The `Date` of the last reply, and when that reply came.
    clock: Option<(Timestamp, Instant)>,
    outages: VecDeque<Outage>,
    down_since: Option<UnixTime>,
}

impl Contact {
    pub(super) fn record_reply(&self, headers: &http::HeaderMap) {
        let date = headers.get(http::header::DATE).and_then(|date| date.to_str().ok());
        if let Some(date) = date.and_then(|date| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date).ok()) {
            self.state.lock().clock = Some((date, Instant::now()));
        }
    }

    /// The time on the API server's clock. A `Date` is rounded down, so this is never ahead of it.
    pub fn server_now(&self) -> Option<UnixTime> {
        let (date, received) = self.state.lock().clock?;
        Some(date.checked_add(received.elapsed()).ok()?.into())
    }

    /// The recent outages. One that is still going on is given as ending now.
    pub fn outages(&self) -> Vec<Outage> {
        let state = self.state.lock();
        let present = state.down_since.map(|from| Outage { from, until: UnixTime::after(Timestamp::now()) });
        state.outages.iter().copied().chain(present).collect()
    }

    /// Says that a watch or a read has failed. One failure is no outage, so [`Self::watch`] checks for itself.
    pub fn report_failure(&self) {
        self.doubt.notify_one();
    }

    /// After each reported failure, calls `probe` until the API server answers. If it did not at first, that was an
    /// outage, and `recovered` is called at its end.
    pub async fn watch<F: Future<Output = bool>>(&self, probe: impl Fn() -> F, recovered: impl Fn()) {
        loop {
            self.doubt.notified().await;
            let is_at_start = self.state.lock().clock.is_none();
            let from = UnixTime(Timestamp::now().as_second() - if is_at_start { UNSEEN_BEFORE_START } else { 0 });
            while !probe().await {
                self.state.lock().down_since = Some(from);
                tokio::time::sleep(Duration::from_millis(rand::random_range(250..500))).await;
            }
            let mut state = self.state.lock();
            if state.down_since.take().is_some() {
                state.outages.push_back(Outage { from, until: UnixTime::after(Timestamp::now()) });
                if state.outages.len() > MAX_OUTAGES {
                    state.outages.pop_front();
                }
                drop(state);
                tracing::info!(since = %from, "the API server can be reached again");
                recovered();
            }
        }
    }
}
