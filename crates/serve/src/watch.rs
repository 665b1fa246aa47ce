//! Watches policies and ConfigMaps to keep the catalog up to date. While a watch is failing, the catalog goes on
//! serving what it last knew.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::future::join_all;
use k8s_openapi::api::core::v1::ConfigMap;
use keywheel_api::{JwtSecretPolicy, names::label};
use keywheel_plumbing::{
    Backoff, MAX_PAUSE, Throttle,
    watch::{Watch, cause, read_timeout},
};
use kube::{Client, api::ApiResource, runtime::watcher::Event};
use tokio::sync::oneshot;

use super::{
    catalog::{Catalog, Via},
    source::{NamespacedName, Publication, RawObject},
};

const RETRY: Backoff = Backoff { first: Duration::from_millis(200), max: Duration::from_secs(5) };
const WATCH_SECONDS: u32 = 30;

/// Watches `namespaces`, or all if there are none, and marks the catalog as synced once every watch has listed.
pub async fn start(throttle: Arc<Throttle>, namespaces: BTreeSet<String>, catalog: Arc<Catalog>) {
    let everywhere = namespaces.is_empty().then_some(None);
    let namespaces: Vec<_> = namespaces.into_iter().map(Some).chain(everywhere).collect();
    let feed = Feed { client: throttle.client_with_timeout(MAX_PAUSE, read_timeout(WATCH_SECONDS)), catalog };
    // The policies come first, because only the ConfigMaps that they name are kept.
    join_all(namespaces.iter().map(|namespace| feed.clone().watch_policies(namespace.clone()))).await;
    join_all(namespaces.iter().map(|namespace| feed.clone().watch_config_maps(namespace.clone()))).await;
    feed.catalog.set_synced();
    tracing::info!("caches are filled");
}

/// What the watches share. Each gives a receiver that resolves once it has finished its first list.
///
/// During a later list, the objects that were already known stay served. One is removed only if the list ends without it.
#[derive(Clone)]
struct Feed {
    client: Client,
    catalog: Arc<Catalog>,
}

impl Feed {
    fn watch_policies(self, namespace: Option<String>) -> oneshot::Receiver<()> {
        let mut unseen = BTreeSet::new();
        self.watch(ApiResource::erase::<JwtSecretPolicy>(&()), namespace.clone(), None).spawn(move |event| {
            let set = |policy: &NamespacedName, publication| {
                let missing = self.catalog.set_policy(policy, publication);
                missing.map(|name| tokio::spawn(self.clone().fetch(name)));
            };
            match event {
                Event::Init => unseen = within(&namespace, self.catalog.policies()),
                Event::InitApply(object) | Event::Apply(object) => {
                    unseen.remove(&object.name());
                    set(&object.name(), Publication::of(&object));
                }
                Event::Delete(object) => set(&object.name(), None),
                Event::InitDone => std::mem::take(&mut unseen).iter().for_each(|name| set(name, None)),
            }
        })
    }

    fn watch_config_maps(self, namespace: Option<String>) -> oneshot::Receiver<()> {
        let (watch, catalog, mut unseen) = (self.config_maps(namespace.clone()), self.catalog, BTreeSet::new());
        watch.spawn(move |event| match event {
            Event::Init => unseen = within(&namespace, catalog.config_maps()),
            Event::InitApply(object) => {
                unseen.remove(&object.name());
                catalog.set_config_map(&object, Via::List);
            }
            Event::Apply(object) => catalog.set_config_map(&object, Via::Watch),
            Event::Delete(object) => catalog.remove_config_map(&object.name()),
            Event::InitDone => std::mem::take(&mut unseen).iter().for_each(|name| catalog.remove_config_map(name)),
        })
    }

    /// Reads a ConfigMap that was seen before a policy named it. `serve` may only list, so this is a list of one.
    async fn fetch(self, name: NamespacedName) {
        let (config_maps, mut failures) = (self.config_maps(Some(name.namespace.clone())), 0u32);
        while self.catalog.is_missing(&name) {
            let take = |object| self.catalog.set_config_map(&object, Via::Read);
            let Err(error) = config_maps.list(Some(&name.name), take).await else { return };
            let (namespace, configmap, cause) = (&name.namespace, &name.name, cause(&error));
            tracing::warn!(namespace, configmap, cause, "cannot read it; retrying");
            tokio::time::sleep(RETRY.delay(failures)).await;
            failures = failures.saturating_add(1);
        }
    }

    fn config_maps(&self, namespace: Option<String>) -> Watch<RawObject> {
        // The selector leaves out placeholders, because they contain the keys of another namespace's policy.
        let own = format!("{},!{}", label::POLICY, label::FROM);
        self.watch(ApiResource::erase::<ConfigMap>(&()), namespace, Some(own))
    }

    fn watch(&self, resource: ApiResource, namespace: Option<String>, selector: Option<String>) -> Watch<RawObject> {
        let (client, version_of, on_failure) = (self.client.clone(), RawObject::resource_version, Box::new(|| ()));
        Watch { client, resource, namespace, selector, seconds: WATCH_SECONDS, version_of, on_failure }
    }
}

fn within(namespace: &Option<String>, mut names: BTreeSet<NamespacedName>) -> BTreeSet<NamespacedName> {
    names.retain(|name| namespace.as_ref().is_none_or(|namespace| *namespace == name.namespace));
    names
}
