//! How serious each reason is.

use super::reason::Reason;

#[derive(PartialEq)]
enum Severity {
    /// Part of a key's ordinary life.
    Normal,
    /// A person should know, but rotation goes on if it can.
    Warning,
    Stalls,
}

impl Reason {
    fn severity(self) -> Severity {
        use Reason::*;
        match self {
            InvalidSpec | InvalidTemplate | ConsentMissing | EntryConflict | KeyringUnreadable | ImportRefused
            | PinRefused | NoSigningKey | KeyringConflict | KeyringFull | TransitNotConfigured | TransitKeyMissing
            | TermsDiffer => Severity::Stalls,

            KeyringUnavailable | OutputFailed | RolloutBlocked | UnknownKid | ImportIgnored | NamespaceNotWatched
            | ClockBehind | ClockAhead | StaleConsumer | KeyHeld | OutputUnlabelled | PodsUnavailable | TooFewSlots
            | KeysLost | KeyringRecovered | ImportWarning | PlaceholderRefused | MetadataRefused | RivalWriter
            | TransitUnavailable | EscrowConflict | RemoteNotAllowed | OwnerUnreachable | ReplicaBehind
            | ReplicaDiverged | RequestIgnored | ReplicaUnnamed | KeysPutBack | FlushBlocked | NotClaimed => {
                Severity::Warning
            }

            KeysCreated
            | KeyStaged
            | KidStaged
            | KeyRenamed
            | KidDropped
            | KeyRotated
            | KeyExpired
            | KeyPruned
            | KeyRevoked
            | KeyRestored
            | KeyImported
            | RolledBack
            | RotationRequested
            | RevocationScheduled
            | Suspended
            | Resumed
            | OutputRepaired
            | WorkloadRestarted
            | KeysDelivered
            | WaitingForPropagation
            | WaitingForDelivery
            | WaitingForPods
            | WaitingForRoom
            | WaitingForMinInterval
            | WaitingForWindow
            | WaitingForKey
            | Pinned
            | PolicyStalled => Severity::Normal,
        }
    }

    /// Whether it needs a person, and stops staging and promotion until one has acted.
    pub fn stalls(self) -> bool {
        self.severity() == Severity::Stalls
    }

    /// Whether its Event has the type Warning.
    pub fn is_warning(self) -> bool {
        self.severity() != Severity::Normal
    }
}
