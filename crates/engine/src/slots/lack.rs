//! What an app can lack, and how to tell its owner.

use std::collections::BTreeSet;

use keywheel_api::names::annotation;
use keywheel_ring::Shortage;

const MAX_ENTRIES_NAMED: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lack {
    /// It has one key, and may verify with it.
    OneKey,
    NextKey,
    /// It has no place for any Retired key.
    RetiredKey,
    /// The keys are changing between HMAC and asymmetric, and its entries have one kind at a time.
    OtherFamily,
    /// It has a place for only this many Retired keys.
    Room(usize),
}

impl Lack {
    pub fn room(self) -> usize {
        if let Self::Room(room) = self { room } else { 0 }
    }

    pub fn shortage(self, who: &str) -> Shortage {
        let problem = match self {
            Self::OneKey => format!(
                "has just one key, so a rotation would have it refuse every live token; have it read jwks.json, by name, or a second \
                 entry that a template fills from `secondary`. If it verifies no tokens, give its pods, its workload or the \
                 policy the annotation {}: \"true\"",
                annotation::SIGNS_ONLY
            ),
            Self::NextKey => {
                "never gets the Next key, so its old pods would refuse the tokens of its new ones; fill its second \
                key from `secondary`, which has the Retired key and then the Next one, or have it read jwks.json"
                    .into()
            }
            Self::RetiredKey => {
                "never gets a Retired key, so a rotation would have it refuse every live token; fill its second \
                key from `secondary`, which has the Retired key and then the Next one, or have it read jwks.json"
                    .into()
            }
            Self::OtherFamily => {
                "cannot have an HMAC key and an asymmetric one at once, so it would refuse the tokens of one \
                of them; have it read jwks.json in place of such entries, or put spec.algorithm back"
                    .into()
            }
            Self::Room(room) => format!(
                "has room for only {room} Retired {}, so a rotation waits until an old key has expired; rotate less often, \
                 or have it read jwks.json or a template that lists `keys`",
                if room == 1 { "key" } else { "keys" }
            ),
        };
        Shortage { room: self.room(), message: format!("{who} {problem}") }
    }
}

/// Such as "A, B and C".
pub(super) fn list(entries: &BTreeSet<&str>) -> String {
    let mut names: Vec<String> = entries.iter().take(MAX_ENTRIES_NAMED).map(|name| (*name).to_owned()).collect();
    if entries.len() > names.len() {
        names.push(format!("{} more", entries.len() - names.len()));
    }
    match names.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => names.concat(),
    }
}
