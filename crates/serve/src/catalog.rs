//! The table of the paths that are served, each with its prebuilt reply. The watches update it, and requests read it.
//!
//! Anybody can label a ConfigMap, so one that no policy names costs only its name.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{
        Arc, PoisonError, RwLock,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
};

use jiff::Timestamp;
use keywheel_plumbing::Shared;
use keywheel_ring::{SigningTimes, UnixTime};

use super::{
    reply::{DISCOVERY, JWKS, PreparedReply},
    served::ServedKeys,
    source::{NamespacedName, PublicKeys, Publication, RawObject},
    tokens::Tokens,
    verifier::{VERIFY, Verifier},
};

const NEVER: i64 = i64::MAX;

/// What is served at one path.
pub enum Route {
    Document(PreparedReply),
    Verify(Verifier),
}

#[derive(Default)]
struct Sources {
    policies: BTreeMap<NamespacedName, Publication>,
    config_maps: BTreeMap<NamespacedName, LabelledConfigMap>,
    served: BTreeMap<NamespacedName, ServedKeys>,
    /// The counts of each policy that has the route `/verify`. They outlast a change of its keys.
    tokens: BTreeMap<NamespacedName, Arc<Tokens>>,
}

struct LabelledConfigMap {
    /// The policy that it is labelled for, in its own namespace.
    policy: NamespacedName,
    version: u64,
    /// Whether it has been read while its policy has named it. Only then are its keys kept.
    is_read: bool,
    keys: Option<Box<PublicKeys>>,
}

impl Sources {
    fn config_map_of(&self, policy: &NamespacedName) -> Option<NamespacedName> {
        Some(policy.beside(&self.policies.get(policy)?.config_map))
    }

    /// The keys in a policy's ConfigMap. The policy must name the ConfigMap, the ConfigMap must be labelled for that
    /// policy, and both must be in the same namespace.
    fn published(&self, policy: &NamespacedName) -> Option<&PublicKeys> {
        let config_map = self.config_maps.get(&self.config_map_of(policy)?);
        config_map.filter(|config_map| config_map.policy == *policy)?.keys.as_deref()
    }

    fn signing_times(&self, policy: &NamespacedName) -> Option<&SigningTimes> {
        self.published(policy)?.signing_times.as_ref()
    }

    fn is_missing(&self, name: &NamespacedName) -> bool {
        let is_named = |seen: &LabelledConfigMap| self.config_map_of(&seen.policy).as_ref() == Some(name);
        self.config_maps.get(name).is_some_and(|seen| !seen.is_read && is_named(seen))
    }

    fn choose_keys(&mut self, policy: &NamespacedName, now: UnixTime) {
        let (before, published) = (self.served.remove(policy), self.published(policy).map(|keys| &keys.jwks[..]));
        let Some(Publication { roster, .. }) = self.policies.get(policy) else { return };
        let chosen = ServedKeys::choose(roster, published, before.as_ref(), now);
        self.served.extend(chosen.map(|keys| (policy.clone(), keys)));
    }
}

/// How a ConfigMap has come. A watch and a read may overtake each other.
#[derive(Clone, Copy)]
pub enum Via {
    List,
    Watch,
    Read,
}

pub struct Catalog {
    sources: Shared<Sources>,
    /// It is keyed by the exact request path. Paths are not normalised, so no other spelling can reach a reply.
    routes: RwLock<HashMap<String, Arc<Route>>>,
    synced: AtomicBool,
    /// No reply is out of date before this Unix time.
    next_deadline: AtomicI64,
}

impl Catalog {
    pub fn new() -> Self {
        let (sources, routes, synced) = Default::default();
        Self { sources, routes, synced, next_deadline: AtomicI64::new(NEVER) }
    }

    /// Removes the keys whose deadline has come. Each request calls this first, since a timer could fire late.
    pub fn keep_deadlines(&self) {
        let is_due = |deadline| deadline != NEVER && UnixTime(deadline) <= Timestamp::now().into();
        if !is_due(self.next_deadline.load(Ordering::Acquire)) {
            return;
        }
        let mut sources = self.sources.lock();
        let deadline = |keys: &ServedKeys| keys.valid_until.map_or(NEVER, |until| until.0);
        let due = sources.served.iter().filter(|(_, keys)| is_due(deadline(keys)));
        for policy in due.map(|(policy, _)| policy.clone()).collect::<Vec<_>>() {
            self.rebuild(&mut sources, &policy);
        }
        self.next_deadline.store(sources.served.values().map(deadline).min().unwrap_or(NEVER), Ordering::Release);
    }

    pub fn route(&self, path: &str) -> Option<Arc<Route>> {
        self.routes.read().unwrap_or_else(PoisonError::into_inner).get(path).cloned()
    }

