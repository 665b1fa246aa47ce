//! The last known state of every watched object.
//!
//! kube's reflector is not used, for two reasons. Objects are kept here compressed, which is a fraction of their
//! decoded size. And the replies to the operator's own writes go in at once, so their echo on the watch causes no work.

use std::collections::{BTreeSet, HashMap};

use serde::{Serialize, de::DeserializeOwned};

use super::packed::Packed;
use crate::{
    operator::shared::Shared,
    resource::{Id, Kind, Meta, Object, RawPolicy, Workload},
};

pub trait Cached: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn meta(&self) -> &Meta;

    /// The objects that a change of this one matters to: an output's policy, or the outputs that a workload reads.
    fn links(&self) -> Vec<Id>;

    fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("an object has only strings for map keys")
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok()
    }
}

impl Cached for RawPolicy {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn links(&self) -> Vec<Id> {
        Vec::new()
    }
}

impl Cached for Object {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn links(&self) -> Vec<Id> {
        self.metadata.policy().into_iter().collect()
    }

    /// A line of JSON, and then a Secret's entries as plain bytes. In base64 they would hardly compress.
    fn to_bytes(&self) -> Vec<u8> {
        let mut rest = self.clone();
        let entries = if self.secret_type.is_some() { self.entries() } else { Default::default() };
        entries.keys().for_each(|name| rest.remove_entry(name));
        let lengths: Vec<_> = entries.iter().map(|(name, bytes)| (name, bytes.expose().len())).collect();
        let line = serde_json::to_vec(&(rest, lengths)).expect("an object has only strings for map keys");
        let parts: Vec<&[u8]> = [&line[..], b"\n"].into_iter().chain(entries.values().map(|it| it.expose())).collect();
        parts.concat()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (line, mut entries) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')? + 1);
        let (mut object, lengths): (Self, Vec<(String, usize)>) = serde_json::from_slice(line).ok()?;
        for (name, length) in lengths {
            object.set_entry(&name, &entries.split_off(..length)?.into());
        }
        Some(object)
    }
}

impl Cached for Workload {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn links(&self) -> Vec<Id> {
        self.sources()
    }
}

#[derive(Default)]
pub struct Cache(Shared<Items>);

#[derive(Default)]
struct Items {
    items: HashMap<Id, Item>,
    /// Each link, as its target and then its source. The source is always there: it is an `Option` only so that a range
    /// can start before every source.
    linked: BTreeSet<(Id, Option<Id>)>,
}

struct Item {
    /// The resource versions of one kind are integers that grow. A version that is not an integer is stored as 0, and
    /// such an object always counts as changed.
    version: u64,
    /// The number of the last list that showed it. An object that a finished list did not show is dropped.
    listing: u32,
    links: Box<[Id]>,
    object: Packed,
}

/// Where an object was seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The list with this number. A list replaces even a higher version, since etcd may have been restored from a backup.
    List(u32),
    Watch,
    /// The reply to a read or a write.
    Reply,
}

impl Cache {
    pub fn get<T: Cached>(&self, id: &Id) -> Option<T> {
        self.0.lock().items.get(id)?.object.unpack()
    }

    pub fn contains(&self, id: &Id) -> bool {
        self.0.lock().items.contains_key(id)
    }

    pub fn policies(&self) -> Vec<Id> {
        self.0.lock().items.keys().filter(|id| id.kind == Kind::Policy).cloned().collect()
    }

    /// The objects that link to `id`.
    pub fn linked_to(&self, id: &Id) -> Vec<Id> {
        let items = self.0.lock();
        let links = items.linked.range((id.clone(), None)..).take_while(|(target, _)| target == id);
        links.filter_map(|(_, source)| source.clone()).collect()
    }

    /// Stores `object` unless the cache has that version or a later one. Returns the policies that the change matters to.
    pub fn put<T: Cached>(&self, id: &Id, object: &T, source: Source) -> Vec<Id> {
        let version = object.meta().resource_version.parse().unwrap_or(0);
        let mut items = self.0.lock();
        let listing = match (source, items.items.get_mut(id)) {
            (Source::List(listing), Some(old)) if old.version == version && version != 0 => {
                old.listing = listing;
                return Vec::new();
            }
            (Source::List(listing), _) => listing,
            (_, Some(old)) if old.version >= version && version != 0 => return Vec::new(),
            (_, Some(old)) => old.listing,
            // Only the watch knows whether a policy or a workload matches its selector.
            (Source::Reply, None) if !matches!(id.kind, Kind::Secret | Kind::ConfigMap) => return Vec::new(),
            (_, None) => 0,
        };
        let links = object.links();
        let mut policies = items.remove(id);
        if links.is_empty() && matches!(id.kind, Kind::Secret | Kind::ConfigMap) {
            return policies;
        }
        items.linked.extend(links.iter().map(|target| (target.clone(), Some(id.clone()))));
        items.items.insert(id.clone(), Item { version, listing, links: links.into(), object: Packed::new(object) });
        policies.extend(items.policies_of(id));
        policies
    }

    /// Drops `id`, and returns the policies that it mattered to.
    pub fn remove(&self, id: &Id) -> Vec<Id> {
        self.0.lock().remove(id)
    }

    /// Drops what a finished list did not show, and returns the policies that those mattered to.
    pub fn remove_unlisted(&self, kind: Kind, namespace: Option<&str>, listing: u32) -> Vec<Id> {
        let mut items = self.0.lock();
        let covered = |id: &Id| id.kind == kind && namespace.is_none_or(|namespace| id.namespace() == namespace);
        let gone = items.items.iter().filter(|(id, item)| covered(id) && item.listing != listing);
        let gone: Vec<Id> = gone.map(|(id, _)| id.clone()).collect();
        gone.iter().flat_map(|id| items.remove(id)).collect()
    }
}

impl Items {
    fn policies_of(&self, id: &Id) -> Vec<Id> {
        match self.items.get(id) {
            _ if id.kind == Kind::Policy => vec![id.clone()],
            Some(item) => item.links.iter().flat_map(|target| self.policies_of(target)).collect(),
            None => Vec::new(),
        }
    }

    fn remove(&mut self, id: &Id) -> Vec<Id> {
        let policies = self.policies_of(id);
        for target in self.items.remove(id).into_iter().flat_map(|item| item.links) {
            self.linked.remove(&(target, Some(id.clone())));
        }
        policies
    }
}
