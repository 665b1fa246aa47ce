//! The ring as it is stored.
//!
//! Every release must open the rings of every earlier one. A new field needs a default; any other change needs a new
//! version, a migration here and a fixture in `tests/fixtures`.

use std::collections::HashSet;

use serde::Deserialize;

use super::Ring;
use crate::{
    api::{
        KeyState,
        reason::{Finding, Reason},
    },
    jose::SecretBytes,
};

pub(super) const VERSION: u32 = 1;

/// Tells the user that `what`, the ring or a part of it, cannot be used, and how to get a working ring back.
pub fn damaged(what: &str, why: impl std::fmt::Display) -> Finding {
    let advice = "restore it from a backup, or delete it to have it rebuilt from the keys that apps read";
    Reason::KeyringUnreadable.because(format!("{what} is damaged ({why}); {advice}"))
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

impl Ring {
    /// Whether `bytes` say that they are a ring of a later release. Such a ring is not damaged, and must be left alone.
    pub fn is_from_later_release(bytes: &[u8]) -> bool {
        serde_json::from_slice::<Versioned>(bytes).is_ok_and(|it| it.version > VERSION)
    }

    pub fn to_json(&self) -> SecretBytes {
        serde_json::to_vec(self).expect("a ring has only strings for map keys").into()
    }

    pub fn from_json(bytes: &[u8]) -> Result<Self, Finding> {
        let damaged = |why: &str| damaged("the key ring", why);
        let newer = |version| {
            let advice = "upgrade keywheel to the release that wrote it";
            Reason::KeyringUnreadable.because(format!("the key ring has format version {version}; {advice}"))
        };
        match serde_json::from_slice::<Self>(bytes) {
            Ok(ring) if ring.version > VERSION => Err(newer(ring.version)),
            Ok(ring) => ring.check().map(|()| ring).map_err(damaged),
            Err(error) => match serde_json::from_slice(bytes) {
                Ok(Versioned { version }) if version > VERSION => Err(newer(version)),
                // serde's own message may quote a key.
                _ => Err(damaged(&format!("at line {}, column {}", error.line(), error.column()))),
            },
        }
    }

    /// Checks the invariants that the planner relies on. A ring is checked when it is loaded and before it is stored.
    pub fn check(&self) -> Result<(), &'static str> {
        let require = |holds: bool, otherwise| holds.then_some(()).ok_or(otherwise);
        require(self.version == VERSION, "its version is unknown")?;
        require(self.settings.cleanup_interval > 0 && self.settings.max_keys >= 2, "its settings are out of range")?;
        require(self.revision.max(self.serial) < 1 << 62, "a counter is out of range")?;
        require(self.current.is_some() || !self.revocations.is_empty(), "it has no Current key")?;
        let mut kids = HashSet::new();
        for (state, key) in self.keys() {
            let signs = matches!(state, KeyState::Current | KeyState::Next);
            require(!key.kid.is_empty() && kids.insert(&key.kid), "a kid is empty or repeated")?;
            require(key.material.family() == key.algorithm.family(), "a key does not fit its algorithm")?;
            require(!signs || key.material.can_sign(), "a signing key has no private half")?;
            require(signs == key.retirement.is_none(), "a key's times do not fit its state")?;
            require((state == KeyState::Expired) == key.expired_at.is_some(), "a key's times do not fit its state")?;
        }
        Ok(())
    }
}
