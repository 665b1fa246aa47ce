//! Generates the keys that the engine asks for.
//!
//! An RSA key can take a second to generate. Unless a revocation or a forced rotation is waiting for it, it is made in
//! the background, so that it holds up no other work. Its policy is queued again when it is ready.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use keywheel_engine::resource::Id;
use keywheel_keys::{GeneratedKey, KeyError, KeyKind};
use keywheel_plumbing::{Shared, jittered};
use keywheel_ring::KeysNeeded;
use tokio::sync::Semaphore;

const RETRY_DELAY: Duration = Duration::from_secs(5);

pub struct KeyGenerator {
    running: Shared<HashSet<Id>>,
    finished: Shared<HashMap<Id, Vec<GeneratedKey>>>,
    threads: Semaphore,
    /// Jobs for a policy's first keys wait here before they wait for a thread. However many of them there are, the
    /// replacement of a used-up Next key then has only a few ahead of it.
    first_keys: Semaphore,
}

impl KeyGenerator {
    /// Background work leaves one core free for the thread that reconciles.
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let permits = || Semaphore::new(cores.saturating_sub(1).clamp(1, 8));
        Self { running: Shared::default(), finished: Shared::default(), threads: permits(), first_keys: permits() }
    }

    /// Generates one key now.
    pub async fn generate(kind: KeyKind) -> Result<GeneratedKey, KeyError> {
        if !kind.is_slow() {
            return kind.generate();
        }
        tokio::task::spawn_blocking(move || kind.generate()).await.unwrap_or_else(|_| Err("it was cut off".into()))
    }

    /// Takes the keys that were made for `policy` in the background. Each is handed out once, so that none can enter a
    /// ring twice.
    pub fn take_finished(&self, policy: &Id) -> Vec<GeneratedKey> {
        self.finished.lock().remove(policy).unwrap_or_default()
    }

    /// Registers a background job for `policy`. Returns whether the caller must [`Self::run`] it, which it need not if
    /// one is running already.
    pub fn register(&self, policy: &Id) -> bool {
        self.running.lock().insert(policy.clone())
    }

    /// Generates the keys of a registered job, for as long as they are `still_wanted`.
    pub async fn run(&self, policy: &Id, needed: KeysNeeded, has_ring: bool, still_wanted: impl Fn() -> bool) {
        let _turn = if has_ring { None } else { Some(self.first_keys.acquire().await) };
        let _thread = self.threads.acquire().await;
        let mut keys = Vec::new();
        while keys.len() < needed.count && still_wanted() {
            match Self::generate(needed.kind).await {
                Ok(key) => keys.push(key),
                Err(error) => {
                    tracing::error!(error = format!("cannot generate a key: {error}"), "retrying");
                    tokio::time::sleep(jittered(RETRY_DELAY)).await;
                }
            }
        }
        self.finished.lock().insert(policy.clone(), keys);
        self.running.lock().remove(policy);
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;
    use keywheel_api::Algorithm;
    use keywheel_engine::resource::Kind;

    #[tokio::test]
    async fn a_policy_that_has_keys_overtakes_those_that_wait_for_their_first() {
        let generator =
            KeyGenerator { threads: Semaphore::new(0), first_keys: Semaphore::new(1), ..KeyGenerator::new() };
        let finished = Shared::<String>::default();
        let job = async |(name, has_ring)| {
            let needed = KeysNeeded { kind: KeyKind::new(Algorithm::HS256, None), count: 1, urgent: false };
            generator.run(&Id::new(Kind::Policy, "test", name), needed, has_ring, || true).await;
            finished.lock().push_str(name);
        };
        let jobs = join_all([("1", false), ("2", false), ("3", false), ("x", true)].map(job));
        futures::join!(jobs, async { generator.threads.add_permits(1) });
        assert_eq!(*finished.lock(), "1x23");
    }
}
