//! The table of the paths that are served, each with its prebuilt reply. The watches update it, and requests read it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{
        Arc, Mutex, PoisonError, RwLock,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
};

use axum::response::Response;
use http::HeaderMap;
use jiff::Timestamp;
use keywheel_ring::{SigningTimes, UnixTime};

use super::{
    reply::{DISCOVERY, JWKS, PreparedReply},
    served::ServedKeys,
    source::{PublicKeys, Publication},
    tokens::Tokens,
    verifier::{VERIFY, Verifier},
};

const NEVER: i64 = i64::MAX;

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
pub struct ReplyInputs {
    policies: BTreeMap<NamespacedName, Publication>,
    config_maps: BTreeMap<NamespacedName, PublicKeys>,
    served: BTreeMap<NamespacedName, ServedKeys>,
    /// The counts of each policy that has the route `/verify`. They outlast a change of its keys.
    tokens: BTreeMap<NamespacedName, Arc<Tokens>>,
}

impl ReplyInputs {
    /// The keys in a policy's ConfigMap. The policy must name the ConfigMap, the ConfigMap must be labelled for that
    /// policy, and both must be in the same namespace.
    fn published(&self, policy: &NamespacedName) -> Option<&PublicKeys> {
        let config_map = policy.in_same_namespace(&self.policies.get(policy)?.config_map);
        self.config_maps.get(&config_map).filter(|keys| keys.policy == policy.name)
    }

    fn signing_times(&self, policy: &NamespacedName) -> Option<&SigningTimes> {
        self.published(policy)?.signing_times.as_ref()
    }

    fn join(&self, policy: &NamespacedName) -> Option<(&Publication, &ServedKeys)> {
        self.policies.get(policy).zip(self.served.get(policy))
    }

    fn choose_keys(&mut self, policy: &NamespacedName, now: UnixTime) {
        let (before, published) = (self.served.remove(policy), self.published(policy).map(|keys| &keys.jwks[..]));
        let Some(Publication { roster, .. }) = self.policies.get(policy) else { return };
        let chosen = ServedKeys::choose(roster, published, before.as_ref(), now);
        self.served.extend(chosen.map(|keys| (policy.clone(), keys)));
    }
}

/// One of the two inputs of a reply: a policy's [`Publication`], or a ConfigMap's [`PublicKeys`].
pub trait ReplyInput: PartialEq + Sized {
    fn map_in(sources: &mut ReplyInputs) -> &mut BTreeMap<NamespacedName, Self>;
    /// The policy whose replies depend on this source. `name` is the name of the object that the source came from.
    fn policy(&self, name: &NamespacedName) -> NamespacedName;
}

impl ReplyInput for Publication {
    fn map_in(sources: &mut ReplyInputs) -> &mut BTreeMap<NamespacedName, Self> {
        &mut sources.policies
    }

    fn policy(&self, name: &NamespacedName) -> NamespacedName {
        name.clone()
    }
}

impl ReplyInput for PublicKeys {
    fn map_in(sources: &mut ReplyInputs) -> &mut BTreeMap<NamespacedName, Self> {
        &mut sources.config_maps
    }

    fn policy(&self, name: &NamespacedName) -> NamespacedName {
        name.in_same_namespace(&self.policy)
    }
}

pub struct Catalog {
    sources: Mutex<ReplyInputs>,
    /// The replies, keyed by the exact request path. Paths are not normalised, so no other spelling can reach a reply.
    replies: RwLock<HashMap<String, PreparedReply>>,
    verifiers: RwLock<HashMap<String, Arc<Verifier>>>,
    synced: AtomicBool,
    /// No reply is out of date before this Unix time.
    next_deadline: AtomicI64,
}

impl Catalog {
    pub fn new() -> Self {
        Self {
            sources: Mutex::default(),
            replies: RwLock::default(),
            verifiers: RwLock::default(),
            synced: AtomicBool::default(),
            next_deadline: AtomicI64::new(NEVER),
        }
    }

