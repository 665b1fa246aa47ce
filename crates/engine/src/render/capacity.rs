//! How many keys an entry has a place for, and which.

use std::ops::BitOr;

use keywheel_api::names::entry;
use keywheel_ring::{AdoptedEntry, EntrySlot, Slots};

use super::probe::{Fields, Probe};

/// The keys that an entry, or several together, can show. [`Slots`] errs on the side of more keys, since it says what a pod
/// may hold. This says what a pod can count on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub current: bool,
    /// It has the public half of the Current key as such.
    pub(crate) public_half: bool,
    pub next: bool,
    /// It has the Retired key while there is one, and otherwise the Next key.
    pub secondary: bool,
    /// How many of the newest Retired keys it has.
    pub retired: usize,
    /// It can have HMAC keys and asymmetric ones at once, and says which is which.
    pub(crate) mixes_families: bool,
}

impl Capacity {
    pub(crate) const NONE: Self =
        Self { current: false, public_half: false, next: false, secondary: false, retired: 0, mixes_families: false };
    pub const KEY_SET: Self =
        Self { current: true, next: true, retired: usize::MAX, mixes_families: true, ..Self::NONE };
    const CURRENT: Self = Self { current: true, ..Self::NONE };
    const SECONDARY: Self = Self { secondary: true, ..Self::NONE };

    /// For the standard entries that a policy with these terms has. The others have no key, or are absent.
    pub(crate) fn of_standard_entries(is_hmac: bool, max_keys: usize) -> impl Iterator<Item = (&'static str, Self)> {
        let signing =
            [entry::CURRENT_JWK, entry::CURRENT_KEY, entry::CURRENT_TRANSIT].map(|name| (name, Self::CURRENT));
        let public = (!is_hmac).then_some((entry::CURRENT_PUB, Self { public_half: true, ..Self::CURRENT }));
        let secondary = (max_keys == 2).then_some((entry::SECONDARY_KEY, Self::SECONDARY));
        signing.into_iter().chain([(entry::JWKS, Self::KEY_SET)]).chain(public).chain(secondary)
    }

    pub(crate) fn of_imported(entry: &AdoptedEntry) -> Self {
        let Slots { signs, secondary, all, .. } = entry.slots();
        let current = entry.slot == EntrySlot::Current;
        let mixes_families = all && entry.shape().is_some_and(|shape| shape.has_kids() && shape.has_private_keys());
        let (public_half, retired) = (current && !signs, if all { usize::MAX } else { 0 });
        Self { current, public_half, next: all, secondary: secondary && !all, retired, mixes_families }
    }

    pub(crate) fn of_template(text: &str, max_keys: usize) -> Self {
        let probe = Probe::of(text, max_keys);
        let [current, next, previous, secondary] = &probe.named;
        let named = Self {
            next: next.shows_key(),
            secondary: secondary.shows_key(),
            retired: previous.shows_key().into(),
            ..Self::of_current(current)
        };
        let listed = match probe.listed.as_deref() {
            Some([current, next, retired @ ..]) => {
                let shown = retired.iter().take_while(|fields| fields.shows_key()).count();
                Self {
                    next: next.shows_key(),
                    retired: if shown == retired.len() { usize::MAX } else { shown },
                    mixes_families: next.shows_key() && !probe.lists_bare_text(),
                    ..Self::of_current(current)
                }
            }
            _ if probe.reads_list => Self { mixes_families: false, ..Self::KEY_SET },
            _ => Self::NONE,
        };
        named | listed | if probe.reads_jwks { Self::KEY_SET } else { Self::NONE }
    }

    fn of_current(fields: &Fields) -> Self {
        Self { current: fields.shows_key(), public_half: fields.shows_public_half(), ..Self::NONE }
    }

    pub fn has_keys(self) -> bool {
        self != Self::NONE
    }

    pub(crate) fn has_several_keys(self) -> bool {
        let others = [self.current, self.next, self.secondary].into_iter().filter(|slot| *slot).count();
        self.retired.saturating_add(others) > 1
    }
}

impl BitOr for Capacity {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            current: self.current || other.current,
            public_half: self.public_half || other.public_half,
            next: self.next || other.next,
            secondary: self.secondary || other.secondary,
            retired: self.retired.max(other.retired),
            mixes_families: self.mixes_families || other.mixes_families,
        }
    }
}

/// Whether a template shows a key other than the Current one as bare text. That is a secret under HMAC and a public key under
/// any other algorithm, and an app cannot tell which it has been given.
pub fn shows_bare_keys(text: &str, max_keys: usize) -> bool {
    let probe = Probe::of(text, max_keys);
    probe.lists_bare_text() || probe.named[1..].iter().any(Fields::shows_bare_text)
}
