//! Reads a policy's objects for the engine, from the API server or from the cache, in the order that [`Observed`] asks for.

use std::collections::HashSet;

use futures::{StreamExt, stream};
use keywheel_api::{
    Share,
    reason::{Finding, Reason},
};
use keywheel_engine::{
    Consumer, Credentials, Observed, Output, OutputList, Role, limit_workloads,
    resource::{Id, Policy, RawPolicy, Workload},
};
use keywheel_plumbing::random_id;

use super::{Error, unread::Unread};
use crate::{
    context::Context,
    kubernetes::{ApiError, Cached, SeenIn},
    scheduling::Trigger,
};

const READS_AT_ONCE: usize = 8;
/// How many times a policy's objects are read while the policy keeps changing, before it goes to the back of the queue.
const MAX_ATTEMPTS: usize = 5;

/// Reads an object from the API server.
pub async fn read<T: Cached>(context: &Context, id: &Id) -> Result<Option<T>, ApiError> {
    let Context { cache, client, queue, .. } = context;
    let mut object = client.get::<T>(id).await?;
    object.iter_mut().for_each(T::trim);
    // Once the cache has this version, the watch's copy of it is no news. So the policies that it matters to are queued
    // from here.
    if let Some(object) = &object {
        cache.put(id, object, SeenIn::Reply).into_iter().for_each(|policy| queue.push(policy, Trigger::Change));
    }
    Ok(object)
}

/// Whether nothing is known of the policy but itself: it has no status, and no object is labelled for it.
pub fn is_new(context: &Context, policy: &Policy) -> bool {
    policy.status.conditions.is_empty() && context.cache.linked_to(&policy.id).is_empty()
}

/// What is known of `policy` before anything is read. It is boxed so that the futures which pass it on stay small.
pub fn start(policy: Policy) -> Box<Observed> {
    Box::new(Observed::new(policy, random_id()))
}

pub async fn cached(context: &Context, observed: &mut Observed) {
    Observer { context, is_live: false }.observe(observed, false).await;
}

/// Returns `None` if the policy is gone, or if it is being deleted and its keys have gone first.
pub async fn live(
    context: &Context,
    mut observed: Box<Observed>,
    is_new: bool,
) -> Result<Option<Box<Observed>>, Error> {
    let reader = Observer { context, is_live: true };
    for _ in 0..MAX_ATTEMPTS {
        reader.observe(&mut observed, is_new).await;
        if observed.is_being_torn_down() {
            return Ok(None);
        }
        // If there are no keys yet, an old spec can undo nothing, so the policy need not be read again.
        if is_new && observed.outputs.secret.object.is_none() {
            return Ok(Some(observed));
        }
        match reader.get::<RawPolicy>(&observed.policy.id).await? {
            Some(live) if live.metadata.resource_version == observed.policy.meta.resource_version => {
                return Ok(Some(observed));
            }
            Some(live) => observed = start(live.into()),
            None => return Ok(None),
        }
    }
    Err(Error::Conflict(Default::default()))
}

#[derive(Clone, Copy)]
struct Observer<'a> {
    context: &'a Context,
    /// Whether it asks the API server. Otherwise, whatever the cache has will do.
    is_live: bool,
}

