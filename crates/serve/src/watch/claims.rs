//! Lets only the ConfigMaps that a policy names into the catalog. Anybody can label one, so the others cost their names.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use keywheel_plumbing::watch::Slim;

use crate::{
    catalog::{Catalog, NamespacedName},
    source::{PublicKeys, Publication, RawObject},
};

pub struct NamedConfigMaps {
    catalog: Arc<Catalog>,
    /// The ConfigMap that each served policy names.
    policies: BTreeMap<NamespacedName, NamespacedName>,
    config_maps: BTreeMap<NamespacedName, LabelledConfigMap>,
}

/// What is known of a labelled ConfigMap.
struct LabelledConfigMap {
    /// The policy that it is labelled for.
    policy: NamespacedName,
    version: u64,
    is_in_catalog: bool,
}

impl NamedConfigMaps {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog, policies: BTreeMap::new(), config_maps: BTreeMap::new() }
    }

    pub fn config_map_names(&self) -> BTreeSet<NamespacedName> {
        self.config_maps.keys().cloned().collect()
    }

    /// Records what a policy now asks for. Returns the ConfigMap that must be read, if it names one that was left out.
    pub fn set_policy(&mut self, policy: &NamespacedName, publication: Option<Publication>) -> Option<NamespacedName> {
        let named = publication.as_ref().map(|publication| beside(policy, &publication.config_map));
        self.catalog.set(policy, publication);
        let before = match &named {
            Some(named) => self.policies.insert(policy.clone(), named.clone()),
            None => self.policies.remove(policy),
        };
        if before == named {
            return None;
        }
        if let Some(before) = before
            && let Some(seen) = self.config_maps.get_mut(&before).filter(|seen| seen.policy == *policy)
        {
            seen.is_in_catalog = false;
            self.catalog.set::<PublicKeys>(&before, None);
        }
        named.filter(|named| self.is_missing(named))
    }

    /// Whether a policy names this ConfigMap, and the catalog lacks it.
    pub fn is_missing(&self, name: &NamespacedName) -> bool {
        self.config_maps
            .get(name)
            .is_some_and(|seen| !seen.is_in_catalog && self.policies.get(&seen.policy) == Some(name))
    }

    /// Takes a ConfigMap from a watch, unless a read has already brought a later version.
    pub fn update_config_map(&mut self, object: &RawObject) {
        if self.config_maps.get(&object.name()).is_none_or(|seen| seen.version <= version(object)) {
            self.set_config_map(object);
        }
    }

    pub fn set_config_map(&mut self, object: &RawObject) {
        let name = object.name();
        let policy = beside(&name, object.policy().unwrap_or_default());
        let is_in_catalog = self.policies.get(&policy) == Some(&name);
        self.catalog.set(&name, if is_in_catalog { PublicKeys::of(object) } else { None });
        self.config_maps.insert(name, LabelledConfigMap { policy, version: version(object), is_in_catalog });
    }

    pub fn remove_config_map(&mut self, name: &NamespacedName) {
        self.config_maps.remove(name);
        self.catalog.set::<PublicKeys>(name, None);
    }
}

/// The resource versions of one kind are integers that grow.
fn version(object: &RawObject) -> u64 {
    object.resource_version().parse().unwrap_or(0)
}

fn beside(other: &NamespacedName, name: &str) -> NamespacedName {
    NamespacedName { namespace: other.namespace.clone(), name: name.into() }
}
