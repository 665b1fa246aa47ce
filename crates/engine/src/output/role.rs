//! What an output is to its policy, and what follows from that.

use keywheel_ring::Key;

use crate::resource::{Id, Kind, Policy};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The policy's own Secret, which pods mount.
    Secret,
    /// The policy's own ConfigMap, from `spec.publish`.
    Published,
    /// The policy's own ConfigMap from `spec.escrow`. No consumer reads it, so only a promotion waits for it.
    Escrow,
    /// A placeholder Secret in a namespace that `share.secret` names.
    SharedSecret,
    /// A placeholder Secret that `share.replicas` names. It gets a snapshot of the ring too.
    Replica,
    /// A placeholder for the public keys, in a namespace that `share` names.
    SharedPublic,
    /// A placeholder for the public keys, in a namespace that only `"*"` lets in.
    WildcardSubscriber,
    /// An output of the policy's own that the spec no longer names.
    Abandoned,
    /// A placeholder that has keys in it, in a namespace that is no longer let in.
    Withdrawn,
    /// A named subscriber's copy that has lost its labels. It is only read, to see which keys it still has.
    Unlabelled,
}

impl Role {
    /// Whether the operator creates it, in the policy's namespace.
    pub fn is_own(self) -> bool {
        matches!(self, Self::Secret | Self::Published | Self::Escrow)
    }

    /// Whether a rotation waits until it has the keys. Only outputs that the spec names can make a rotation wait.
    pub fn blocks_rotation(self) -> bool {
        matches!(self, Self::Secret | Self::Published | Self::SharedSecret | Self::SharedPublic | Self::Replica)
    }

    /// Whether it gets only the public keys.
    pub fn is_public(self) -> bool {
        matches!(self, Self::Published | Self::SharedPublic | Self::WildcardSubscriber)
    }

    /// Whether it is given `key`.
    pub(crate) fn gets(self, key: &Key) -> bool {
        !self.is_public() || !key.algorithm().is_hmac()
    }

    /// Whether something may sign with what it has, so that a replaced key is held until it is up to date.
    pub(crate) fn can_hold_a_key(self) -> bool {
        self.blocks_rotation() && !self.is_public()
    }

    /// Whether its keys are to be removed. Left in place, they would be out of reach of later revocations.
    pub fn is_emptied(self) -> bool {
        matches!(self, Self::Abandoned | Self::Withdrawn)
    }

    /// Whether its contents can be believed. Anyone can create a placeholder and put anything in it, so that is so only
    /// for objects that the policy's owner chose.
    pub fn is_trusted(self) -> bool {
        !matches!(self, Self::WildcardSubscriber | Self::Withdrawn | Self::Unlabelled)
    }

    /// What the placeholder `id` is to `policy`, if its namespace is let in.
    pub fn of_placeholder(policy: &Policy, id: &Id) -> Option<Self> {
        let share = policy.spec.share.as_ref()?;
        let lists = |namespaces: &[String], name: &str| namespaces.iter().any(|listed| listed == name);
        let is_replica =
            share.replicas.iter().any(|named| named.namespace == id.namespace() && named.name == id.name());
        match (lists(&share.secret, id.namespace()), id.kind) {
            (_, Kind::Secret) if is_replica => Some(Self::Replica),
            (true, Kind::Secret) => Some(Self::SharedSecret),
            (true, _) => Some(Self::SharedPublic),
            _ if lists(&share.public_keys, id.namespace()) => Some(Self::SharedPublic),
            _ => lists(&share.public_keys, "*").then_some(Self::WildcardSubscriber),
        }
    }
}
