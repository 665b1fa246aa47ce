//! Works out which keys each entry shows, from its name or from the variables in its template.

use std::collections::BTreeMap;

use keywheel_api::names::entry;
use keywheel_ring::{AdoptedEntry, Slots};

use super::{context::KEY_NAMES, template::variables};

/// The keys in the entry `name` of the policy's Secret. Returns `None` if the entry is not one of the policy's.
pub fn entry_slots(
    name: &str,
    templates: &BTreeMap<String, String>,
    adopted: &BTreeMap<String, AdoptedEntry>,
) -> Option<Slots> {
    let secondary = Slots { secondary: true, ..Slots::NONE };
    Some(match (name, templates.get(name), adopted.get(name)) {
        (entry::JWKS, ..) => Slots::KEY_SET,
        (entry::CURRENT_JWK, ..) => Slots::SIGNING_KEY | Slots::KID,
        (entry::CURRENT_KEY, ..) => Slots::SIGNING_KEY,
        (entry::CURRENT_KID | entry::SECONDARY_KID, ..) => Slots::KID,
        (entry::CURRENT_PUB, ..) => Slots { current: true, ..Slots::NONE },
        (entry::SECONDARY_KEY, ..) => secondary,
        _ if entry::STANDARD.contains(&name) => Slots::NONE,
        (_, Some(text), _) => template_slots(text),
        (_, _, Some(adopted)) => adopted.slots(),
        (entry::CURRENT_TRANSIT, None, None) => Slots::SIGNING_KEY,
        (_, None, None) => return None,
    })
}

/// The keys that a template can show. One that lists `keys` is taken to show them all, and to sign with the first.
pub fn template_slots(text: &str) -> Slots {
    let slots = variables(text).into_iter().map(|path| {
        let mut parts = path.split('.');
        let (name, field) = (parts.next().unwrap_or_default(), parts.next());
        let shows_key =
            field.is_none_or(|field| ["key", "jwk", "pub", "pkcs1", "sec1", "cert", "transit"].contains(&field));
        let kids = KEY_NAMES.contains(&name) && field.is_none_or(|field| ["kid", "jwk"].contains(&field));
        let keys = match name {
            "keys" => Slots::KEY_SET | Slots::SIGNING_KEY,
            "jwks" => Slots::KEY_SET,
            _ if !shows_key => Slots::NONE,
            "current" => Slots { signs: !matches!(field, Some("pub" | "cert")), current: true, ..Slots::NONE },
            "next" => Slots { next: true, ..Slots::NONE },
            "previous" => Slots { previous: true, ..Slots::NONE },
            "secondary" => Slots { secondary: true, ..Slots::NONE },
            _ => Slots::NONE,
        };
        keys | Slots { kids, ..Slots::NONE }
    });
    slots.fold(Slots::NONE, |all, slots| all | slots)
}

/// Whether a template names the Current key's private half.
pub fn shows_private_key(text: &str) -> bool {
    variables(text).iter().any(|path| {
        let mut parts = path.split('.');
        parts.next() == Some("current") && parts.next().is_none_or(|it| ["key", "jwk", "pkcs1", "sec1"].contains(&it))
    })
}

/// Whether an app may get a fixed number of keys, and find them by their kids. Such an app has no place for a second kid.
pub fn has_fixed_slots<'a>(
    mut templates: impl Iterator<Item = &'a String>,
    adopted: &BTreeMap<String, AdoptedEntry>,
) -> bool {
    let is_fixed = |path: &String| match path.split_once('.').map_or((&**path, None), |(name, rest)| (name, Some(rest)))
    {
        ("secondary", _) => true,
        ("next" | "previous", field) => field.is_none_or(|field| field == "kid" || field.starts_with("jwk")),
        _ => false,
    };
    let may_be_fixed = |text: &String| ["secondary", "next", "previous"].iter().any(|name| text.contains(name));
    adopted.values().any(AdoptedEntry::shows_kids)
        || templates.any(|text| may_be_fixed(text) && variables(text).iter().any(is_fixed))
}
