//! Which of a ring's keys an entry shows.

use std::ops::BitOr;

use serde::{Deserialize, Serialize};

/// The places in the ring whose keys are in an entry. An entry with no key in it, such as `ttl`, has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Slots {
    /// A reader could sign with the Current key, as opposed to only verifying with it.
    pub signs: bool,
    pub current: bool,
    pub next: bool,
    pub previous: bool,
    pub secondary: bool,
    /// Every accepted key.
    pub all: bool,
    /// The entry shows kids, so a reader is behind once a key has been renamed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub kids: bool,
}

impl Slots {
    pub const NONE: Self =
        Self { signs: false, current: false, next: false, previous: false, secondary: false, all: false, kids: false };
    pub const KID: Self = Self { kids: true, ..Self::NONE };
    pub const SIGNING_KEY: Self = Self { signs: true, current: true, ..Self::NONE };
    pub const KEY_SET: Self = Self { all: true, kids: true, ..Self::NONE };

    pub fn has_keys(self) -> bool {
        Self { kids: false, ..self } != Self::NONE
    }

    /// Whether there are several keys, which shows that the reader verifies tokens. A reader of one key may only sign.
    pub fn is_set(self) -> bool {
        self.all
            || [self.current, self.next, self.previous, self.secondary].into_iter().filter(|slot| *slot).count() > 1
    }

    /// Whether they hold the signing key and at most one Retired key, so that a second Retired key would not fit.
    pub(crate) fn fit_one_retired_key(self) -> bool {
        !self.all && self.current && (self.previous || self.secondary)
    }
}

/// An app has too few slots for the keys that a rotation would leave in use.
#[derive(Clone, Debug, PartialEq)]
pub struct Shortage {
    /// How many Retired keys the app can be given. With 0, every rotation would have it refuse tokens.
    pub room: usize,
    /// Who is short, of what, and the fix.
    pub message: String,
}

impl Shortage {
    /// Whether the app would refuse a valid token after a rotation that begins with this many Retired keys.
    pub fn blocks(&self, retired_keys: usize) -> bool {
        retired_keys >= self.room
    }
}

impl BitOr for Slots {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            signs: self.signs || other.signs,
            current: self.current || other.current,
            next: self.next || other.next,
            previous: self.previous || other.previous,
            secondary: self.secondary || other.secondary,
            all: self.all || other.all,
            kids: self.kids || other.kids,
        }
    }
}
