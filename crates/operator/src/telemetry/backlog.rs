//! Events that the API server was too busy to take. They are sent later, one at a time, so that no reconcile waits for them.

use std::time::Duration;

use keywheel_engine::resource::Id;
use keywheel_plumbing::Backoff;
use serde_json::Value;
use tokio::{
    sync::mpsc::{Receiver, Sender, channel},
    time::{Instant, sleep},
};

use crate::kubernetes::Client;

const MAX_EVENTS: usize = 1000;
const MAX_AGE: Duration = Duration::from_secs(600);
const RETRY: Backoff = Backoff { first: Duration::from_secs(1), max: Duration::from_secs(15) };

pub struct Backlog(Sender<(Instant, Id, Value)>);

impl Backlog {
    pub fn start(client: Client) -> Self {
        let (sender, receiver) = channel(MAX_EVENTS);
        tokio::spawn(send_all(client, receiver));
        Self(sender)
    }

    pub fn push(&self, id: Id, event: Value) {
        if self.0.try_send((Instant::now(), id, event)).is_err() {
            tracing::warn!(error = "too many are waiting for the API server", "an Event is lost");
        }
    }
}

async fn send_all(client: Client, mut events: Receiver<(Instant, Id, Value)>) {
    while let Some((since, id, event)) = events.recv().await {
        for failures in 0.. {
            match client.post(&id, &event).await {
                Err(error) if error.is_busy() && since.elapsed() < MAX_AGE => sleep(RETRY.delay(failures)).await,
                Err(error) if !error.is_conflict() => {
                    tracing::warn!(%error, "an Event is lost");
                    break;
                }
                _ => break,
            }
        }
    }
}
