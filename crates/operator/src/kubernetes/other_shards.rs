//! What a shard remembers of the Secrets and ConfigMaps of other shards' policies: only their names.
//!
//! An output does not have its policy's labels, so a shard's watches bring every shard's outputs. Keeping those would make
//! each shard as large as one operator for all policies. The names let a shard read them if their policy moves to it.

use std::collections::BTreeSet;

use keywheel_api::names;
use keywheel_engine::resource::{Id, Kind};

/// Each item is a policy's path, a space, and an object's key. One string is a third of the size of two ids.
#[derive(Default)]
pub struct OtherShards(BTreeSet<Box<str>>);

impl OtherShards {
    /// Whether the cache may do without `object` for as long as `policy` is another shard's. A placeholder in another
    /// namespace is always kept, since reading it later would let that namespace delay the policy.
    pub fn may_take(policy: &Id, object: &Id) -> bool {
        policy.namespace() == object.namespace()
    }

    pub fn insert(&mut self, policy: &Id, object: &Id) {
        // Every reconcile asks for the key ring by its name, so there is no need to remember that one.
        if *object != policy.beside(Kind::Secret, &names::keyring(policy.name())) {
            self.0.insert(item(policy, object));
        }
    }

    pub fn remove(&mut self, policy: &Id, object: &Id) {
        if !self.0.is_empty() {
            self.0.remove(&item(policy, object));
        }
    }

    /// The objects that were labelled for `policy`. Some may since have been deleted or relabelled.
    pub fn of(&self, policy: &Id) -> Vec<Id> {
        let prefix: Box<str> = format!("{} ", policy.path()).into();
        let keys = self.0.range(prefix.clone()..).map_while(|item| item.strip_prefix(&*prefix));
        keys.filter_map(|key| Id::from_key(key, &[Kind::Secret, Kind::ConfigMap])).collect()
    }
}

fn item(policy: &Id, object: &Id) -> Box<str> {
    // This copies the text, because shrinking the string in place would leave a gap in the heap after each item.
    format!("{} {}", policy.path(), object.key()).as_str().into()
}
