//! Which objects the cache keeps whole. Of one that no policy claims it keeps an outline, whose size no tenant controls.

use keywheel_api::names;
use keywheel_engine::{
    Output, OutputList,
    resource::{Id, Kind, Object, Policy, RawPolicy},
};

use super::{Cached, Item, Items, Packed};

/// An object of up to this many bytes is not worth the work of judging it again, or of reading it again.
const SMALL: usize = 4096;

impl Items {
    /// Whether a policy has a use for the whole of `object`, which has `size` bytes and these `links`.
    pub(super) fn is_claimed<T: Cached>(&self, id: &Id, object: &T, links: &[Id], size: usize) -> bool {
        match object.as_output().zip(links.first()) {
            Some((output, policy)) => {
                let is_kept = |item: &Item| item.is_whole() && *item.links == *links;
                (size <= SMALL && self.items.get(id).is_some_and(|item| is_kept(item)))
                    || (has_usual_name(policy, id) && self.items.contains_key(policy))
                    || self.policy(policy).is_some_and(|policy| claims(&policy, id, output, size))
            }
            None if id.kind == Kind::Policy || size <= SMALL => true,
            // A workload is claimed along with any output that it reads.
            None => links.iter().any(|output| self.items.get(output).is_some_and(|item| item.is_whole())),
        }
    }

    /// Keeps only the outlines of the objects that `policy` has stopped claiming, because it has changed or gone.
    pub(super) fn release_unclaimed(&mut self, policy: &Id) {
        let (exists, mut decoded) = (self.items.contains_key(policy), None);
        for id in self.linked_to(policy).into_iter().filter(|id| !exists || !has_usual_name(policy, id)) {
            let Some(item) = self.items.get(&id).filter(|item| item.is_whole()) else { continue };
            let Some(object) = item.object.unpack::<Object>() else { continue };
            let (size, policy) = (item.object.size(), decoded.get_or_insert_with(|| self.policy(policy)));
            if !policy.as_ref().is_some_and(|policy| claims(policy, &id, &object, size))
                && let Some(item) = self.items.get_mut(&id)
            {
                (item.object, item.whole_size) = (Packed::new(&object.outline()), Some(size));
            }
        }
    }

    /// An outline does not say what a workload reads, since that list can be as long as the workload. So each in the
    /// namespace of a new `output` is taken to read it, until it has been read again.
    pub(super) fn link_outlined_workloads(&mut self, output: &Id) {
        for workload in self.outlined_workloads.iter().filter(|workload| workload.namespace() == output.namespace()) {
            if let Some(item) = self.items.get_mut(workload)
                && self.linked.insert((output.clone(), Some(workload.clone())))
            {
                item.links = item.links.iter().chain([output]).cloned().collect();
            }
        }
    }

    fn policy(&self, id: &Id) -> Option<Policy> {
        Some(self.items.get(id)?.object.unpack::<RawPolicy>()?.into())
    }
}

fn claims(policy: &Policy, id: &Id, object: &Object, size: usize) -> bool {
    OutputList::claims(policy, id, &Output::outline(object), size)
}

/// Most objects are a policy's ring or its Secret of the same name. Telling so by the name saves decoding the policy.
fn has_usual_name(policy: &Id, id: &Id) -> bool {
    (id.kind, id.namespace()) == (Kind::Secret, policy.namespace())
        && (id.name() == policy.name() || id.name() == names::keyring(policy.name()))
}
