//! Tells a ring and its outputs from those of any other, so that no restore or copy can destroy a key or bring one back.
//!
//! Each ring has a random id. Each output carries a [`OutputStamp`] with that id, with its policy, and with its own namespace and
//! name. A copy of an object keeps the stamp of the original, which gives it away.

mod conflict;
mod message;
mod repair;
mod scrub;

use std::fmt;

pub(crate) use conflict::{Conflict, conflict_name};

use keywheel_api::names::annotation;
use keywheel_ring::{Identity, Ring};

use super::{Observed, Output};
use crate::resource::{Id, Object};

/// A longer id in a subscriber's stamp was not written by the operator.
const MAX_ID_LENGTH: usize = 64;

#[derive(PartialEq)]
pub(crate) struct OutputStamp {
    pub ring: Identity,
    /// The object that it was written to, as `namespace/name`.
    pub object: String,
}

impl OutputStamp {
    pub fn new(ring: &Ring, output: &Id) -> Option<Self> {
        Some(Self { ring: ring.identity().cloned()?, object: output.path().into() })
    }

    pub fn of(object: &Object) -> Option<Self> {
        let mut words = object.metadata.annotation(annotation::STAMP)?.split(' ').map(str::to_owned);
        Some(Self { ring: Identity { id: words.next()?, policy: words.next()? }, object: words.next()? })
    }

    /// Whether it was written to an object of another name, so that `id` is somebody's copy of that object.
    pub fn is_for_another_name(&self, id: &Id) -> bool {
        self.object.split_once('/').is_none_or(|(_, name)| name != id.name())
    }
}

impl fmt::Display for OutputStamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.ring.id, self.ring.policy, self.object)
    }
}

impl Output {
    pub(crate) fn stamp(&self) -> Option<OutputStamp> {
        OutputStamp::of(self.object.as_ref()?)
    }

    pub(crate) fn is_stamped_by(&self, ring: &Ring) -> bool {
        self.stamp().is_some_and(|stamp| Some(&stamp.ring) == ring.identity())
    }

    /// Whether its contents were written for another object, and then copied here.
    pub(crate) fn is_misplaced(&self) -> bool {
        self.stamp().is_some_and(|stamp| stamp.object != self.id.path())
    }

    /// Whether it was written from `ring`, at any revision.
    pub(crate) fn is_from(&self, ring: &Ring) -> bool {
        match (self.stamp().zip(ring.identity()), self.summary()) {
            // `kubectl apply` of another ring's Secret leaves the stamp as it was, if that Secret has none.
            (Some((stamp, identity)), summary) => {
                stamp.ring == *identity && summary.is_none_or(|summary| summary.created == ring.created_at())
            }
            // The first release had no ids. Its rings are told apart by when they were created, or else by their keys.
            (None, Some(summary)) => summary.created == ring.created_at() && !self.is_misplaced(),
            (None, None) => !self.is_misplaced() && self.kids().iter().any(|kid| ring.has_seen(kid)),
        }
    }
}

impl Observed {
    /// Whether `ring` belongs to another policy, as after a restore into another namespace.
    pub(crate) fn has_moved(&self, ring: &Ring) -> bool {
        ring.identity().is_some_and(|identity| identity.policy != self.policy.id.path())
    }

    /// The id that `ring` had when it was last seen here. A backup that is older than the id has none.
    pub(crate) fn former_identity(&self, ring: &Ring) -> Option<Identity> {
        let (secret, status, policy) = (&self.outputs.secret, &self.policy.status, self.policy.id.path());
        let from_status = || {
            let mut kids = status.keys.iter().map(|key| &key.kid).chain(status.history.iter().flat_map(|it| &it.kid));
            let keyring = status.keyring.as_ref().filter(|_| kids.any(|kid| ring.has_seen(kid)))?;
            Some(Identity { id: keyring.id.clone(), policy: policy.into() })
        };
        let from_copy = || {
            let stamps = self.outputs.awaited().filter(|output| output.is_from(ring)).filter_map(Output::stamp);
            stamps.map(|stamp| stamp.ring).find(|it| it.policy == policy && it.id.len() <= MAX_ID_LENGTH)
        };
        let from_secret = secret.stamp().filter(|_| secret.is_from(ring)).map(|stamp| stamp.ring);
        from_secret.or_else(from_status).or_else(from_copy)
    }

    /// Gives `ring` an id if it has none, and a new one if it has moved here. The original may still be in use, and the
    /// two must not be taken for one ring.
    pub(crate) fn identify(&self, ring: &mut Ring) {
        if ring.identity().is_none() || self.has_moved(ring) {
            ring.identify_as(Identity { id: self.new_ring_id.clone(), policy: self.policy.id.path().into() });
        }
    }
}
