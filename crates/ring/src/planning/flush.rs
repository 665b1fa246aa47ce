//! Makes verifiers drop a removed key, when they fetch keys only for a kid that they lack.
//!
//! A Next key is published long before it signs, so such a verifier never meets an unknown kid, and would keep a removed
//! key until two rotations later. The cure is to sign under a kid that was first published with the removal or after it.
//! Whoever has that kid has fetched since the removal, and whoever lacks it now fetches.
//!
//! So the Current key gets a second kid, which waits as a Next key does before it signs. A kid that is derived from its key
//! cannot be changed, and an app with fixed slots has no place for another. A revocation then brings a rotation to a new key
//! instead, and an expiry brings nothing. A stranger's key that is taken out of the published set counts as revoked.

use keywheel_api::{KidFormat, reason::Reason};
use serde::{Deserialize, Serialize};

use super::planner::Planner;
use crate::{Key, Ring, UnixTime, storage::history::Requester};

/// No more kids than this wait at once. The one that a further removal calls for is published when a place is free.
const MAX_NEW_NAMES: usize = 8;

/// An expired key is no emergency, so its flush lets caches that outlast `propagationDelay` end by themselves. The new kid
/// waits for this many times that delay, up to this many seconds.
const UNHURRIED_DELAYS: u32 = 3;
const MAX_UNHURRIED_WAIT: u32 = 30 * 60;

/// What is known about the last removal of a published key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flush {
    since: UnixTime,
    /// The accepted kids that were first published with the removal or after it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    kids: Vec<String>,
    /// Only an expiry calls for it, and the policy has windows. So the new kid begins to sign in a window.
    #[serde(default, rename = "mayWait", skip_serializing_if = "std::ops::Not::not")]
    may_wait: bool,
    /// Only an expiry calls for the kid that is still to be published.
    #[serde(default, rename = "afterExpiry", skip_serializing_if = "std::ops::Not::not")]
    after_expiry: bool,
    /// The kids that have yet to sign, and that only an expiry called for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unhurried: Vec<String>,
    /// The last version of the published set in which a stranger's key was found.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tainted: Option<String>,
}

impl Flush {
    /// The flush for a revocation at `since`.
    fn new(since: UnixTime, kids: Vec<String>) -> Self {
        Self { since, kids, may_wait: false, after_expiry: false, unhurried: Vec::new(), tainted: None }
    }
}

impl Ring {
    /// Whether a revocation has called for a kid, or a key, that is published and has yet to sign.
    pub(crate) fn is_flushing_a_revocation(&self) -> bool {
        let Some(flush) = self.flush.as_ref().filter(|flush| !flush.may_wait) else { return false };
        let is_new = |key: &Key| flush.kids.contains(&key.kid);
        !self.current.iter().any(is_new) && self.next.iter().chain(&self.new_names).any(is_new)
    }

    /// Notes that the new kids are there because of a revocation at `since`, in a ring that was made from a status.
    pub fn resume_flush(&mut self, since: UnixTime) {
        let kids: Vec<String> = self.new_names.iter().map(|name| name.kid.clone()).collect();
        self.flush = (!kids.is_empty()).then_some(Flush::new(since, kids));
    }

    /// When a new kid of the Current key has been published for long enough to sign.
    pub(crate) fn name_is_ready_at(&self, name: &Key) -> Option<UnixTime> {
        let propagated_at = name.propagated_at(&self.settings)?;
        if !self.flush.as_ref().is_some_and(|flush| flush.unhurried.contains(&name.kid)) {
            return Some(propagated_at);
        }
        let wait = self.settings.propagation_delay.saturating_mul(UNHURRIED_DELAYS).min(MAX_UNHURRIED_WAIT);
        Some(propagated_at.max(name.delivered_at? + wait))
    }
}

