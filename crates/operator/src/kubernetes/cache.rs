//! The last known state of every watched object.
//!
//! kube's reflector is not used, for two reasons. Objects are kept here as bytes, which is a fraction of their
//! decoded size. And the replies to the operator's own writes go in at once, so their echo on the watch causes no work.
//!
//! An object that no policy claims is kept only as an outline. [`Cache::get`] never gives one, so none can be written back.

use std::collections::{BTreeSet, HashMap};

use keywheel_engine::resource::{Id, Kind};
use keywheel_plumbing::Shared;

use super::{Cached, other_shards::OtherShards, packed::Packed};

mod claims;
#[cfg(test)]
mod tests;

pub struct Cache(Shared<Items>);

#[derive(Default)]
struct Items {
    /// The items are boxed because up to half of the table is empty.
    items: HashMap<Id, Box<Item>>,
    /// Each link, as its target and then its source. The source is always there: it is an `Option` only so that a range
    /// can start before every source.
    linked: BTreeSet<(Id, Option<Id>)>,
    outlined_workloads: BTreeSet<Id>,
    /// It is absent unless the operator is a shard.
    other_shards: Option<OtherShards>,
}

struct Item {
    /// The resource versions of one kind are integers that grow. A version that is not an integer is stored as 0, and
    /// such an object always counts as changed.
    version: u64,
    /// Whether a list that covers it is under way, and has yet to show it. It is dropped if that list ends so.
    is_unlisted: bool,
    /// The low bits of its generation, which show whether a policy's spec has changed.
    generation: u32,
    links: Box<[Id]>,
    object: Packed,
    /// If `object` is only an outline, the bytes that the whole has.
    whole_size: Option<usize>,
}

impl Item {
    fn is_whole(&self) -> bool {
        self.whole_size.is_none()
    }
}

/// Where an object was seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SeenIn {
    /// A list replaces even a higher version, since etcd may have been restored from a backup.
    List,
    Watch,
    /// The reply to a read or a write.
    Reply,
}

impl Cache {
    /// A shard is an operator that sees only some of the policies in its namespaces.
    pub fn new(is_shard: bool) -> Self {
        Self(Shared::new(Items { other_shards: is_shard.then(OtherShards::default), ..Items::default() }))
    }

    pub fn get<T: Cached>(&self, id: &Id) -> Option<T> {
        self.0.lock().items.get(id).filter(|item| item.is_whole())?.object.unpack()
    }

    /// For telling what an object is to its policy.
    pub fn get_or_outline<T: Cached>(&self, id: &Id) -> Option<T> {
        self.0.lock().items.get(id)?.object.unpack()
    }

    /// How many bytes an object has, if the cache has only its outline.
    pub fn size_of_outlined(&self, id: &Id) -> Option<usize> {
        self.0.lock().items.get(id)?.whole_size
    }

    /// The objects that link to `id`, and of which the cache has only outlines.
    pub fn outlined(&self, id: &Id) -> Vec<Id> {
        let items = self.0.lock();
        let mut linked = items.linked_to(id);
        linked.retain(|source| items.items.get(source).is_some_and(|item| !item.is_whole()));
        linked
    }

    pub fn contains(&self, id: &Id) -> bool {
        self.0.lock().items.contains_key(id)
    }

    pub fn policies(&self) -> Vec<Id> {
        self.0.lock().items.keys().filter(|id| id.kind == Kind::Policy).cloned().collect()
    }

    /// The objects that link to `id`.
    pub fn linked_to(&self, id: &Id) -> Vec<Id> {
        self.0.lock().linked_to(id)
    }

    /// The objects of `policy` that were not kept, because they were seen while it was not this shard's.
    pub fn left_out(&self, policy: &Id) -> Vec<Id> {
        self.0.lock().other_shards.iter().flat_map(|others| others.of(policy)).collect()
    }

    /// Takes `id` off the list of [`Self::left_out`], because it has been read or deleted.
    pub fn forget_left_out(&self, policy: &Id, id: &Id) {
        self.0.lock().other_shards.iter_mut().for_each(|others| others.remove(policy, id));
    }

    /// Stores `object` unless the cache has that version or a later one. Returns the policies that the change matters to.
    pub fn put<T: Cached>(&self, id: &Id, object: &T, source: SeenIn) -> Vec<Id> {
        let version = object.meta().resource_version.parse().unwrap_or(0);
        let mut items = self.0.lock();
        match items.items.get_mut(id) {
            Some(old) if old.version == version && version != 0 => {
                old.is_unlisted &= source != SeenIn::List;
                if old.is_whole() {
                    return Vec::new();
                }
                // A policy may have claimed it since.
                let policies = items.store(id, object, version);
                let is_news = source != SeenIn::Reply && items.items.get(id).is_some_and(|new| new.is_whole());
                return if is_news { policies } else { Vec::new() };
            }
            Some(old) if source == SeenIn::List => old.is_unlisted = false,
            Some(old) if old.version > version && version != 0 => return Vec::new(),
            // Only the watch knows whether a policy or a workload matches its selector.
            None if source == SeenIn::Reply && object.as_output().is_none() => return Vec::new(),
            _ => {}
        }
        items.store(id, object, version)
    }

