//! Watches policies and ConfigMaps to keep the catalog up to date. While a watch is failing, the catalog goes on
//! serving what it last knew.

mod claims;

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures::future::join_all;
use k8s_openapi::api::core::v1::ConfigMap;
use keywheel_api::{JwtSecretPolicy, names::label};
use keywheel_plumbing::{
    Backoff, Config, MAX_PAUSE, Throttle,
    watch::{Watch, cause},
};
use kube::{Client, api::ApiResource, runtime::watcher::Event};
use tokio::sync::oneshot;

use self::claims::NamedConfigMaps;
use super::{
    catalog::{Catalog, NamespacedName},
    source::{Publication, RawObject},
};

const RETRY: Backoff = Backoff { first: Duration::from_millis(200), max: Duration::from_secs(5) };
const WATCH_SECONDS: u32 = 30;

pub fn client(config: Config) -> Client {
    Throttle::logged(config.service(), |_| {}).client_with_timeout(MAX_PAUSE, Watch::read_timeout(WATCH_SECONDS))
}

/// Watches `namespaces`, or all if there are none, and marks the catalog as synced once every watch has listed.
pub async fn start(client: Client, namespaces: BTreeSet<String>, catalog: Arc<Catalog>) {
    let everywhere = namespaces.is_empty().then_some(None);
    let namespaces: Vec<_> = namespaces.into_iter().map(Some).chain(everywhere).collect();
    let feed =
        Arc::new(Feed { client, catalog: catalog.clone(), claims: Mutex::new(NamedConfigMaps::new(catalog.clone())) });
    // The policies come first, because only the ConfigMaps that they name are kept.
    join_all(namespaces.iter().map(|namespace| feed.clone().watch_policies(namespace.clone()))).await;
    join_all(namespaces.iter().map(|namespace| feed.clone().watch_config_maps(namespace.clone()))).await;
    catalog.set_synced();
    tracing::info!("caches are filled");
}

/// What the watches share. Each gives a receiver that resolves once it has finished its first list.
///
/// During a later list, the objects that were already known stay served. One is removed only if the list ends without it.
struct Feed {
    client: Client,
    catalog: Arc<Catalog>,
    claims: Mutex<NamedConfigMaps>,
}

impl Feed {
    fn watch_policies(self: Arc<Self>, namespace: Option<String>) -> oneshot::Receiver<()> {
        let watch = self.watch(ApiResource::erase::<JwtSecretPolicy>(&()), namespace.clone(), None);
        let mut unseen = BTreeSet::new();
        watch.spawn(move |event: Event<RawObject>| {
            let set = |policy: &NamespacedName, publication| {
                let missing = self.claims().set_policy(policy, publication);
                missing.map(|name| tokio::spawn(self.clone().fetch(name)));
            };
            match event {
                Event::Init => unseen = within(&namespace, self.catalog.names::<Publication>().into_iter().collect()),
                Event::InitApply(object) | Event::Apply(object) => {
                    unseen.remove(&object.name());
                    set(&object.name(), Publication::of(&object));
                }
                Event::Delete(object) => set(&object.name(), None),
                Event::InitDone => std::mem::take(&mut unseen).iter().for_each(|name| set(name, None)),
            }
        })
    }

    fn watch_config_maps(self: Arc<Self>, namespace: Option<String>) -> oneshot::Receiver<()> {
        let mut unseen = BTreeSet::new();
        self.config_maps(namespace.clone()).spawn(move |event: Event<RawObject>| {
            let mut claims = self.claims();
            match event {
                Event::Init => unseen = within(&namespace, claims.config_map_names()),
                Event::InitApply(object) => {
                    unseen.remove(&object.name());
                    claims.set_config_map(&object);
                }
                Event::Apply(object) => claims.update_config_map(&object),
                Event::Delete(object) => claims.remove_config_map(&object.name()),
                Event::InitDone => std::mem::take(&mut unseen).iter().for_each(|name| claims.remove_config_map(name)),
            }
        })
    }

    /// Reads a ConfigMap that was seen before a policy named it. `serve` may only list, so this is a list of one.
    async fn fetch(self: Arc<Self>, name: NamespacedName) {
        let (config_maps, mut failures) = (self.config_maps(Some(name.namespace.clone())), 0u32);
        while self.claims().is_missing(&name) {
            let take = |object: RawObject| {
                let mut claims = self.claims();
                // Otherwise the watch has brought it, or its deletion, meanwhile.
                if claims.is_missing(&name) {
                    claims.set_config_map(&object);
                }
            };
            let Err(error) = config_maps.list(Some(&name.name), take).await else { return };
            let (namespace, configmap, cause) = (&name.namespace, &name.name, cause(&error));
            tracing::warn!(namespace, configmap, cause, "cannot read it; retrying");
            tokio::time::sleep(RETRY.delay(failures)).await;
            failures = failures.saturating_add(1);
        }
    }

    fn config_maps(&self, namespace: Option<String>) -> Watch {
        // The selector leaves out placeholders, because they contain the keys of another namespace's policy.
        let own = format!("{},!{}", label::POLICY, label::FROM);
        self.watch(ApiResource::erase::<ConfigMap>(&()), namespace, Some(own))
    }

    fn watch(&self, resource: ApiResource, namespace: Option<String>, selector: Option<String>) -> Watch {
        let (client, on_failure) = (self.client.clone(), Box::new(|| ()));
        Watch { client, resource, namespace, selector, seconds: WATCH_SECONDS, on_failure }
    }

    fn claims(&self) -> MutexGuard<'_, NamedConfigMaps> {
        self.claims.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn within(namespace: &Option<String>, mut names: BTreeSet<NamespacedName>) -> BTreeSet<NamespacedName> {
    names.retain(|name| namespace.as_ref().is_none_or(|namespace| *namespace == name.namespace));
    names
}
