//! The ring as it is stored.
//!
//! A ring is always written in the latest version. Every release must open the rings of every earlier one, so a new field
//! needs a default. Any other change needs a new version, a reader in `earlier_releases` and a fixture in `tests/fixtures`.

use std::collections::{HashMap, HashSet};

use keywheel_api::{
    KeyState,
    reason::{Finding, Reason},
};
use keywheel_keys::{SecretBytes, Shape};
use serde::Deserialize;

use crate::{Ring, imports::in_place::MAX_ENTRIES};

pub(crate) const LATEST_VERSION: u32 = 2;

/// A field that has its default is left out, so that a ring which uses nothing new is stored as it always was.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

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
        serde_json::from_slice::<Versioned>(bytes).is_ok_and(|it| it.version > LATEST_VERSION)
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
            Ok(ring) if ring.version > LATEST_VERSION => Err(newer(ring.version)),
            Ok(ring) => ring.check().map(|()| Self { version: LATEST_VERSION, ..ring }).map_err(damaged),
            Err(error) => match serde_json::from_slice(bytes) {
                Ok(Versioned { version }) if version > LATEST_VERSION => Err(newer(version)),
                // serde's own message may quote a key.
                _ => Err(damaged(&format!("at line {}, column {}", error.line(), error.column()))),
            },
        }
    }

    /// Checks the invariants that the planner relies on. A ring is checked when it is loaded and before it is stored.
    pub fn check(&self) -> Result<(), &'static str> {
        let require = |holds: bool, otherwise| holds.then_some(()).ok_or(otherwise);
        require((1..=LATEST_VERSION).contains(&self.version), "its version is unknown")?;
        require(self.settings.cleanup_interval > 0 && self.settings.max_keys >= 2, "its settings are out of range")?;
        require(self.revision.max(self.serial) < 1 << 62, "a counter is out of range")?;
        let may_lack_signer = !self.revocations.is_empty() || self.uses_transit() || self.replica.is_some();
        require(self.current.is_some() || may_lack_signer, "it has no Current key")?;
        require(self.new_names.iter().all(|name| self.is_current_key(name)), "a new kid is not the Current key's")?;
        let shapes = || self.adopted.values().filter_map(|entry| entry.shape());
        let are_small = shapes().count() <= MAX_ENTRIES && shapes().all(Shape::is_within_limits);
        require(are_small, "its imported entries are out of range")?;
        let (mut kids, mut by_serial) = (HashSet::new(), HashMap::new());
        for (state, key) in self.keys() {
            let signs = matches!(state, KeyState::Current | KeyState::Next);
            require(!key.kid.is_empty() && kids.insert(&key.kid), "a kid is empty or repeated")?;
            let first = by_serial.entry(key.serial).or_insert(key);
            require(first.material.public() == key.material.public(), "two keys have one serial")?;
            require(key.material.family() == key.algorithm.family(), "a key does not fit its algorithm")?;
            require(!signs || key.can_sign(), "a signing key has no private half")?;
            require(key.transit.is_none() || !key.material.can_sign(), "a key in Transit has a private half")?;
            require(signs == key.retirement.is_none(), "a key's times do not fit its state")?;
            require((state == KeyState::Expired) == key.expired_at.is_some(), "a key's times do not fit its state")?;
        }
        Ok(())
    }
}
