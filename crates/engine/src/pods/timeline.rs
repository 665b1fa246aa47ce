//! Which keys a policy had at any time in the past, worked out from its keys and its history.
//!
//! It is built from a status, so that the operator and `keywheel consumers` come to the same answer.

use std::collections::BTreeMap;

use keywheel_api::{JwtSecretPolicyStatus, KeyState, KeyStatus, names::IMPORTED_KID_PREFIX, reason::Reason};
use keywheel_ring::{MAX_RECORDS, Slots, UnixTime};

const ALWAYS: UnixTime = UnixTime(i64::MIN);

pub struct Timeline {
    keys: BTreeMap<String, Life>,
    /// Each key that began to sign, oldest first.
    signers: Vec<(UnixTime, String)>,
    /// Leads from each kid of a renamed key, step by step, to one kid that all of them share.
    links: BTreeMap<String, String>,
    /// The kid that stands for each key now, by that shared kid.
    present_kids: BTreeMap<String, String>,
    /// When the first keys were generated. A pod that is older has keys from somewhere else.
    pub(crate) begins: Option<UnixTime>,
    /// The history has been cut before this time, so keys that were removed earlier are not known.
    pub(crate) known_since: Option<UnixTime>,
}

/// When a key was in the outputs under one kid.
pub struct Life {
    pub added: UnixTime,
    pub removed: Option<UnixTime>,
    /// It entered the ring as the Next key.
    was_staged: bool,
    /// Absent if the key has been destroyed.
    pub state: Option<KeyState>,
    pub is_hmac: bool,
}

impl Timeline {
    pub fn of(status: &JwtSecretPolicyStatus) -> Self {
        let first = status.history.first().map(|entry| UnixTime::from(entry.at.0));
        let known_since = first.filter(|_| status.history.len() >= MAX_RECORDS);
        let (keys, signers, links, present_kids) = Default::default();
        let mut timeline = Self { keys, signers, links, present_kids, begins: None, known_since };
        // The records of a ring's creation are at the start of a history that has not been cut.
        let mut is_creation = known_since.is_none();
        for entry in &status.history {
            let (Some(kid), Some(action)) = (&entry.kid, Reason::parse(&entry.action)) else { continue };
            is_creation &= matches!(action, Reason::KeysCreated | Reason::KeyImported | Reason::ImportWarning);
            timeline.replay(action, kid, entry.at.0.into(), is_creation);
        }
        for key in status.keys.iter().flat_map(KeyStatus::names) {
            let (created, activated) =
                (UnixTime::from(key.created_at.0), key.activated_at.as_ref().map(|at| at.0.into()));
            // A key that signed from the moment at which it was made had no predecessor that is still known.
            let is_first = activated == Some(created) && timeline.signers.iter().all(|(at, _)| *at > created);
            let is_known = timeline.keys.contains_key(&key.kid);
            let life = timeline.life(&key.kid);
            if !is_known && !is_first {
                (life.added, life.was_staged) = (created, key.state == KeyState::Next || activated.is_some());
            }
            (life.state, life.is_hmac) = (Some(key.state), key.algorithm.is_hmac());
            life.removed = match key.state {
                KeyState::Expired => life.removed.or(key.expires_at.as_ref().map(|at| at.0.into())),
                _ => None,
            };
            if let Some(at) = activated.filter(|at| {
                !timeline.signers.iter().any(|it| it.1 == key.kid && (it.0 == *at || is_first || *at == created))
            }) {
                timeline.signers.push((
                    if is_first && key.kid.starts_with(IMPORTED_KID_PREFIX) { ALWAYS } else { at },
                    key.kid.clone(),
                ));
            }
        }
        timeline.signers.sort_by_key(|(at, _)| *at);
        for key in &status.keys {
            key.other_kids.iter().for_each(|other| timeline.join(&other.kid, &key.kid));
        }
        // A key stands under the kid that the status lists it by. If it is destroyed, it stands under the kid that it left with.
        let left = |action: &str| matches!(Reason::parse(action), Some(Reason::KeyExpired | Reason::KeyRevoked));
        let last = status.history.iter().filter(|entry| left(&entry.action)).filter_map(|entry| entry.kid.as_ref());
        for kid in last.chain(status.keys.iter().map(|key| &key.kid)) {
            timeline.present_kids.insert(timeline.shared_kid(kid).into(), kid.clone());
        }
        timeline
    }

    /// Records that two kids are of one key.
    fn join(&mut self, kid: &str, other: &str) {
        let (kid, other) = (self.shared_kid(kid).to_owned(), self.shared_kid(other).to_owned());
        if kid != other {
            self.links.insert(kid, other);
        }
    }

    fn shared_kid<'a>(&'a self, kid: &'a str) -> &'a str {
        std::iter::successors(Some(kid), |kid| self.links.get(*kid).map(String::as_str)).last().unwrap_or(kid)
    }

    /// The kid that stands for the key which has or had `kid`. That kid's life says what has become of the key.
    pub(crate) fn present_kid<'a>(&'a self, kid: &'a str) -> &'a str {
        self.present_kids.get(self.shared_kid(kid)).map_or(kid, String::as_str)
    }