    /// Drops an object that its watch no longer shows, and returns the policies that it mattered to.
    pub fn remove(&self, id: &Id, object: &impl Cached) -> Vec<Id> {
        object.meta().policy().iter().for_each(|policy| self.forget_left_out(policy, id));
        self.0.lock().remove_for_good(id)
    }

    /// Notes that the watch of `kind` in `namespace`, or in all of them, has begun a list.
    pub fn start_list(&self, kind: Kind, namespace: Option<&str>) {
        for (id, item) in &mut self.0.lock().items {
            item.is_unlisted |= is_within(id, kind, namespace);
        }
    }

    /// Drops what the list did not show, and returns the policies that those mattered to.
    pub fn finish_list(&self, kind: Kind, namespace: Option<&str>) -> Vec<Id> {
        let mut items = self.0.lock();
        let gone = items.items.iter().filter(|(id, item)| item.is_unlisted && is_within(id, kind, namespace));
        let gone: Vec<Id> = gone.map(|(id, _)| id.clone()).collect();
        gone.iter().flat_map(|id| items.remove_for_good(id)).collect()
    }
}

fn is_within(id: &Id, kind: Kind, namespace: Option<&str>) -> bool {
    id.kind == kind && namespace.is_none_or(|namespace| namespace == id.namespace())
}

impl Items {
    /// Replaces what the cache has of `id`, and returns the policies that it mattered to or now does.
    fn store<T: Cached>(&mut self, id: &Id, object: &T, version: u64) -> Vec<Id> {
        let (id, is_output) = (self.interned(id), object.as_output().is_some());
        let mut links: Box<[Id]> = object.links().iter().map(|link| self.interned(link)).collect();
        if is_output && links.first().is_none_or(|policy| self.leave_out(policy, &id)) {
            return self.remove(&id);
        }
        let whole = Packed::new(object);
        let size = whole.size();
        let is_whole = self.is_claimed(&id, object, &links, size);
        let old = self.items.get(&id);
        let (was_whole, old_generation) = old.map(|old| (old.is_whole(), old.generation)).unzip();
        let is_unlisted = old.is_some_and(|old| old.is_unlisted);
        let mut policies = self.remove(&id);
        if !is_whole && !is_output {
            links = Box::default();
            self.outlined_workloads.insert(id.clone());
        }
        self.linked.extend(links.iter().map(|target| (target.clone(), Some(id.clone()))));
        let generation = object.meta().generation.unwrap_or(0) as u32;
        let (object, whole_size) = if is_whole { (whole, None) } else { (Packed::new(&object.outline()), Some(size)) };
        self.items.insert(id.clone(), Box::new(Item { version, is_unlisted, generation, links, object, whole_size }));
        if is_output && is_whole && was_whole != Some(true) {
            self.link_outlined_workloads(&id);
        } else if id.kind == Kind::Policy && old_generation.is_some_and(|old| old != generation) {
            self.release_unclaimed(&id);
        }
        policies.extend(self.policies_of(&id));
        policies
    }

    /// An id that shares its text with the one in the cache, if there is one.
    fn interned(&self, id: &Id) -> Id {
        self.items.get_key_value(id).map_or(id, |(known, _)| known).clone()
    }

    fn linked_to(&self, id: &Id) -> Vec<Id> {
        let links = self.linked.range((id.clone(), None)..).take_while(|(target, _)| target == id);
        links.filter_map(|(_, source)| source.clone()).collect()
    }

    fn policies_of(&self, id: &Id) -> Vec<Id> {
        match self.items.get(id) {
            _ if id.kind == Kind::Policy => vec![id.clone()],
            Some(item) => item.links.iter().flat_map(|target| self.policies_of(target)).collect(),
            None => Vec::new(),
        }
    }

    /// Keeps only the name of `object` if `policy` is another shard's, and returns whether it did.
    fn leave_out(&mut self, policy: &Id, object: &Id) -> bool {
        let is_foreign = || OtherShards::may_take(policy, object) && !self.items.contains_key(policy);
        self.other_shards.as_mut().filter(|_| is_foreign()).map(|others| others.insert(policy, object)).is_some()
    }

    fn remove(&mut self, id: &Id) -> Vec<Id> {
        let policies = self.policies_of(id);
        self.outlined_workloads.remove(id);
        for target in self.items.remove(id).into_iter().flat_map(|item| item.links) {
            self.linked.remove(&(target, Some(id.clone())));
        }
        policies
    }

    /// When a policy leaves a shard, its objects go with it.
    fn remove_for_good(&mut self, id: &Id) -> Vec<Id> {
        let policies = self.remove(id);
        if id.kind == Kind::Policy {
            for object in self.linked_to(id) {
                if self.leave_out(id, &object) {
                    self.remove(&object);
                }
            }
            self.release_unclaimed(id);
        }
        policies
    }
}