impl Planner<'_> {
    fn flushes_caches(&self) -> bool {
        // A spec that cannot be read may not say what its author chose, so a flush that is under way goes on.
        self.spec.flush_caches.unwrap_or(self.spec.serves_keys || self.inputs.delivery.replica_flushes)
            || (self.spec.settings.is_none() && self.ring.flush.is_some())
    }

    /// Whether the apps would take tokens under a second kid. `flushCaches: true` is their author's word for it.
    fn apps_take_a_second_kid(&self) -> bool {
        let has_fixed_slots = self.ring.settings.is_two_key() || self.inputs.delivery.has_fixed_slots;
        self.spec.flush_caches == Some(true) || !(has_fixed_slots || self.spec.has_fixed_kid)
    }

    fn can_be_renamed(&self, key: &Key) -> bool {
        self.ring.settings.kid_format == KidFormat::Dated
            && !key.material.derives(&key.kid)
            && self.apps_take_a_second_kid()
    }

    pub fn name_is_ready(&self, name: &Key) -> bool {
        self.ring.name_is_ready_at(name).is_some_and(|at| at <= self.agreed_now)
    }

    fn is_new_to_verifiers(&self, key: &Key) -> bool {
        self.ring.flush.as_ref().is_some_and(|flush| flush.kids.contains(&key.kid))
    }

    /// The Current key, if a verifier that still has the removed key may know its kid.
    fn known_signer(&self) -> Option<&Key> {
        let current = self.ring.current.as_ref().filter(|_| self.ring.flush.is_some() && self.flushes_caches())?;
        (!current.algorithm.is_hmac() && !self.is_new_to_verifiers(current)).then_some(current)
    }

    /// Starts a flush for a key that was revoked. Even one that never signed counts, since a thief can sign with it.
    pub fn flush_revoked(&mut self, key: &Key) {
        if !key.algorithm.is_hmac() {
            self.start_urgent_flush();
        }
    }

    /// Starts a flush if verifiers may have fetched a stranger's key, once for each version of the set that has one.
    pub fn flush_strangers(&mut self) {
        if self.ring.handled.record_flushed_for(&self.inputs.delivery.tainted_at_replicas) {
            self.start_urgent_flush();
        }
        let found = &self.inputs.delivery.tainted_version;
        if found.is_some() && self.ring.flush.as_ref().is_none_or(|flush| flush.tainted != *found) {
            self.start_urgent_flush();
            self.ring.flush.iter_mut().for_each(|flush| flush.tainted.clone_from(found));
        }
    }

    fn start_urgent_flush(&mut self) {
        // A kid that was waiting for a window would now sign at once, and restart workloads without flushing this key.
        if !self.may_rename() {
            self.drop_new_names(usize::MAX, "a revocation needs a newer kid");
        }
        self.start_flush(Flush::new(self.now, Vec::new()));
    }

    fn start_flush(&mut self, mut flush: Flush) {
        if self.flushes_caches() {
            if let Some(earlier) = self.ring.flush.take() {
                (flush.unhurried, flush.tainted) = (earlier.unhurried, earlier.tainted);
            }
            self.ring.flush = Some(flush);
        }
    }

    pub fn flush_may_wait(&self) -> bool {
        self.ring.flush.as_ref().is_none_or(|flush| flush.may_wait)
    }

    /// Whether the windows let a new kid be published, and sign, now.
    pub fn may_rename(&self) -> bool {
        self.is_open() || !self.flush_may_wait()
    }

    /// Starts a flush for a key that expired, unless that would take a rotation, which would lead to another expiry.
    pub fn flush_expired(&mut self, key: &Key) {
        if key.algorithm.is_hmac() || !self.ring.current.as_ref().is_some_and(|current| self.can_be_renamed(current)) {
            return;
        }
        let includes_a_revocation = !self.flush_may_wait() && self.known_signer().is_some();
        let is_waiting = |flush: &Flush| self.ring.new_names.iter().any(|name| flush.kids.contains(&name.kid));
        let revocation_lacks_kid = self.known_signer().is_some()
            && self.ring.flush.as_ref().is_some_and(|flush| !flush.after_expiry && !is_waiting(flush));
        self.start_flush(Flush {
            may_wait: self.spec.windows.is_some() && !includes_a_revocation,
            after_expiry: !revocation_lacks_kid,
            ..Flush::new(self.now, Vec::new())
        });
    }

    /// Since when a revocation has been waiting for a new key to sign, because the Current key cannot be renamed.
    fn flush_needs_new_key(&self) -> Option<UnixTime> {
        self.known_signer().filter(|current| !self.can_be_renamed(current))?;
        self.ring.flush.as_ref().filter(|flush| !flush.after_expiry).map(|flush| flush.since)
    }

    /// Since when a flush has called for a rotation. Followed keys are another system's to rotate.
    pub fn flush_needs_rotation(&self) -> Option<UnixTime> {
        if self.spec.follows { None } else { self.flush_needs_new_key() }
    }

    /// Says so if verifiers keep a revoked key, and nothing will change that until a person acts.
    pub fn report_blocked_flush(&mut self) {
        let fix = match self.flush_needs_new_key() {
            None => return,
            Some(_) if self.spec.suspend => "set suspend to false",
            Some(_) if self.spec.pin.is_some() => "remove spec.pin",
            Some(_) if self.spec.follows && !self.ring.next.iter().any(|next| self.is_new_to_verifiers(next)) => {
                "put a new key in spec.import.current"
            }
            Some(_) => return,
        };
        self.findings.push(Reason::FlushBlocked.because(format!(
            "verifiers that never refresh still accept a revoked key, until a key that was made after it signs; {fix}. If \
             you have none, or have restarted them, set publish.flushCaches to false"
        )));
    }

    /// Whether the Next key would flush nothing, and has to make way for a new one. It stays while no other could be staged
    /// or waited for.
    pub fn next_would_not_flush(&self, next: &Key) -> bool {
        let can_wait = !self.is_paused() && self.spec.pin.is_none() && !self.must_replace_signer() && !self.is_forced();
        can_wait && !self.is_new_to_verifiers(next) && self.flush_needs_rotation().is_some()
    }

    /// Called before another key takes over. A flush is over if every signer has had time to use its kid. Otherwise it goes
    /// on with the successor.
    pub fn hand_over_flush(&mut self) {
        let was_used = |key: &Key| {
            let everywhere_at = key.activated_at.map(|at| at + self.ring.settings.propagation_delay);
            self.is_new_to_verifiers(key) && everywhere_at.is_some_and(|at| at <= self.agreed_now)
        };
        if self.inputs.delivery.complete && self.ring.current.as_ref().is_some_and(was_used) {
            self.ring.flush = None;
        }
        self.drop_new_names(usize::MAX, "another key signs");
    }

    /// Signs under the newest kid that every consumer has. The key stays the same, so neither `suspend` nor `pin` stops this,
    /// and the schedule goes on as it was.
    pub fn rename(&mut self) {
        if !self.flushes_caches() {
            self.ring.flush = None;
        }
        if !self.flushes_caches() || (!self.apps_take_a_second_kid() && self.spec.settings.is_some()) {
            if !self.is_open() && !self.ring.new_names.is_empty() {
                return self.defer("the removal of a kid that never signed");
            }
            return self.drop_new_names(usize::MAX, "caches are no longer flushed by a second kid");
        }
        if !self.may_rename() {
            if let Some(name) = self.ring.new_names.iter().rfind(|name| self.name_is_ready(name)) {
                self.defer(format!("the switch to the kid {}", name.kid));
            }
            return;
        }
        let may_sign = |name: &Key| self.may_sign(name) && self.name_is_ready(name);
        let Some(newest) = self.ring.new_names.iter().rposition(may_sign) else { return };
        self.drop_new_names(newest, "a newer kid signs");
        let name = self.ring.new_names.remove(0);
        self.record(Reason::KeyRenamed, Some(&name.kid), Requester::cause("to flush verifiers' caches"));
        self.sign_with(name);
    }

    /// Drops the oldest `count` of the kids that have yet to sign.
    pub fn drop_new_names(&mut self, count: usize, cause: &str) {
        let count = count.min(self.ring.new_names.len());
        for name in self.ring.new_names.drain(..count).collect::<Vec<_>>() {
            self.drop_kid(name, cause);
        }
    }

    /// Publishes a new kid for the Current key, if it has none that dates from the last removal.
    pub fn stage_name(&mut self) {
        let Some(mut flush) = self.ring.flush.take() else { return };
        flush.kids.extend(self.recorded(Reason::KeyStaged).cloned());
        flush.kids.retain(|kid| self.ring.accepts(kid));
        flush.unhurried.retain(|kid| self.ring.new_names.iter().any(|name| name.kid == *kid));
        self.ring.flush = Some(flush);

        let names = &self.ring.new_names;
        let is_needed = names.len() < MAX_NEW_NAMES && !names.iter().any(|name| self.is_new_to_verifiers(name));
        let Some(current) = self.known_signer().filter(|key| is_needed && self.can_be_renamed(key)) else { return };
        if !self.may_rename() && !self.has_changed_keys() {
            return self.defer("a new kid for the Current key");
        }
        let (name, cause) =
            (current.renamed(self.new_kid(current), self.now), format!("another kid for {}", current.kid));
        self.record(Reason::KidStaged, Some(&name.kid), Requester::cause(&cause));
        if let Some(flush) = &mut self.ring.flush {
            flush.kids.push(name.kid.clone());
            flush.unhurried.extend(flush.after_expiry.then(|| name.kid.clone()));
        }
        self.ring.new_names.push(name);
    }

    /// A dated kid that the ring has never had. It ends as the key's last one did, so that people can see that they belong
    /// together.
    fn new_kid(&self, key: &Key) -> String {
        let fingerprint = key.material.fingerprint();
        let own = key.kid.rsplit('-').next().filter(|word| !key.imported && word.len() <= 12);
        let mut kids = (0..).map(|later| dated_kid(self.now + later, own.unwrap_or(&fingerprint[..12])));
        kids.find(|kid| !self.ring.knows(kid)).expect("the kids have no end")
    }
}

pub(crate) fn dated_kid(at: UnixTime, suffix: &str) -> String {
    format!("{}-{suffix}", at.timestamp().strftime("%Y%m%d-%H%M%S"))
}
