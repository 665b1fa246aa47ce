//! A placeholder that has been a replica's stays one until it is deleted, whatever becomes of its labels.
//!
//! A replica's token may patch the placeholder. Without its label, that would pass for an ordinary subscriber's copy, which
//! is trusted further: it can stall the policy with a conflict, whose answer revokes the keys that the copy lacks. The
//! owner would also stop waiting for the replica's acknowledgements.

use std::collections::BTreeMap;

use crate::{
    engine::{Observed, Output, Role, past::MAX_COPIES},
    resource::{Id, Kind},
    ring::Ring,
};

impl Output {
    fn uid(&self) -> Option<&String> {
        self.object.as_ref().map(|object| &object.metadata.uid)
    }
}

impl Observed {
    /// Gives the role of a replica back to each placeholder that has lost only the label for it.
    pub(in crate::engine) fn recognise_replicas(&mut self, ring: &Ring) {
        if self.policy.validated.is_replica {
            return;
        }
        for output in self.outputs.others.iter_mut().filter(|output| output.role == Role::SharedSecret) {
            if output.uid().is_some_and(|uid| ring.replica_placeholders.get(&output.id.key()) == Some(uid)) {
                output.role = Role::Replica;
            }
        }
    }

    /// The placeholders to remember. One that is out of sight is kept, since it may only have lost its labels for a while.
    /// It is forgotten when another object has its name, or when `share.secret` no longer has its namespace.
    pub(in crate::engine) fn track_replica_placeholders(&self, ring: &Ring) -> BTreeMap<String, String> {
        let replicas = self.outputs.iter().filter(|output| output.role == Role::Replica);
        let seen = replicas.filter_map(|output| Some((output.id.key(), output.uid()?.clone())));
        let mut remembered: BTreeMap<_, _> = seen.take(MAX_COPIES).collect();
        for (key, uid) in &ring.replica_placeholders {
            if remembered.contains_key(key) {
                continue;
            }
            let Some(id) = Id::from_key(key, &[Kind::Secret]) else { continue };
            let is_named = Role::of_placeholder(&self.policy, &id) == Some(Role::SharedSecret);
            let is_replaced = self.outputs.iter().any(|it| it.id == id && it.uid().is_some_and(|other| other != uid));
            if is_named && !is_replaced && remembered.len() < MAX_COPIES {
                remembered.insert(key.clone(), uid.clone());
            }
        }
        remembered
    }
}