    pub(crate) fn is_same_key(&self, kid: &str, other: &str) -> bool {
        self.shared_kid(kid) == self.shared_kid(other)
    }

    fn life(&mut self, kid: &str) -> &mut Life {
        let unknown = Life { added: ALWAYS, removed: None, was_staged: false, state: None, is_hmac: false };
        self.keys.entry(kid.into()).or_insert(unknown)
    }

    fn replay(&mut self, action: Reason, kid: &str, at: UnixTime, is_creation: bool) {
        match action {
            // The first keys are in the first Secret that any pod can have read. Imported ones were there even before.
            Reason::KeysCreated | Reason::KeyImported if is_creation => {
                let is_signer = self.signers.is_empty();
                self.life(kid).was_staged = action == Reason::KeysCreated && !is_signer;
                if is_signer {
                    self.signers.push((ALWAYS, kid.into()));
                    self.begins = Some(at).filter(|_| action == Reason::KeysCreated);
                }
            }
            Reason::KeyImported | Reason::KeyStaged => {
                let life = self.life(kid);
                (life.added, life.removed, life.was_staged) = (at, None, action == Reason::KeyStaged);
            }
            Reason::KeyRotated | Reason::RolledBack => self.signers.push((at, kid.into())),
            Reason::KidStaged | Reason::KeyRenamed => {
                if let Some((_, signer)) = self.signers.last().cloned() {
                    self.join(kid, &signer);
                }
                match action {
                    Reason::KidStaged => self.life(kid).added = at,
                    _ => self.signers.push((at, kid.into())),
                }
            }
            Reason::KeyExpired | Reason::KeyRevoked | Reason::KeyPruned | Reason::KidDropped => {
                self.life(kid).removed.get_or_insert(at);
            }
            Reason::KeyRestored => self.life(kid).removed = None,
            _ => {}
        }
    }

    pub fn key(&self, kid: &str) -> Option<&Life> {
        self.keys.get(kid)
    }

    pub(crate) fn keys_in(&self, state: KeyState) -> impl Iterator<Item = &str> {
        self.keys.iter().filter(move |(_, life)| life.state == Some(state)).map(|(kid, _)| kid.as_str())
    }

    /// When `kid` last stopped being the Current key.
    pub(crate) fn replaced_at(&self, kid: &str) -> Option<UnixTime> {
        let index = self.signers.iter().rposition(|(_, signer)| signer == kid)?;
        self.signers.get(index + 1).map(|(at, _)| *at)
    }

    /// Every key that signed at some moment from the end of the second `after` to the end of the second `until`. The flag
    /// says that the signer is unknown for a part of that time.
    pub(crate) fn signers_between(&self, after: UnixTime, until: UnixTime) -> (Vec<&str>, bool) {
        let started = self.signers.partition_point(|(at, _)| *at <= after);
        let signers = self.signers[started.saturating_sub(1)..].iter().take_while(|(at, _)| *at <= until.max(after));
        (signers.map(|(_, kid)| kid.as_str()).collect(), started == 0)
    }

    /// The seconds whose ends show every version that there was in that same span.
    pub(crate) fn versions_between(&self, after: UnixTime, until: UnixTime) -> Vec<UnixTime> {
        let changes = self.keys.values().flat_map(|life| [Some(life.added), life.removed]).flatten();
        let changes = changes.chain(self.signers.iter().map(|(at, _)| *at)).filter(|at| after < *at && *at <= until);
        let mut times: Vec<UnixTime> = changes.chain([after]).collect();
        times.sort_unstable();
        times.dedup();
        times
    }

    /// The keys that `slots` showed at the end of the second `time`.
    pub(crate) fn shown(&self, slots: Slots, time: UnixTime) -> Vec<&str> {
        let is_there = |life: &Life| life.added <= time && life.removed.is_none_or(|removed| time < removed);
        let there: Vec<&str> =
            self.keys.iter().filter(|(_, life)| is_there(life)).map(|(kid, _)| kid.as_str()).collect();
        if slots.all {
            return there;
        }
        let signers = self.signers.iter().rev().filter(|(at, _)| *at <= time).map(|(_, kid)| kid.as_str());
        let signers: Vec<&str> = signers.collect();
        let current = signers.first().copied();
        let has_not_signed = |kid: &&str| !signers.iter().any(|signer| self.is_same_key(signer, kid));
        let is_other_key = |kid: &&str| !current.is_some_and(|current| self.is_same_key(current, kid));
        let next = there.iter().copied().filter(has_not_signed).find(|kid| self.keys[*kid].was_staged);
        // A key that was imported as `previous` is Retired though it has never signed here.
        let imported = there.iter().copied().filter(has_not_signed).find(|kid| !self.keys[*kid].was_staged);
        let previous = signers.iter().copied().filter(is_other_key).find(|kid| there.contains(kid)).or(imported);
        let filled = [
            (slots.current, current),
            (slots.next, next),
            (slots.previous, previous),
            (slots.secondary, previous.or(next)),
        ];
        // An empty slot shows the Current key.
        filled.into_iter().filter(|(is_read, _)| *is_read).filter_map(|(_, kid)| kid.or(current)).collect()
    }
}
