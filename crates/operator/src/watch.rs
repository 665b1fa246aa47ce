//! The watches that keep the cache filled. Apart from policies, only labelled objects are watched.
//!
//! Argo Rollouts, and workloads that have the restart label only on their pod template, are not watched. The engine finds
//! them through their pods.

use std::sync::Arc;

use futures::future::join_all;
use keywheel_api::names::label;
use keywheel_engine::resource::{Id, Kind, Object, RawPolicy, Workload};
use keywheel_plumbing::watch::{Watch, read_timeout};
use kube::runtime::watcher::Event;
use tokio::sync::oneshot;

use super::{
    context::Context,
    kubernetes::{Cache, Cached, SeenIn},
    scheduling::Trigger,
};

/// How to queue a policy that has changed, and that the cache has yet to be given.
fn trigger_of(policy: &RawPolicy, cache: &Cache) -> Trigger {
    // A burst of new policies must not hold up a revocation or a deadline of an existing one.
    if !policy.has_keys() {
        return Trigger::NewPolicy;
    }
    let requests = policy.urgent_requests();
    let is_new = |old: RawPolicy| old.urgent_requests() != requests;
    let has_any = requests != RawPolicy::default().urgent_requests();
    if has_any && cache.get(&policy.metadata.id(Kind::Policy)).is_some_and(is_new) {
        Trigger::Urgent
    } else {
        Trigger::Change
    }
}

/// Starts every watch, and returns when each has listed its objects.
pub async fn start(context: &Arc<Context>) {
    tokio::spawn(track_outages(context.clone()));
    let options = &context.options;
    let all = options.watch_namespace.is_empty().then_some(None);
    let namespaces = || options.watch_namespace.iter().map(|name| Some(name.as_str())).chain(all);
    // Each list waits for the one before, because the cache keeps only what a policy claims, and the workloads that read that.
    let policies = |namespace| fill::<RawPolicy>(context, Kind::Policy, namespace, options.selector.as_deref());
    join_all(namespaces().map(policies)).await;
    let outputs = |namespace| {
        [Kind::Secret, Kind::ConfigMap].map(|kind| fill::<Object>(context, kind, namespace, Some(label::POLICY)))
    };
    join_all(namespaces().flat_map(outputs)).await;
    if !options.no_restarts {
        let (restartable, kinds) =
            (format!("{}=true", label::RESTART), [Kind::Deployment, Kind::StatefulSet, Kind::DaemonSet]);
        let workloads = |namespace| kinds.map(|kind| fill::<Workload>(context, kind, namespace, Some(&restartable)));
        join_all(namespaces().flat_map(workloads)).await;
    }
}

/// An outage changes the waits of every policy that was in the middle of one, so all are looked at when it ends.
async fn track_outages(context: Arc<Context>) {
    let requeue_all = || context.cache.policies().into_iter().for_each(|id| context.queue.push(id, Trigger::Change));
    context.client.outages.watch(&context.client, requeue_all).await;
}

fn fill<T: Cached>(
    context: &Arc<Context>,
    kind: Kind,
    namespace: Option<&str>,
    selector: Option<&str>,
) -> oneshot::Receiver<()> {
    let (context, namespace) = (context.clone(), namespace.map(str::to_owned));
    let outages = context.client.outages.clone();
    let watch = Watch {
        client: context.client.kube(read_timeout(context.options.watch_timeout)),
        resource: kind.resource(),
        namespace: namespace.clone(),
        selector: selector.map(str::to_owned),
        seconds: context.options.watch_timeout,
        version_of: |object: &T| &object.meta().resource_version,
        on_failure: Box::new(move || outages.report_failure()),
    };
    watch.spawn(move |event| {
        let Context { cache, queue, .. } = &*context;
        let put = |mut object: T, source| {
            object.trim();
            let id = object.meta().id(kind);
            let trigger = object.as_policy().map_or(Trigger::Change, |policy| trigger_of(policy, cache));
            for policy in cache.put(&id, &object, source) {
                match trigger {
                    Trigger::Change => queue.push_change(policy, &id, &object.meta().resource_version),
                    _ => queue.push(policy, trigger),
                }
            }
        };
        let recheck = |policies: Vec<Id>| policies.into_iter().for_each(|policy| queue.push(policy, Trigger::Recheck));
        match event {
            Event::Init => cache.start_list(kind, namespace.as_deref()),
            Event::InitApply(object) => put(object, SeenIn::List),
            Event::Apply(object) => put(object, SeenIn::Watch),
            Event::Delete(object) => recheck(cache.remove(&object.meta().id(kind), &object)),
            Event::InitDone => recheck(cache.finish_list(kind, namespace.as_deref())),
        }
    })
}
