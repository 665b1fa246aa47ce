//! The writes that deliver a stored ring, in stages.

use jiff::Timestamp;

use super::{Action, Observed, Output, Role, State, restart::ReadableOutputs};

/// The policy's own outputs come first, so that no other namespace can delay them. Each stage's restarts follow its
/// outputs, because pods must not restart before what they read is there.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    OwnOutputs,
    NamedSubscribers,
    AwaitedRestarts,
    /// The outputs that no key's clocks depend on: the escrow, and those that anyone may be able to create.
    OtherOutputs,
    OtherRestarts,
}

impl Stage {
    pub fn next(self) -> Option<Self> {
        match self {
            Self::OwnOutputs => Some(Self::NamedSubscribers),
            Self::NamedSubscribers => Some(Self::AwaitedRestarts),
            Self::AwaitedRestarts => Some(Self::OtherOutputs),
            Self::OtherOutputs => Some(Self::OtherRestarts),
            Self::OtherRestarts => None,
        }
    }

    pub fn of(output: &Output) -> Self {
        match output.role {
            Role::Secret | Role::Published | Role::Abandoned => Self::OwnOutputs,
            Role::SharedSecret | Role::SharedPublic | Role::Replica => Self::NamedSubscribers,
            Role::Escrow | Role::WildcardSubscriber | Role::Withdrawn | Role::Unlabelled => Self::OtherOutputs,
        }
    }
}

impl Observed {
    /// What `stage` has to write. Without a ring, all that can be done is to remove revoked keys.
    pub(crate) fn writes(&self, stage: Stage, state: Option<&State>, now: Timestamp) -> Vec<Action> {
        match (stage, state) {
            (Stage::AwaitedRestarts | Stage::OtherRestarts, None) => Vec::new(),
            (Stage::AwaitedRestarts | Stage::OtherRestarts, Some(state)) => {
                let sources = ReadableOutputs::new(&self.outputs, state);
                let consumers =
                    self.consumers.iter().filter(|it| it.blocks_rotation == (stage == Stage::AwaitedRestarts));
                consumers.filter_map(|consumer| self.restart_action(consumer, &sources, now)).collect()
            }
            _ => {
                let outputs = self.outputs.iter().filter(|output| Stage::of(output) == stage && !output.is_postponed);
                outputs.filter_map(|output| self.write(output, state, now)).collect()
            }
        }
    }

    fn write(&self, output: &Output, state: Option<&State>, now: Timestamp) -> Option<Action> {
        let object = match self.conflict(output, state, now.into()) {
            Some(conflict) => self.scrub(output, &conflict, state.map(|state| &state.ring), now.into())?,
            None => output.update_within_limit(&self.policy, state?, self.own_outputs_were_written())?,
        };
        Some(Action::WriteOutput(output.id.clone(), object))
    }
}
