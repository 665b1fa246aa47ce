//! The last known state of every watched object.
//!
//! kube's reflector is not used, for two reasons. Objects are kept here compressed, which is a fraction of their
//! decoded size. And the replies to the operator's own writes go in at once, so their echo on the watch causes no work.
//!
//! That echo also shows how far the cache has come. A watch brings changes in the order in which they were stored. So
//! once it has brought the version that a write created, it has brought everything that was stored before that write was
//! sent. [`Cache::get_as_of`] uses this to answer in place of the API server while the operator is writing a lot.
//!
//! An object that no policy claims is kept only as an outline. [`Cache::get`] never gives one, so none can be written back.

use std::collections::{BTreeSet, HashMap};

use keywheel_engine::resource::{Id, Kind};
use keywheel_keys::SecretBytes;
use tokio::time::Instant;

use super::{Cached, other_shards::OtherShards, packed::Packed};
use crate::shared::Shared;

mod claims;
#[cfg(test)]
mod tests;

pub struct Cache(Shared<Items>);

struct Items {
    /// The items are boxed because up to half of the table is empty.
    items: HashMap<Id, Box<Item>>,
    /// Each link, as its target and then its source. The source is always there: it is an `Option` only so that a range
    /// can start before every source.
    linked: BTreeSet<(Id, Option<Id>)>,
    watches: Vec<Watch>,
    outlined_workloads: BTreeSet<Id>,
    /// It is absent unless the operator is a shard.
    other_shards: Option<OtherShards>,
}

struct Item {
    /// The resource versions of one kind are integers that grow. A version that is not an integer is stored as 0, and
    /// such an object always counts as changed.
    version: u64,
    /// Where this version was seen. A list or the watch takes the place of a reply.
    source: Source,
    /// The number of the last list that showed it. An object that a finished list did not show is dropped.
    listing: u32,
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

/// How far one watch has come.
struct Watch {
    kind: Kind,
    /// It is absent for a watch of every namespace.
    namespace: Option<String>,
    /// The number of its latest list.
    listing: u32,
    is_listing: bool,
    /// It has brought every change that was stored before this time.
    complete_until: Option<Instant>,
}

/// Where an object was seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A list brought it at this time. A list replaces even a higher version, since etcd may have been restored from a backup.
    List(Instant),
    /// A watch brought it at this time.
    Watch(Instant),
    /// The reply to a read, or to a write that changed nothing.
    Reply,
    /// The reply to a write that created this version, and was sent at this time.
    Write(Instant),
}

impl Source {
    /// The source of a reply that has the version `after`, to a write that was conditional on the version `before`.
    pub fn of_write(sent_at: Instant, before: &str, after: &str) -> Self {
        if before == after { Self::Reply } else { Self::Write(sent_at) }
    }
}