    pub fn token_counts(&self) -> Vec<(NamespacedName, [(&'static str, u64); 4])> {
        let (sources, now) = (self.sources.lock(), Timestamp::now());
        let counts = |(policy, tokens): (&NamespacedName, &Arc<Tokens>)| {
            tokens.settle(sources.signing_times(policy), now.into());
            (policy.clone(), tokens.counts())
        };
        sources.tokens.iter().map(counts).collect()
    }

    /// Whether every watch has finished its first list. This stays true if the API server later goes down.
    pub fn is_synced(&self) -> bool {
        self.synced.load(Ordering::Acquire)
    }

    pub fn set_synced(&self) {
        self.synced.store(true, Ordering::Release);
    }

    pub fn policies(&self) -> BTreeSet<NamespacedName> {
        self.sources.lock().policies.keys().cloned().collect()
    }

    pub fn config_maps(&self) -> BTreeSet<NamespacedName> {
        self.sources.lock().config_maps.keys().cloned().collect()
    }

    /// Whether a policy names this ConfigMap, which was left out when it was seen.
    pub fn is_missing(&self, name: &NamespacedName) -> bool {
        self.sources.lock().is_missing(name)
    }

    /// Records what a policy now asks for. Returns the ConfigMap that must be read, if it names one that was left out.
    pub fn set_policy(&self, policy: &NamespacedName, publication: Option<Publication>) -> Option<NamespacedName> {
        let mut sources = self.sources.lock();
        if sources.policies.get(policy) == publication.as_ref() {
            return None;
        }
        let before = sources.config_map_of(policy);
        match publication {
            Some(publication) => sources.policies.insert(policy.clone(), publication),
            None => sources.policies.remove(policy),
        };
        self.rebuild(&mut sources, policy);
        let named = sources.config_map_of(policy);
        if named == before {
            return None;
        }
        let dropped = before.and_then(|before| sources.config_maps.get_mut(&before));
        if let Some(dropped) = dropped.filter(|dropped| dropped.policy == *policy) {
            (dropped.is_read, dropped.keys) = (false, None);
        }
        named.filter(|named| sources.is_missing(named))
    }

    pub fn set_config_map(&self, object: &RawObject, via: Via) {
        // The resource versions of one kind are integers that grow.
        let (name, version) = (object.name(), object.resource_version().parse().unwrap_or(0));
        let mut sources = self.sources.lock();
        let is_news = match via {
            Via::List => true,
            Via::Watch => sources.config_maps.get(&name).is_none_or(|seen| seen.version <= version),
            Via::Read => sources.is_missing(&name),
        };
        if is_news {
            let policy = name.beside(object.policy().unwrap_or_default());
            let is_read = sources.config_map_of(&policy).as_ref() == Some(&name);
            let keys = if is_read { PublicKeys::of(object).map(Box::new) } else { None };
            self.replace_config_map(&mut sources, &name, Some(LabelledConfigMap { policy, version, is_read, keys }));
        }
    }

    pub fn remove_config_map(&self, name: &NamespacedName) {
        self.replace_config_map(&mut self.sources.lock(), name, None);
    }

    fn replace_config_map(&self, sources: &mut Sources, name: &NamespacedName, new: Option<LabelledConfigMap>) {
        let old = sources.config_maps.remove(name);
        let with_keys = old.iter().chain(&new).filter(|config_map| config_map.keys.is_some());
        let affected: BTreeSet<_> = with_keys.map(|config_map| config_map.policy.clone()).collect();
        sources.config_maps.extend(new.map(|new| (name.clone(), new)));
        for policy in &affected {
            self.rebuild(sources, policy);
        }
    }

    fn rebuild(&self, sources: &mut Sources, policy: &NamespacedName) {
        let now = Timestamp::now().into();
        sources.choose_keys(policy, now);
        let (publication, keys) = (sources.policies.get(policy), sources.served.get(policy));
        if let Some(until) = keys.and_then(|keys| keys.valid_until) {
            self.next_deadline.fetch_min(until.0, Ordering::Release);
        }
        let (joined, times) = (publication.zip(keys), sources.signing_times(policy));
        let jwks = joined.map(|(publication, keys)| Route::Document(PreparedReply::jwks(publication, keys)));
        let discovery = joined.map(|(publication, keys)| Route::Document(PreparedReply::discovery(publication, keys)));
        let tokens = sources.tokens.get(policy).cloned().unwrap_or_default();
        let verifier = joined.and_then(|(publication, keys)| Verifier::of(publication, keys, times, tokens.clone()));
        if verifier.is_some() {
            tokens.settle(times, now);
            sources.tokens.insert(policy.clone(), tokens);
        } else if publication.is_none_or(|publication| publication.audiences.is_empty()) {
            sources.tokens.remove(policy);
        }
        tracing::debug!(namespace = policy.namespace, policy = policy.name, served = jwks.is_some(), "updated");

        let mut routes = self.routes.write().unwrap_or_else(PoisonError::into_inner);
        for (ending, route) in [(JWKS, jwks), (DISCOVERY, discovery), (VERIFY, verifier.map(Route::Verify))] {
            let path = format!("/{}/{}{ending}", policy.namespace, policy.name);
            match route {
                Some(route) => routes.insert(path, Arc::new(route)),
                None => routes.remove(&path),
            };
        }
    }
}
