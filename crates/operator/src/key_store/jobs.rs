//! Runs the requests to [`Transit`] in the background, and keeps track of its health.
//!
//! Each policy has a list of jobs, and one task that works through it. So a key is never being made and deleted at once. A
//! reconcile waits a moment for its jobs, which usually saves it a second write, and is queued again when they end.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use keywheel_engine::{Response, TransitHealth, resource::Id};
use keywheel_keys::{GeneratedKey, KeyKind};
use keywheel_plumbing::{Backoff, Shared, jittered};
use keywheel_ring::KeysNeeded;
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, sleep, timeout_at},
};

use super::transit::{ServiceError, Transit};
use crate::scheduling::{Queue, Trigger};

const WAIT: Duration = Duration::from_millis(300);
/// A revocation that leaves no key to sign with waits longer for the successor.
const URGENT_WAIT: Duration = Duration::from_secs(1);
/// Only this many reconciles wait at once, so that a service which hangs cannot take the places of other policies.
const MAX_WAITING: usize = 4;
const MAX_REQUESTS: usize = 8;
const RETRY: Backoff = Backoff { first: Duration::from_millis(500), max: Duration::from_secs(10) };
/// The keys that sign are checked on in rounds, with these pauses between two rounds and between two policies.
const BETWEEN_ROUNDS: Duration = Duration::from_secs(10);
const BETWEEN_CHECKS: Duration = Duration::from_millis(100);

pub struct ExternalKeyStore {
    service: Transit,
    queue: Arc<Queue>,
    policies: Shared<HashMap<Id, PolicyJobs>>,
    /// Why the last request failed, if any other would have too.
    outage: Shared<Option<String>>,
    waiting: Semaphore,
    requests: Semaphore,
}

#[derive(Default)]
struct PolicyJobs {
    jobs: VecDeque<KeyJob>,
    /// When its task started, and a signal that there is no more use in waiting for it.
    task: Option<(Instant, watch::Receiver<bool>)>,
    /// The results that no reconcile has fetched yet. A key is absent if the name is taken by an unfit one.
    created: HashMap<String, Option<GeneratedKey>>,
    deleted: BTreeSet<String>,
    /// The keys to check on, and what the last check found.
    signers: Vec<String>,
    missing: BTreeSet<String>,
    check_failure: Option<String>,
}

#[derive(Clone)]
struct KeyJob {
    name: String,
    /// Absent if the key is to be deleted.
    kind: Option<KeyKind>,
    failure: Option<String>,
}

impl PolicyJobs {
    /// Adds a job for each name, in the place of any other job for that name.
    fn want<'a>(&mut self, names: impl Iterator<Item = &'a String>, kind: Option<KeyKind>) {
        for name in names {
            self.jobs.retain(|job| job.name != *name || job.kind == kind);
            if self.jobs.iter().all(|job| job.name != *name) {
                self.jobs.push_back(KeyJob { name: name.clone(), kind, failure: None });
            }
        }
    }
}

impl ExternalKeyStore {
    pub fn start(service: Transit, queue: Arc<Queue>) -> Arc<Self> {
        let (waiting, requests) = (Semaphore::new(MAX_WAITING), Semaphore::new(MAX_REQUESTS));
        let (policies, outage) = Default::default();
        let store = Arc::new(Self { service, queue, policies, outage, waiting, requests });
        tokio::spawn(store.clone().keep_checking());
        store
    }

    pub fn health(&self, policy: &Id) -> TransitHealth {
        let policies = self.policies.lock();
        let Some(entry) = policies.get(policy) else { return TransitHealth::default() };
        let own = || entry.jobs.iter().filter_map(|job| job.failure.clone()).min().or(entry.check_failure.clone());
        TransitHealth {
            is_unconfigured: false,
            failure: self.outage.lock().clone().or_else(own),
            missing: entry.missing.clone(),
        }
    }

    pub async fn create(self: &Arc<Self>, policy: &Id, names: Vec<String>, needed: KeysNeeded) -> Response {
        self.edit(policy, |entry| {
            let fits = |key: &GeneratedKey| key.kind == needed.kind;
            entry.created.retain(|name, key| names.contains(name) && key.as_ref().is_none_or(fits));
            let unmade: Vec<&String> = names.iter().filter(|name| !entry.created.contains_key(*name)).collect();
            entry.want(unmade.into_iter(), Some(needed.kind));
        });
        self.run_jobs(policy, if needed.urgent { URGENT_WAIT } else { WAIT }).await;
        self.edit(policy, |entry| {
            let is_complete = names.iter().all(|name| entry.created.contains_key(name));
            let (mut keys, mut unfit) = (Vec::new(), Vec::new());
            for name in names.into_iter().filter(|_| is_complete) {
                match entry.created.remove(&name).flatten() {
                    Some(key) => keys.push(key),
                    None => unfit.push(name),
                }
            }
            Response::TransitKeysCreated { keys, unfit }
        })
    }

    pub async fn delete(self: &Arc<Self>, policy: &Id, names: Vec<String>) -> Response {
        self.edit(policy, |entry| {
            let left: Vec<&String> = names.iter().filter(|name| !entry.deleted.contains(*name)).collect();
            entry.want(left.into_iter(), None);
        });
        self.run_jobs(policy, WAIT).await;
        let deleted = self.edit(policy, |entry| std::mem::take(&mut entry.deleted));
        Response::TransitKeysDeleted(deleted.into_iter().collect())
    }

