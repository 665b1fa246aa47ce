//! Replicas that a stored ring knows, and that the spec has yet to name.
//!
//! Before `share.replicas`, a label made a placeholder a replica's, and the ring recorded its UID. Such a replica goes on
//! working, since cutting it off would refuse tokens. The ring adds no others, and forgets each one once the spec names it.

use std::collections::BTreeMap;

use keywheel_api::reason::{Finding, Reason};
use keywheel_ring::Ring;

use crate::{
    Observed, Output, Role,
    resource::{Id, Kind},
    was_filled,
};

impl Output {
    fn uid(&self) -> Option<&String> {
        self.object.as_ref().map(|object| &object.metadata.uid)
    }

    fn is_unnamed_replica_of(&self, ring: &Ring) -> bool {
        self.uid().is_some_and(|uid| ring.replica_placeholders().get(&self.id.key()) == Some(uid))
    }
}

impl Observed {
    /// Gives those placeholders the role of a replica.
    ///
    /// Their namespaces are in `share.secret` for their sake, and may have other policies' placeholders, which those replicas'
    /// tokens can relabel. So no new subscriber is let in there.
    pub(crate) fn recognise_replicas(&mut self, ring: &Ring) {
        if self.policy.validated.is_replica() {
            return;
        }
        let known = self.track_replica_placeholders(ring);
        let unnamed: Vec<Id> = known.keys().filter_map(|key| Id::from_key(key, &[Kind::Secret])).collect();
        let is_newcomer = |output: &Output| {
            unnamed.iter().any(|replica| replica.namespace() == output.id.namespace())
                && !ring.copies().contains(&output.id.key())
        };
        for output in self.outputs.others.iter_mut().filter(|output| output.role == Role::SharedSecret) {
            if output.is_unnamed_replica_of(ring) {
                output.role = Role::Replica;
            } else if is_newcomer(output) {
                output.role = Role::Withdrawn;
                self.refused_placeholders.extend(output.object.clone().filter(|object| !was_filled(object)));
            }
        }
    }

    /// The placeholders to go on remembering. One that is out of sight is kept, since it may only have lost its labels for a
    /// while. It is forgotten when the spec names it, when another object has its name, or when `share.secret` no longer has
    /// its namespace.
    pub(crate) fn track_replica_placeholders(&self, ring: &Ring) -> BTreeMap<String, String> {
        let mut remembered = ring.replica_placeholders().clone();
        remembered.retain(|key, uid| {
            let Some(id) = Id::from_key(key, &[Kind::Secret]) else { return false };
            let replaces_it = |output: &Output| output.id == id && output.uid().is_some_and(|other| other != uid);
            Role::of_placeholder(&self.policy, &id) == Some(Role::SharedSecret) && !self.outputs.iter().any(replaces_it)
        });
        remembered
    }

    pub(crate) fn unnamed_replica_findings(&self, ring: &Ring) -> impl Iterator<Item = Finding> {
        let replicas = self.outputs.iter().filter(|output| output.role == Role::Replica);
        replicas.filter(|output| output.is_unnamed_replica_of(ring)).map(|output| {
            let (namespace, name) = (output.id.namespace(), output.id.name());
            Reason::ReplicaUnnamed.because(format!(
                "{output} gets the whole key ring, and the spec does not say so. If it is your replica's, add {{namespace: \
                 {namespace}, name: {name}}} to spec.share.replicas, and take {namespace} out of spec.share.secret. If not, \
                 delete it and revoke every key"
            ))
        })
    }
}