    /// Removes the keys whose deadline has come. Each request calls this first, since a timer could fire late.
    pub fn keep_deadlines(&self) {
        let is_due = |deadline| deadline != NEVER && UnixTime(deadline) <= Timestamp::now().into();
        if !is_due(self.next_deadline.load(Ordering::Acquire)) {
            return;
        }
        let mut sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        let deadline = |keys: &ServedKeys| keys.valid_until.map_or(NEVER, |until| until.0);
        let due = sources.served.iter().filter(|(_, keys)| is_due(deadline(keys)));
        for policy in due.map(|(policy, _)| policy.clone()).collect::<Vec<_>>() {
            self.rebuild(&mut sources, &policy);
        }
        self.next_deadline.store(sources.served.values().map(deadline).min().unwrap_or(NEVER), Ordering::Release);
    }

    pub fn answer(&self, path: &str, request: &HeaderMap) -> Option<Response> {
        Some(self.replies.read().unwrap_or_else(PoisonError::into_inner).get(path)?.answer(request))
    }

    pub fn verifier(&self, path: &str) -> Option<Arc<Verifier>> {
        self.verifiers.read().unwrap_or_else(PoisonError::into_inner).get(path).cloned()
    }

    pub fn token_counts(&self) -> Vec<(NamespacedName, [(&'static str, u64); 4])> {
        let (sources, now) = (self.sources.lock().unwrap_or_else(PoisonError::into_inner), Timestamp::now());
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

    /// Records what an object now contributes, if anything.
    pub fn set<S: ReplyInput>(&self, name: &NamespacedName, source: Option<S>) {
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
        for policy in &affected {
            self.rebuild(&mut sources, policy);
        }
    }

    /// The names of the objects that currently provide a source of type `S`.
    pub fn names<S: ReplyInput>(&self) -> Vec<NamespacedName> {
        S::map_in(&mut self.sources.lock().unwrap_or_else(PoisonError::into_inner)).keys().cloned().collect()
    }

    fn rebuild(&self, sources: &mut ReplyInputs, policy: &NamespacedName) {
        sources.choose_keys(policy, Timestamp::now().into());
        if let Some(until) = sources.served.get(policy).and_then(|keys| keys.valid_until) {
            self.next_deadline.fetch_min(until.0, Ordering::Release);
        }
        self.rebuild_replies(sources, policy);
        self.rebuild_verifier(sources, policy);
    }

    fn rebuild_verifier(&self, sources: &mut ReplyInputs, policy: &NamespacedName) {
        let path = format!("/{}/{}{VERIFY}", policy.namespace, policy.name);
        let tokens = || sources.tokens.get(policy).cloned().unwrap_or_default();
        let (joined, times) = (sources.join(policy), sources.signing_times(policy));
        let verifier = joined.and_then(|(publication, keys)| Verifier::of(publication, keys, times, tokens));
        if let Some(Verifier { tokens, times, .. }) = &verifier {
            tokens.settle(times.as_ref(), Timestamp::now().into());
            sources.tokens.insert(policy.clone(), tokens.clone());
        } else if sources.policies.get(policy).is_none_or(|publication| publication.audiences.is_empty()) {
            sources.tokens.remove(policy);
        }
        let mut verifiers = self.verifiers.write().unwrap_or_else(PoisonError::into_inner);
        match verifier {
            Some(verifier) => verifiers.insert(path, Arc::new(verifier)),
            None => verifiers.remove(&path),
        };
    }

    fn rebuild_replies(&self, sources: &ReplyInputs, policy: &NamespacedName) {
        let joined = sources.join(policy);
        let jwks = joined.map(|(publication, keys)| PreparedReply::jwks(publication, keys));
        let discovery = joined.map(|(publication, keys)| PreparedReply::discovery(publication, keys));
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
