//! The reasons that the history, Events, conditions and metrics all share.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Reason {
    // History, and Events. Rings store these by name, so none may be renamed or removed.
    KeysCreated,
    KeyStaged,
    KeyRotated,
    KeyExpired,
    KeyPruned,
    KeyRevoked,
    KeyRestored,
    KeyImported,
    RolledBack,
    KeyringRecovered,
    KeysLost,
    ImportWarning,
    RotationRequested,
    RevocationScheduled,
    Suspended,
    Resumed,

    // History and Events too, about a key's other kids. A ring stores these under the reasons above, with a mark.
    KidStaged,
    KeyRenamed,
    KidDropped,

    // Events only.
    OutputRepaired,
    WorkloadRestarted,
    PlaceholderRefused,

    // Ready.
    KeysDelivered,

    // Stalled.
    InvalidSpec,
    InvalidTemplate,
    ConsentMissing,
    EntryConflict,
    KeyringUnreadable,
    ImportRefused,
    PinRefused,
    NoSigningKey,
    KeyringConflict,
    KeyringFull,
    TransitNotConfigured,
    TransitKeyMissing,
    TermsDiffer,

    // Degraded.
    KeyringUnavailable,
    OutputFailed,
    MetadataRefused,
    RivalWriter,
    RolloutBlocked,
    UnknownKid,
    ImportIgnored,
    NamespaceNotWatched,
    ClockBehind,
    ClockAhead,
    StaleConsumer,
    KeyHeld,
    OutputUnlabelled,
    PodsUnavailable,
    TooFewSlots,
    TransitUnavailable,
    EscrowConflict,
    RemoteNotAllowed,
    OwnerUnreachable,
    ReplicaBehind,
    ReplicaDiverged,
    RequestIgnored,
    ReplicaUnnamed,
    KeysPutBack,
    FlushBlocked,
    NotClaimed,

    // RotationPending, which also uses Suspended and TooFewSlots.
    WaitingForPropagation,
    WaitingForDelivery,
    WaitingForPods,
    WaitingForRoom,
    WaitingForMinInterval,
    WaitingForWindow,
    WaitingForKey,
    Pinned,
    PolicyStalled,
}

impl Reason {
    /// The reason of this name, unless it is one from a later release.
    pub fn parse(name: &str) -> Option<Self> {
        Self::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(name)).ok()
    }

    pub fn because(self, message: impl Into<String>) -> Finding {
        Finding { reason: self, message: message.into() }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// Something to tell the user. The message names the cause and the fix, and never holds key material.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Finding {
    pub reason: Reason,
    pub message: String,
}

/// Whether any of `findings` stops staging and promotion.
pub fn stalled(findings: &[Finding]) -> bool {
    findings.iter().any(|finding| finding.reason.stalls())
}

/// Cuts `text` to at most `bytes`, marking the cut.
pub fn clip(text: &str, bytes: usize) -> String {
    if text.len() <= bytes {
        return text.to_owned();
    }
    format!("{}...", &text[..text.floor_char_boundary(bytes.saturating_sub(3))])
}