impl Cache {
    /// A shard is an operator that sees only some of the policies in its namespaces.
    pub fn new(is_shard: bool) -> Self {
        let (items, linked, watches, outlined_workloads) = Default::default();
        Self(Shared::new(Items {
            items,
            linked,
            watches,
            outlined_workloads,
            other_shards: is_shard.then(OtherShards::default),
        }))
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

    /// The object, if it is certain that a read from the API server at `time` would have given nothing newer. With it comes
    /// a time by which this version had been stored.
    pub fn get_as_of<T: Cached>(&self, id: &Id, time: Instant) -> Option<(T, Instant)> {
        let mut items = self.0.lock();
        items.watch_of(id).filter(|watch| !watch.is_listing && watch.complete_until >= Some(time))?;
        let item = items.items.get(id).filter(|item| item.is_whole())?;
        // A reply can be handled after the watch has reported the object's deletion, so it proves nothing.
        let (Source::List(seen_at) | Source::Watch(seen_at)) = item.source else { return None };
        Some((item.object.unpack()?, seen_at))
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
    pub fn put<T: Cached>(&self, id: &Id, object: &T, source: Source) -> Vec<Id> {
        let version = object.meta().resource_version.parse().unwrap_or(0);
        let is_output = object.as_output().is_some();
        let is_watched = matches!(source, Source::List(_) | Source::Watch(_));
        let mut items = self.0.lock();
        let latest_list = items.watch_of(id).map_or(0, |watch| watch.listing);
        let listing = match (source, items.items.get(id)) {
            (_, Some(old)) if old.version == version && version != 0 => {
                items.see_again(id, source, latest_list);
                // A policy may have claimed it since.
                if let Some(old) = items.items.get(id).filter(|old| !old.is_whole()) {
                    let (source, listing) = (old.source, old.listing);
                    let policies = items.store(id, object, version, source, listing);
                    return if is_watched && items.items.get(id).is_some_and(|new| new.is_whole()) {
                        policies
                    } else {
                        Vec::new()
                    };
                }
                return Vec::new();
            }
            (Source::List(_), _) => latest_list,
            (_, Some(old)) if old.version > version && version != 0 => return Vec::new(),
            (_, Some(old)) => old.listing,
            // Only the watch knows whether a policy or a workload matches its selector.
            (Source::Reply | Source::Write(_), None) if !is_output => return Vec::new(),
            (_, None) => latest_list,
        };
        items.store(id, object, version, source, listing)
    }

    /// Drops an object that its watch no longer shows, and returns the policies that it mattered to.
    pub fn remove(&self, id: &Id, object: &impl Cached) -> Vec<Id> {
        object.meta().policy().iter().for_each(|policy| self.forget_left_out(policy, id));
        self.0.lock().remove_for_good(id)
    }

    /// Notes that the watch of `kind` in `namespace`, or in all of them, has begun a list.
    pub fn start_list(&self, kind: Kind, namespace: Option<&str>) {
        let (watches, namespace) = (&mut self.0.lock().watches, namespace.map(str::to_owned));
        let earlier = watches.extract_if(.., |it| it.kind == kind && it.namespace == namespace).next();
        let listing = earlier.map_or(0, |it| it.listing) + 1;
        watches.push(Watch { kind, namespace, listing, is_listing: true, complete_until: None });
    }

    /// Drops what the list did not show, and returns the policies that those mattered to.
    pub fn finish_list(&self, kind: Kind, namespace: Option<&str>) -> Vec<Id> {
        let mut guard = self.0.lock();
        let Items { items, watches, .. } = &mut *guard;
        let watch = watches.iter_mut().find(|it| it.kind == kind && it.namespace.as_deref() == namespace);
        let Some(watch) = watch else { return Vec::new() };
        watch.is_listing = false;
        let gone = items.iter().filter(|(id, item)| watch.covers(id) && item.listing != watch.listing);
        let gone: Vec<Id> = gone.map(|(id, _)| id.clone()).collect();
        gone.iter().flat_map(|id| guard.remove_for_good(id)).collect()
    }
}

impl Watch {
    fn covers(&self, id: &Id) -> bool {
        self.kind == id.kind && self.namespace.as_ref().is_none_or(|namespace| namespace == id.namespace())
    }
}

impl Items {
    fn watch_of(&mut self, id: &Id) -> Option<&mut Watch> {
        self.watches.iter_mut().find(|watch| watch.covers(id))
    }

    /// Replaces what the cache has of `id`, and returns the policies that it mattered to or now does.
    fn store<T: Cached>(&mut self, id: &Id, object: &T, version: u64, source: Source, listing: u32) -> Vec<Id> {
        let (id, is_output) = (self.interned(id), object.as_output().is_some());
        let mut links: Box<[Id]> = object.links().iter().map(|link| self.interned(link)).collect();
        if is_output && links.first().is_none_or(|policy| self.leave_out(policy, &id)) {
            return self.remove(&id);
        }
        let plain = SecretBytes::from(object.to_bytes());
        let size = plain.expose().len();
        let is_whole = self.is_claimed(&id, object, &links, size);
        let (was_whole, old_generation) = self.items.get(&id).map(|old| (old.is_whole(), old.generation)).unzip();
        let mut policies = self.remove(&id);
        if !is_whole && !is_output {
            links = Box::default();
            self.outlined_workloads.insert(id.clone());
        }
        self.linked.extend(links.iter().map(|target| (target.clone(), Some(id.clone()))));
        let generation = object.meta().generation.unwrap_or(0) as u32;
        let (object, whole_size) =
            if is_whole { (Packed::of(&plain), None) } else { (Packed::new(&object.outline()), Some(size)) };
        self.items
            .insert(id.clone(), Box::new(Item { version, source, listing, generation, links, object, whole_size }));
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

    /// Notes that the version which the cache has of `id` has also come from `source`.
    fn see_again(&mut self, id: &Id, source: Source, latest_list: u32) {
        let Some(item) = self.items.get_mut(id) else { return };
        // The reply to a write and its echo may come in either order.
        let echoed = match (item.source, source) {
            (Source::Write(sent_at), Source::Watch(_)) | (Source::Watch(_), Source::Write(sent_at)) => Some(sent_at),
            _ => None,
        };
        match source {
            Source::List(_) => (item.source, item.listing) = (source, latest_list),
            Source::Watch(_) => item.source = source,
            Source::Reply | Source::Write(_) => {}
        }
        if let Some(watch) = self.watch_of(id) {
            watch.complete_until = watch.complete_until.max(echoed);
        }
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
