//! Watches policies and ConfigMaps to keep the catalog up to date. While a watch is failing, the catalog goes on
//! serving what it last knew.

use std::{collections::BTreeSet, sync::Arc};

use futures::future::join_all;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Client, api::ApiResource, runtime::watcher::Event};
use tokio::sync::oneshot;

use super::{
    catalog::{Catalog, NamespacedName, Source},
    source::{PublicKeys, Publication, RawObject},
};
use crate::{
    api::{JwtSecretPolicy, names::label},
    process::{Config, MAX_PAUSE, Throttle, watch::Watch},
};

const WATCH_SECONDS: u32 = 30;

pub fn client(config: Config) -> Client {
    Throttle::logged(config.service(), |_| {}).client_with_timeout(MAX_PAUSE, Watch::read_timeout(WATCH_SECONDS))
}

/// Watches `namespaces`, or all if there are none, and marks the catalog as synced once every watch has listed.
pub async fn start(client: Client, namespaces: BTreeSet<String>, catalog: Arc<Catalog>) {
    let everywhere = namespaces.is_empty().then_some(None);
    // The selector leaves out placeholders, because they contain the keys of another namespace's policy.
    let own = format!("{},!{}", label::POLICY, label::FROM);
    let watches = namespaces.into_iter().map(Some).chain(everywhere).flat_map(|namespace| {
        let watch = |resource, selector| Watch {
            client: client.clone(),
            resource,
            namespace: namespace.clone(),
            selector,
            seconds: WATCH_SECONDS,
            on_failure: Box::new(|| ()),
        };
        [
            spawn_watch(catalog.clone(), watch(ApiResource::erase::<JwtSecretPolicy>(&()), None), Publication::of),
            spawn_watch(
                catalog.clone(),
                watch(ApiResource::erase::<ConfigMap>(&()), Some(own.clone())),
                PublicKeys::of,
            ),
        ]
    });
    join_all(watches).await;
    catalog.set_synced();
    tracing::info!("caches are filled");
}

/// Starts a watch that feeds the catalog. The receiver resolves once the watch has finished its first list.
fn spawn_watch<S: Source + 'static>(
    catalog: Arc<Catalog>,
    watch: Watch,
    reduce: fn(&RawObject) -> Option<S>,
) -> oneshot::Receiver<()> {
    let namespace = watch.namespace.clone();
    let is_here = move |name: &NamespacedName| namespace.as_ref().is_none_or(|namespace| *namespace == name.namespace);
    // During a relist, the objects that were already known stay served. One is removed only if the list ends without
    // it.
    let mut unseen = BTreeSet::new();
    watch.spawn(move |event: Event<RawObject>| match event {
        Event::Init => unseen = catalog.names::<S>().into_iter().filter(&is_here).collect(),
        Event::InitApply(object) | Event::Apply(object) => {
            unseen.remove(&object.name());
            catalog.set(&object.name(), reduce(&object));
        }
        Event::Delete(object) => catalog.set::<S>(&object.name(), None),
        Event::InitDone => std::mem::take(&mut unseen).iter().for_each(|name| catalog.set::<S>(name, None)),
    })
}
