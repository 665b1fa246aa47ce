//! When a key stopped signing, which is when its retention starts.
//!
//! A key does not stop signing when the planner replaces it, but when the replacement has reached every consumer. That
//! moment is unknown when the rotation is stored. So the rotation stores an estimate, and a later plan confirms or
//! corrects it. An estimate that turns out right changes no output, which saves writing each output twice.

use serde::{Deserialize, Serialize};

use crate::UnixTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredRetirement", into = "StoredRetirement")]
pub enum Retirement {
    /// The rotation is stored, and nobody has tried to deliver it yet. It should be delivered by `at`, unless
    /// `will_be_held` says that a rollout or a failing output is expected to delay it.
    Estimated { at: UnixTime, will_be_held: bool },
    /// An output, a rollout or a pod has yet to take the replacement, so the key may still be signing. The key is shown
    /// as retiring `maxRetention` after `since`, and `since` moves on whenever that time is reached.
    Held { since: UnixTime },
    /// The key was imported into a suspended policy, which has yet to be resumed. It is shown as a held key is, but
    /// `spec.maxHold` does not end this hold, and nothing is wrong however long it lasts.
    AwaitingResume { since: UnixTime },
    /// The replacement had reached every consumer by `at`.
    Confirmed { at: UnixTime },
}

impl Retirement {
    /// The time of the delivery, or for a held key, the start of the hold.
    pub fn time(self) -> UnixTime {
        match self {
            Self::Estimated { at, .. }
            | Self::Held { since: at }
            | Self::AwaitingResume { since: at }
            | Self::Confirmed { at } => at,
        }
    }

    /// Whether the key's retention is held back, or is expected to be.
    pub fn is_held(self) -> bool {
        matches!(self, Self::Held { .. } | Self::AwaitingResume { .. } | Self::Estimated { will_be_held: true, .. })
    }

    pub(crate) fn is_awaiting_resume(self) -> bool {
        matches!(self, Self::AwaitingResume { .. })
    }

    pub fn is_confirmed(self) -> bool {
        matches!(self, Self::Confirmed { .. })
    }

    pub(crate) fn is_estimated(self) -> bool {
        matches!(self, Self::Estimated { .. })
    }

    /// The same state, with another time.
    pub(crate) fn moved_to(self, at: UnixTime) -> Self {
        StoredRetirement { at, ..self.into() }.into()
    }
}

/// How a retirement is written in the ring's JSON.
#[derive(Serialize, Deserialize)]
struct StoredRetirement {
    at: UnixTime,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    held: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    forecast: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    suspended: bool,
}

impl From<StoredRetirement> for Retirement {
    fn from(StoredRetirement { at, held, forecast, suspended }: StoredRetirement) -> Self {
        match (forecast, held) {
            (true, will_be_held) => Self::Estimated { at, will_be_held },
            (false, true) if suspended => Self::AwaitingResume { since: at },
            (false, true) => Self::Held { since: at },
            (false, false) => Self::Confirmed { at },
        }
    }
}

impl From<Retirement> for StoredRetirement {
    fn from(retirement: Retirement) -> Self {
        Self {
            at: retirement.time(),
            held: retirement.is_held(),
            forecast: retirement.is_estimated(),
            suspended: retirement.is_awaiting_resume(),
        }
    }
}
