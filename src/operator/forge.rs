//! Makes keys for plans that want them.
//!
//! An RSA key can take a second. Those that can wait are made in the background, so that they hold up no other work,
//! and their policy is queued again when they are ready.

use std::{collections::HashMap, sync::Arc};

use tokio::sync::Semaphore;

use super::{Context, Shared, id::Id, queue::Trigger};
use crate::{
    api::reason::{Finding, Reason},
    jose::{GeneratedKey, KeyKind},
    ring::KeysNeeded,
};

pub struct KeyGenerator {
    /// `None` while the keys are being made.
    orders: Shared<HashMap<Id, Option<Vec<GeneratedKey>>>>,
    threads: Semaphore,
}

impl KeyGenerator {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { orders: Shared::default(), threads: Semaphore::new(cores.saturating_sub(1).clamp(1, 8)) }
    }

    /// The keys that are ready for `policy`. They are handed out once, so none can enter a ring twice.
    pub fn collect(&self, policy: &Id) -> Vec<GeneratedKey> {
        let mut orders = self.orders.lock();
        if orders.get(policy).is_some_and(Option::is_some) { orders.remove(policy).flatten() } else { None }
            .unwrap_or_default()
    }
}

/// Makes one key now.
pub async fn make(kind: KeyKind) -> Result<GeneratedKey, Finding> {
    let made = match kind.is_slow() {
        true => {
            tokio::task::spawn_blocking(move || kind.generate()).await.unwrap_or_else(|_| Err("it was cut off".into()))
        }
        false => kind.generate(),
    };
    made.map_err(|why| Reason::KeyringUnavailable.because(format!("cannot generate a key: {why}")))
}

/// Has the keys made in the background, unless they already are.
pub fn order(context: &Arc<Context>, policy: &Id, keys_needed: KeysNeeded) {
    if context.forge.orders.lock().insert(policy.clone(), None).is_some_and(|old| old.is_none()) {
        return;
    }
    let (context, policy) = (context.clone(), policy.clone());
    tokio::spawn(async move {
        let _thread = context.forge.threads.acquire().await;
        let mut keys = Vec::new();
        while keys.len() < keys_needed.count && context.cache.contains(&policy) {
            match make(keys_needed.kind).await {
                Ok(key) => keys.push(key),
                Err(error) => {
                    tracing::error!(%error, "retrying");
                    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
                }
            }
        }
        context.forge.orders.lock().insert(policy.clone(), Some(keys));
        context.queue.push(policy, Trigger::Change);
    });
}