impl Observer<'_> {
    async fn get<T: Cached>(self, id: &Id) -> Result<Option<T>, ApiError> {
        if self.is_live || self.context.cache.size_of_outlined(id).is_some() {
            read(self.context, id).await
        } else {
            Ok(self.context.cache.get(id))
        }
    }

    /// Somebody else's object that rotation does not wait for is always read from the cache. A write to it is still conditional.
    fn live_if(self, blocks_rotation: bool) -> Self {
        Self { is_live: self.is_live && blocks_rotation, ..self }
    }

    async fn observe(self, observed: &mut Observed, is_new: bool) {
        observed.names_are_checked = self.context.options.verified_requesters;
        if self.context.key_store.is_some() || observed.policy.validated.is_replica() {
            observed.installation = self.context.installation.identify().await;
        }
        match &self.context.key_store {
            Some(store) => observed.transit = store.health(&observed.policy.id),
            None => observed.transit.is_unconfigured = true,
        }
        if observed.policy.unusable.is_some() {
            return;
        }
        let (policy, context) = (&observed.policy, self.context);
        let credentials = Credentials::id(policy).and_then(|id| context.cache.get(&id));
        observed.owner = context.remotes.view(&policy.id, Credentials::read(policy, credentials));
        self.read_outputs(observed).await;
        if observed.outputs.secret.failure.is_some() {
            return;
        }
        observed.findings = self.unwatched_namespaces(&observed.policy);
        self.read_workloads(observed).await;
        // A new policy with no Secret is assumed to have no ring, which saves a request. If it has one after all,
        // creating it fails with a conflict, and the next reconcile reads it.
        if !is_new || observed.outputs.secret.object.is_some() {
            observed.keyring = self.get(&observed.policy.keyring_id()).await.map_err(Into::into);
        }
        (observed.server_now, observed.outages) = (context.client.server_now(), context.client.outages.recent());
    }

    async fn read_outputs(self, observed: &mut Observed) {
        let (policy, cache) = (&observed.policy, &self.context.cache);
        let mut list = OutputList::of(policy, cache.linked_to(&policy.id), |id| cache.get_or_outline(id));
        let left_over: HashSet<Id> = Unread::of(policy, cache).left_over.into_iter().collect();
        list.others.retain(|(id, _)| !left_over.contains(id));
        let read = async |(id, role): (Id, Role)| {
            let result = self.live_if(role.blocks_rotation() || role.is_own()).get(&id).await;
            Output::read(policy, id, role, result.map_err(Into::into))
        };
        let others: Vec<_> = list.others.into_iter().map(&read).collect();
        let others = stream::iter(others).buffered(READS_AT_ONCE - 1).collect::<Vec<_>>();
        (observed.outputs.secret, observed.outputs.others) =
            futures::join!(read((policy.secret_id(), Role::Secret)), others);
        observed.outputs.others.retain(|output| output.belongs_to(policy));
        observed.refused_placeholders = list.refused_placeholders;
    }

    async fn read_workloads(self, observed: &mut Observed) {
        let cache = &self.context.cache;
        // These may not read the output at all. One that cannot be read now stays linked, and is reported below.
        let unsure: HashSet<Id> = observed.outputs.iter().flat_map(|output| cache.outlined(&output.id)).collect();
        for id in unsure {
            if read::<Workload>(self.context, &id).await.is_err() {
                break;
            }
        }
        let (workloads, too_many) = limit_workloads(&observed.outputs, |output| cache.linked_to(output));
        observed.too_many_workloads = too_many;
        for (id, blocks_rotation) in workloads {
            let (workload, failure) = match self.live_if(blocks_rotation).get::<Workload>(&id).await {
                Ok(workload) => (workload, None),
                Err(error) => (cache.get_or_outline(&id), Some(error.into())),
            };
            if let Some(mut consumer) =
                workload.and_then(|it| Consumer::new(&observed.policy.id, id, it, blocks_rotation))
            {
                consumer.failure = failure;
                observed.consumers.push(consumer);
            }
        }
    }

    fn unwatched_namespaces(self, policy: &Policy) -> Vec<Finding> {
        let shared = policy.spec.share.iter().flat_map(Share::namespaces);
        let unwatched = shared.filter(|namespace| *namespace != "*" && !self.context.options.watches(namespace));
        let finding = |namespace| {
            Reason::NamespaceNotWatched.because(format!(
                "spec.share: placeholders in {namespace} cannot be seen; add it to the operator's watched namespaces"
            ))
        };
        unwatched.map(finding).collect()
    }
}
