//! When the API server could not be reached.

use std::{collections::VecDeque, time::Duration};

use jiff::Timestamp;
use keywheel_plumbing::Shared;
use keywheel_ring::{Outage, UnixTime};
use tokio::sync::Notify;

use super::Client;

/// Each policy takes an outage into account as soon as it is over, so only the last few are kept.
const MAX_OUTAGES: usize = 8;
/// An outage that is under way when the process starts may be why the last one lost its Lease and stopped. So it is taken
/// to have begun this many seconds earlier.
const UNSEEN_BEFORE_START: i64 = 60;

#[derive(Default)]
pub struct Outages {
    past: Shared<VecDeque<Outage>>,
    down_since: Shared<Option<UnixTime>>,
    doubt: Notify,
}

impl Outages {
    /// The recent outages. One that is still going on is given as ending now.
    pub fn recent(&self) -> Vec<Outage> {
        let present = self.down_since.lock().map(until_now);
        self.past.lock().iter().copied().chain(present).collect()
    }

    /// Says that a watch or a read has failed. One failure is no outage, so [`Self::watch`] checks for itself.
    pub fn report_failure(&self) {
        self.doubt.notify_one();
    }

    /// After each reported failure, probes until the API server answers. If it did not at first, that was an outage, and
    /// `recovered` is called at its end.
    pub async fn watch(&self, client: &Client, recovered: impl Fn()) {
        loop {
            self.doubt.notified().await;
            let is_at_start = client.server_now().is_none();
            let from = UnixTime(Timestamp::now().as_second() - if is_at_start { UNSEEN_BEFORE_START } else { 0 });
            while !client.is_reachable().await {
                *self.down_since.lock() = Some(from);
                tokio::time::sleep(Duration::from_millis(rand::random_range(250..500))).await;
            }
            if self.down_since.lock().take().is_some() {
                let mut past = self.past.lock();
                past.push_back(until_now(from));
                if past.len() > MAX_OUTAGES {
                    past.pop_front();
                }
                tracing::info!(since = %from, "the API server can be reached again");
                recovered();
            }
        }
    }
}

fn until_now(from: UnixTime) -> Outage {
    Outage { from, until: UnixTime::after(Timestamp::now()) }
}
