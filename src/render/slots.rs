//! Works out which keys each entry shows, from its name or from the variables in its template.

use std::collections::BTreeMap;

use super::template::variables;
use crate::{
    api::names::entry,
    jose::import::Format,
    ring::{AdoptedEntry, Slot, Slots},
};

/// The keys in the entry `name` of the policy's Secret. Returns `None` if the entry is not one of the policy's.
pub fn entry_slots(
    name: &str,
    templates: &BTreeMap<String, String>,
    adopted: &BTreeMap<String, AdoptedEntry>,
) -> Option<Slots> {
    let secondary = Slots { secondary: true, ..Slots::NONE };
    Some(match (name, templates.get(name), adopted.get(name)) {
        (entry::JWKS, ..) => Slots::KEY_SET,
        (entry::CURRENT_JWK | entry::CURRENT_KEY, ..) => Slots::SIGNING_KEY,
        (entry::CURRENT_PUB, ..) => Slots { current: true, ..Slots::NONE },
        (entry::SECONDARY_KEY, ..) => secondary,
        _ if entry::STANDARD.contains(&name) => Slots::NONE,
        (_, Some(text), _) => template_slots(text),
        (_, _, Some(AdoptedEntry { slot: Slot::Secondary, .. })) => secondary,
        (_, _, Some(AdoptedEntry { format: Format::Jwks, .. })) => Slots::SIGNING_KEY | secondary,
        (_, _, Some(_)) => Slots::SIGNING_KEY,
        (_, None, None) => return None,
    })
}

/// The keys that a template can show. One that lists `keys` is taken to show them all, and to sign with the first.
pub fn template_slots(text: &str) -> Slots {
    let slots = variables(text).into_iter().map(|path| {
        let mut parts = path.split('.');
        let (name, field) = (parts.next().unwrap_or_default(), parts.next());
        let shows_key = field.is_none_or(|field| ["key", "jwk", "pub"].contains(&field));
        match name {
            "keys" => Slots::KEY_SET | Slots::SIGNING_KEY,
            "jwks" => Slots::KEY_SET,
            _ if !shows_key => Slots::NONE,
            "current" => Slots { signs: field != Some("pub"), current: true, ..Slots::NONE },
            "next" => Slots { next: true, ..Slots::NONE },
            "previous" => Slots { previous: true, ..Slots::NONE },
            "secondary" => Slots { secondary: true, ..Slots::NONE },
            _ => Slots::NONE,
        }
    });
    slots.fold(Slots::NONE, |all, slots| all | slots)
}