    /// Sets the keys to check on for `policy`, and forgets the policy if it then has nothing to do with the service.
    pub fn track(&self, policy: &Id, signers: Vec<String>) {
        let mut policies = self.policies.lock();
        if signers.is_empty() && !policies.contains_key(policy) {
            return;
        }
        let entry = policies.entry(policy.clone()).or_default();
        entry.jobs.retain(|job| !signers.contains(&job.name));
        entry.signers = signers;
        if entry.signers.is_empty() && entry.task.is_none() && entry.created.is_empty() && entry.deleted.is_empty() {
            policies.remove(policy);
        }
    }

    /// For a policy that is gone. Its names stay in its ring's Secret, if that is retained.
    pub fn forget(&self, policy: &Id) {
        self.policies.lock().remove(policy);
    }

    fn edit<T>(&self, policy: &Id, edit: impl FnOnce(&mut PolicyJobs) -> T) -> T {
        edit(self.policies.lock().entry(policy.clone()).or_default())
    }

    /// Starts the policy's task if need be, and waits for it until it is `wait` old.
    async fn run_jobs(self: &Arc<Self>, policy: &Id, wait: Duration) {
        let task = self.edit(policy, |entry| {
            if entry.task.is_none() && !entry.jobs.is_empty() {
                let (settle, is_settled) = watch::channel(false);
                entry.task = Some((Instant::now(), is_settled));
                tokio::spawn(self.clone().work(policy.clone(), settle));
            }
            entry.task.clone()
        });
        let is_up = self.outage.lock().is_none();
        if let (Some((started, mut is_settled)), true, Ok(_place)) = (task, is_up, self.waiting.try_acquire()) {
            let _ = timeout_at(started + wait, is_settled.wait_for(|settled| *settled)).await;
        }
    }

    async fn work(self: Arc<Self>, policy: Id, settle: watch::Sender<bool>) {
        let mut failures = 0;
        while let Some(job) = self.next_job(&policy) {
            let result = self.carry_out(&job).await;
            let failure = self.note_outage(result.as_ref().err());
            if let Some(entry) = self.policies.lock().get_mut(&policy) {
                let index = entry.jobs.iter().position(|it| it.name == job.name && it.kind == job.kind);
                match (index.and_then(|index| entry.jobs.remove(index)), &result) {
                    (None, _) => {}
                    // It goes to the back, so that a job which keeps failing blocks no other.
                    (Some(job), Err(_)) => entry.jobs.push_back(KeyJob { failure: failure.clone(), ..job }),
                    (Some(KeyJob { name, kind: None, .. }), Ok(_)) => drop(entry.deleted.insert(name)),
                    (Some(KeyJob { name, .. }), Ok(key)) => drop(entry.created.insert(name, key.clone())),
                }
            }
            if result.is_ok() || failure != job.failure || failures == 0 {
                self.queue.push(policy.clone(), Trigger::Change);
            }
            if result.is_err() {
                settle.send_replace(true);
                sleep(RETRY.delay(failures)).await;
                failures += 1;
            }
        }
    }

    /// If there is none, the task is marked as ended in the same step.
    fn next_job(&self, policy: &Id) -> Option<KeyJob> {
        let mut policies = self.policies.lock();
        let entry = policies.get_mut(policy)?;
        entry.task.take_if(|_| entry.jobs.is_empty());
        entry.jobs.front().cloned()
    }

    async fn carry_out(&self, KeyJob { name, kind, .. }: &KeyJob) -> Result<Option<GeneratedKey>, ServiceError> {
        let _place = self.requests.acquire().await;
        let Some(kind) = *kind else { return self.service.delete(name).await.map(|()| None) };
        let public = self.service.create(name, kind).await?;
        Ok(public.and_then(|public| GeneratedKey::in_transit(kind, &public, name.clone())))
    }

    /// Notes what a request says of the service as a whole. Returns its failure, if that is the request's own.
    fn note_outage(&self, error: Option<&ServiceError>) -> Option<String> {
        let outage = error.filter(|error| error.is_general).map(|error| error.message.clone());
        if std::mem::replace(&mut *self.outage.lock(), outage.clone()) != outage {
            self.policies.lock().keys().for_each(|policy| self.queue.push(policy.clone(), Trigger::Change));
        }
        error.filter(|error| !error.is_general).map(|error| error.message.clone())
    }

    /// Apps sign in the service all the time, so an idle policy must say when that fails too.
    async fn keep_checking(self: Arc<Self>) {
        loop {
            sleep(jittered(BETWEEN_ROUNDS)).await;
            let policies: Vec<Id> = self.policies.lock().keys().cloned().collect();
            for policy in policies {
                self.check(&policy).await;
                if self.outage.lock().is_some() {
                    break;
                }
                sleep(BETWEEN_CHECKS).await;
            }
        }
    }

    async fn check(&self, policy: &Id) {
        let signers = self.policies.lock().get(policy).map(|entry| entry.signers.clone()).unwrap_or_default();
        let (mut missing, mut failure) = (BTreeSet::new(), None);
        for name in signers {
            let exists = self.service.exists(&name).await;
            failure = failure.or(self.note_outage(exists.as_ref().err()));
            match exists {
                Err(error) if error.is_general => return,
                Ok(false) => drop(missing.insert(name)),
                _ => {}
            }
        }
        if let Some(entry) = self.policies.lock().get_mut(policy)
            && (&entry.missing, &entry.check_failure) != (&missing, &failure)
        {
            (entry.missing, entry.check_failure) = (missing, failure);
            self.queue.push(policy.clone(), Trigger::Change);
        }
    }
}
