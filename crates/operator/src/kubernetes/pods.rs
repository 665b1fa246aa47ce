//! Lists the pods of a namespace, once for all the policies that need them at about the same time.
//!
//! Pods are not watched: there can be a hundred thousand, and they change all the time. They are listed in pages, and only
//! those that read one of keywheel's outputs are kept, so memory does not grow with the others.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared as SharedFuture},
};
use keywheel_engine::{
    PodsError,
    resource::{Id, Kind, Pod},
};
use keywheel_plumbing::Shared;
use kube::api::ListParams;
use tokio::time::Instant;

use super::{Cache, Client};

/// A page must arrive within a request's deadline, however large its pods are.
const PAGE_SIZE: u32 = 50;
/// A list is dropped after this long, even if reconciles that were asked for before it are still waiting their turn.
const MAX_AGE: Duration = Duration::from_secs(15);

/// The pods that read each output.
type PodsByOutput = HashMap<Id, Vec<Arc<Pod>>>;
type PendingList = SharedFuture<BoxFuture<'static, Result<Arc<PodsByOutput>, PodsError>>>;

#[derive(Clone)]
pub struct PodLister {
    client: Client,
    cache: Arc<Cache>,
    /// The latest list of each namespace, and when it was started.
    lists: Arc<Shared<HashMap<String, (Instant, PendingList)>>>,
}

impl PodLister {
    pub fn new(client: Client, cache: Arc<Cache>) -> Self {
        Self { client, cache, lists: Arc::default() }
    }

    /// The pods that read any of `outputs`, which are in one namespace, from a list that began at `not_before` or later.
    pub async fn readers_of(&self, outputs: &[Id], not_before: Instant) -> Result<Vec<Arc<Pod>>, PodsError> {
        let Some(namespace) = outputs.first().map(Id::namespace) else { return Ok(Vec::new()) };
        let by_output = loop {
            let (started, list) = self.latest(namespace, not_before);
            // A list that is too old but still running is waited for. Those who come meanwhile then share the next one.
            let pods = list.await;
            if started >= not_before {
                break pods?;
            }
        };
        let mut pods: Vec<Arc<Pod>> = outputs.iter().filter_map(|id| by_output.get(id)).flatten().cloned().collect();
        pods.sort_by(|a, b| a.metadata.name.cmp(&b.metadata.name));
        pods.dedup_by(|a, b| Arc::ptr_eq(a, b));
        Ok(pods)
    }

    /// The list that is running, or one that is recent enough, or else a new one.
    fn latest(&self, namespace: &str, not_before: Instant) -> (Instant, PendingList) {
        let mut lists = self.lists.lock();
        if let Some(latest) =
            lists.get(namespace).filter(|(started, list)| *started >= not_before || list.peek().is_none())
        {
            return latest.clone();
        }
        let (started, list) = (Instant::now(), self.clone().list(namespace.into()).boxed().shared());
        lists.insert(namespace.into(), (started, list.clone()));
        // The list runs as a task of its own, so that it goes on if the reconcile that began it is interrupted.
        let (lists, namespace, running) = (self.lists.clone(), namespace.to_owned(), list.clone());
        tokio::spawn(async move {
            drop(running.await);
            tokio::time::sleep(MAX_AGE).await;
            lists.lock().retain(|other, (other_started, _)| (other, *other_started) != (&namespace, started));
        });
        (started, list)
    }

    async fn list(self, namespace: String) -> Result<Arc<PodsByOutput>, PodsError> {
        let (like, mut by_output) = (Id::new(Kind::Pod, &namespace, "*"), PodsByOutput::new());
        let mut query = ListParams::default().fields(Pod::UNFINISHED).limit(PAGE_SIZE);
        loop {
            let keep = |mut pod: Pod| {
                let outputs: Vec<Id> = pod.sources().into_iter().filter(|id| self.cache.contains(id)).collect();
                if !outputs.is_empty() {
                    pod.trim_to(&outputs);
                    let pod = Arc::new(pod);
                    outputs.into_iter().for_each(|id| by_output.entry(id).or_default().push(pod.clone()));
                }
            };
            let end = self.client.list(&like, &query, keep).await.map_err(|error| match error.is_forbidden() {
                true => PodsError::Forbidden,
                false => PodsError::Failed { namespace: like.namespace().into(), why: error.to_string() },
            })?;
            query.continue_token = end.next_page();
            if query.continue_token.is_none() {
                return Ok(Arc::new(by_output));
            }
        }
    }
}
