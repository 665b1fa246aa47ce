//! Which paths are served, and with what.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{
        Mutex, PoisonError, RwLock,
        atomic::{AtomicBool, Ordering},
    },
};

use axum::response::Response;
use http::HeaderMap;

use super::{
    reply::{DISCOVERY, JWKS, Reply},
    source::{PublicKeys, Publication},
};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct NamespacedName {
    pub namespace: String,
    pub name: String,
}

impl NamespacedName {
    fn in_same_namespace(&self, name: &str) -> Self {
        Self { namespace: self.namespace.clone(), name: name.into() }
    }
}

#[derive(Default)]
pub struct Sources {
    policies: BTreeMap<NamespacedName, Publication>,
    config_maps: BTreeMap<NamespacedName, PublicKeys>,
}

impl Sources {
    /// The policy must name the ConfigMap and the ConfigMap the policy, both in the namespace of the path.
    fn join(&self, policy: &NamespacedName) -> Option<(&Publication, &PublicKeys)> {
        let publication = self.policies.get(policy)?;
        let keys = self.config_maps.get(&policy.in_same_namespace(&publication.config_map))?;
        (keys.policy == policy.name).then_some((publication, keys))
    }
}

/// One half of what a reply is made from.
pub trait Source: PartialEq + Sized {
    fn map_in(sources: &mut Sources) -> &mut BTreeMap<NamespacedName, Self>;
    /// The policy whose replies it bears on, given its own name.
    fn policy(&self, name: &NamespacedName) -> NamespacedName;
}

impl Source for Publication {
    fn map_in(sources: &mut Sources) -> &mut BTreeMap<NamespacedName, Self> {
        &mut sources.policies
    }

    fn policy(&self, name: &NamespacedName) -> NamespacedName {
        name.clone()
    }
}

impl Source for PublicKeys {
    fn map_in(sources: &mut Sources) -> &mut BTreeMap<NamespacedName, Self> {
        &mut sources.config_maps
    }

    fn policy(&self, name: &NamespacedName) -> NamespacedName {
        name.in_same_namespace(&self.policy)
    }
}

#[derive(Default)]
pub struct Catalog {
    sources: Mutex<Sources>,
    /// By the path exactly as it must be requested, so no other spelling can reach a reply.
    replies: RwLock<HashMap<String, Reply>>,
    synced: AtomicBool,
}

impl Catalog {
    pub fn answer(&self, path: &str, request: &HeaderMap) -> Option<Response> {
        Some(self.replies.read().unwrap_or_else(PoisonError::into_inner).get(path)?.answer(request))
    }

    /// Whether every watch has listed its objects once. It stays so while the API server is down.
    pub fn is_synced(&self) -> bool {
        self.synced.load(Ordering::Acquire)
    }

    pub fn set_synced(&self) {
        self.synced.store(true, Ordering::Release);
    }

    /// Records what an object now contributes, if anything.
    pub fn set<S: Source>(&self, name: &NamespacedName, source: Option<S>) {
        let mut sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        let map = S::map_in(&mut sources);
        if map.get(name) == source.as_ref() {
            return;
        }
        let affected: BTreeSet<_> = map.get(name).into_iter().chain(&source).map(|it| it.policy(name)).collect();
        match source {
            Some(source) => map.insert(name.clone(), source),
            None => map.remove(name),
        };
        affected.iter().for_each(|policy| self.rebuild(&sources, policy));
    }

    /// The objects of one kind that contribute something.
    pub fn names<S: Source>(&self) -> Vec<NamespacedName> {
        S::map_in(&mut self.sources.lock().unwrap_or_else(PoisonError::into_inner)).keys().cloned().collect()
    }

    fn rebuild(&self, sources: &Sources, policy: &NamespacedName) {
        let joined = sources.join(policy);
        let jwks = joined.map(|(publication, keys)| Reply::jwks(publication, keys));
        let discovery = joined.map(|(publication, keys)| Reply::discovery(publication, keys));
        tracing::debug!(namespace = policy.namespace, policy = policy.name, served = jwks.is_some(), "updated");

        let mut replies = self.replies.write().unwrap_or_else(PoisonError::into_inner);
        for (document, reply) in [(JWKS, jwks), (DISCOVERY, discovery)] {
            let path = format!("/{}/{}{document}", policy.namespace, policy.name);
            match reply {
                Some(reply) => replies.insert(path, reply),
                None => replies.remove(&path),
            };
        }
    }
}
