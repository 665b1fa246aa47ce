//! The ring's keys whose private halves are in Transit. The engine's `custody` has how those are made and deleted.

use std::collections::BTreeSet;

use keywheel_api::names::is_transit_name;

use super::planner::Planner;
use crate::{Key, Ring, storage::history::Requester};

impl Ring {
    pub fn uses_transit(&self) -> bool {
        !self.settings.kind.store.is_secret() || self.keys().any(|(_, key)| key.transit.is_some())
    }

    /// The names of the Transit keys that the ring still needs.
    pub fn transit_names(&self) -> BTreeSet<&String> {
        self.keys().filter_map(|(_, key)| key.transit.as_ref()).collect()
    }
}

impl Planner<'_> {
    /// Leaves only the public half of each key whose name is not this policy's, as after a restore into another namespace
    /// or an edit of the ring. Its tokens stay valid, but no app is told to sign with it.
    pub fn disown_foreign_keys(&mut self) {
        let prefix = &self.spec.transit_prefix;
        let is_foreign = |key: &Key| key.transit.as_ref().is_some_and(|name| !is_transit_name(prefix, name));
        if !self.ring.keys().any(|(_, key)| is_foreign(key)) {
            return;
        }
        let cause = "its Transit key is another policy's";
        if self.ring.next.as_ref().is_some_and(is_foreign) {
            self.drop_next(cause);
        }
        if self.ring.current.iter().chain(&self.ring.new_names).any(is_foreign) {
            self.drop_new_names(usize::MAX, cause);
        }
        if let Some(signer) = self.ring.current.take_if(|key| is_foreign(key)) {
            let signer = self.retired(signer);
            self.ring.retired.insert(0, signer);
            self.signer_revoked_by = Some(Requester::cause("the signing key is another policy's Transit key"));
        }
        self.ring.keys_mut().filter(|key| is_foreign(key)).for_each(|key| key.transit = None);
    }
}
