//! Which key signs: staging, promotion and rollback.

use keywheel_api::{KeyState, reason::Reason};

use super::{planner::Planner, requests::PendingRotation};
use crate::{Key, UnixTime, storage::history::Requester};

impl Planner<'_> {
    /// Whether the Current key is revoked or gone. It is then replaced even if the policy is suspended or Stalled.
    pub fn must_replace_signer(&self) -> bool {
        self.ring.current.as_ref().is_none_or(|current| current.revoked_at.is_some())
    }

    pub fn is_forced(&self) -> bool {
        self.ring.pending.as_ref().is_some_and(|request| request.forced)
    }

    pub fn is_pinned(&self) -> bool {
        self.spec.pin.as_ref().is_some_and(|kid| self.find_pinnable(kid).is_ok())
    }

    /// A Next key has signed nothing, so one that no longer fits the spec can simply go.
    pub fn drop_outdated_next(&mut self) {
        let Some(next) = &self.ring.next else { return };
        let settings = &self.ring.settings;
        let cause = if self.ring.accepted_count() > settings.max_keys {
            "maxKeys was lowered"
        } else if self.spec.follows && !next.imported {
            "keys are now followed"
        } else if !self.spec.follows && next.kind() != settings.kind {
            self.kind_change(next)
        } else if self.next_would_not_flush(next) {
            "only a key that is made after a revocation flushes verifiers' caches"
        } else {
            return;
        };
        if self.may_rotate() {
            self.drop_next(cause);
        } else {
            self.defer_next_key(format!("the removal of the Next key, as {cause}"));
        }
    }

    /// Why `key` is not of the kind that the spec names.
    fn kind_change(&self, key: &Key) -> &'static str {
        match key.kind().store == self.ring.settings.kind.store {
            true => "the algorithm or key size changed",
            false => "keyStore changed",
        }
    }

    /// Who asked for the rotation that is pending, or else which edit did.
    fn requester_of(&self, request: &PendingRotation) -> Requester {
        let edit = || self.ring.current.as_ref().map(|key| Requester::cause(self.kind_change(key)));
        request.asked.clone().or_else(edit).unwrap_or_default()
    }

    pub fn drop_next(&mut self, cause: &str) {
        if let Some(next) = self.ring.next.take() {
            if next.imported {
                self.ring.handled.followed = None;
            }
            self.record(Reason::KeyPruned, Some(&next.kid), Requester::cause(cause));
        }
    }

    /// Promotes a key if a pin, a revocation, a request or the schedule calls for it.
    pub fn choose_signer(&mut self) {
        self.apply_pin();
        let pinned = self.is_pinned();
        if self.ring.current.is_none() {
            let requester = self.signer_revoked_by.take().unwrap_or_default();
            self.promote_now(requester.or_cause("the signing key was revoked"));
        } else if self.is_forced() && !pinned {
            let requester = self.ring.pending.as_ref().map(|request| self.requester_of(request)).unwrap_or_default();
            self.promote_now(requester);
        } else if let Some(requester) = self.open_rotation()
            && self.ring.next.as_ref().is_some_and(|next| self.may_sign(next))
            && let Some(next) = self.ring.next.take()
        {
            self.promote(next, Reason::KeyRotated, requester);
        }
        // A forced rotation that cannot happen now becomes an ordinary request. If it stayed forced, it would skip the
        // waits at some later time, when nobody expects tokens to be refused.
        if let Some(request) = self.ring.pending.as_mut().filter(|_| pinned || self.spec.follows) {
            request.forced = false;
        }
    }

    /// Who wants a rotation now, if nothing but the Next key's own delivery could stand in its way.
    fn open_rotation(&self) -> Option<Requester> {
        let (due, requester) = self.due()?;
        (due <= self.now && self.may_rotate() && self.has_slots_for_next() && !self.waits_for_escrow())
            .then_some(requester)
    }

    /// A key that signed before the escrow had it could not be restored. A revocation cannot wait for that.
    pub fn waits_for_escrow(&self) -> bool {
        self.inputs.delivery.escrow_is_behind && !self.rotation_is_urgent()
    }

    /// Whether the Next key is wanted and has propagated, so that only a look at the pods can tell whether it may sign.
    pub fn promotion_needs_pods(&self) -> bool {
        let Some(next) = &self.ring.next else { return false };
        let is_pinned = self.spec.pin.as_ref() == Some(&next.kid) && !self.spec.suspend;
        let is_wanted = is_pinned || self.due().is_some_and(|(due, _)| due <= self.now);
        is_wanted && self.inputs.delivery.complete && self.has_propagated(next) && !self.would_lose_a_slot()
    }

    /// When the next safe rotation is wanted and why, leaving aside whether a key is ready for it.
    pub fn due(&self) -> Option<(UnixTime, Requester)> {
        let ring = &self.ring;
        if let Some(Key { kid, revoked_at: Some(at), .. }) = &ring.current {
            let requester = self.revocation_requester(kid, *at).or_cause("the signing key was revoked");
            return Some((ring.rotated_at.min(self.now), requester));
        }
        if self.is_paused() || self.spec.pin.is_some() {
            return None;
        }
        if let Some(since) = self.flush_needs_rotation() {
            return Some((since, Requester::cause("to flush verifiers' caches after a revocation")));
        }
        let requested = ring.pending.as_ref().map(|request| {
            let waits = !request.migration && self.spec.min_interval > 0;
            let allowed = if waits { ring.rotated_at + self.spec.min_interval } else { request.since };
            (allowed.max(request.since), self.requester_of(request))
        });
        match (requested, self.spec.scheduled_after(ring.rotated_at)) {
            (Some((at, requester)), scheduled) => {
                Some((scheduled.map_or(at, |scheduled| at.min(scheduled)), requester))
            }
            (None, scheduled) => Some((scheduled?, Requester::cause("scheduled"))),
        }
    }

    pub fn has_propagated(&self, key: &Key) -> bool {
        key.propagated_at(&self.ring.settings).is_some_and(|at| at <= self.agreed_now)
    }

    /// Whether every consumer has the Next key or the new kid: every output, every restarted workload and every pod.
    pub fn may_sign(&self, next: &Key) -> bool {
        let delivery = self.inputs.delivery;
        self.has_propagated(next) && delivery.complete && delivery.pods_known && !delivery.pods_lack.contains(&next.kid)
    }

    /// Makes the pinned key Current as soon as that is safe, or reports why it cannot be pinned.
    fn apply_pin(&mut self) {
        let Some(kid) = &self.spec.pin else { return };
        let (state, key) = match self.find_pinnable(kid) {
            Ok(found) => found,
            Err(why) => {
                let message = format!("spec.pin: the key {kid:?} {why}; pin another key, or remove spec.pin");
                self.findings.push(Reason::PinRefused.because(message));
                return;
            }
        };
        // Going back to a Retired key does not wait for a rollout. Old and new pods both accept that key, and a stuck
        // rollout may be the very reason for going back.
        let ready = match state {
            KeyState::Retired => self.has_propagated(key),
            _ => self.may_sign(key) && self.has_slots_for_next() && !self.waits_for_escrow(),
        };
        if state != KeyState::Current && ready && !self.spec.suspend && !self.pin_waits_for_window() {
            let kid = key.kid.clone();
            let requester = self.ring.handled.pin_requester.take().unwrap_or_default();
            self.roll_back(&kid, requester.or_cause("spec.pin"));
        }
    }

    pub fn find_pinnable(&self, kid: &str) -> Result<(KeyState, &Key), &'static str> {
        match self.ring.key_named(kid) {
            _ if self.ring.revoked_at(kid).is_some() => Err("is revoked"),
            None => Err("is not in the key ring"),
            Some((KeyState::Expired, _)) => Err("has expired"),
            Some((_, key)) if !key.can_sign() => Err("has no private half, so it only verifies"),
            Some((KeyState::Retired, key)) if key.algorithm.is_hmac() && self.needs_public_signer() => {
                Err("is an HMAC key, so those who are given only the public keys would refuse its tokens")
            }
            Some(found) => Ok(found),
        }
    }

    /// Whether some consumer has only the public keys, and can verify today's tokens with them.
    pub fn needs_public_signer(&self) -> bool {
        self.inputs.delivery.has_public_outputs && self.ring.current.as_ref().is_some_and(|it| !it.algorithm.is_hmac())
    }

    /// Makes an accepted key Current. A pending rotation stays pending, since it asked for a new key.
    pub fn roll_back(&mut self, kid: &str, requester: Requester) {
        let next = self.ring.next.take_if(|key| key.kid == kid);
        if let Some(key) = next.or_else(|| self.ring.retired.extract_if(.., |key| key.kid == kid).next()) {
            self.promote(key, Reason::RolledBack, requester);
        }
    }

    /// Promotes without waiting for propagation or room.
    fn promote_now(&mut self, requester: Requester) {
        if self.ring.next.is_none()
            && !self.spec.follows
            && let Some(key) = self.new_key(true)
        {
            if self.ring.current.is_some() {
                self.evict(&requester);
            }
            self.record(Reason::KeyStaged, Some(&key.kid), Requester::default());
            self.ring.next = Some(key);
        }
        if let Some(next) = self.ring.next.take() {
            self.promote(next, Reason::KeyRotated, requester);
        }
    }

    fn promote(&mut self, key: Key, action: Reason, requester: Requester) {
        if action == Reason::KeyRotated {
            self.ring.pending = None;
            // A request that merges into an earlier one is still part of the audit trail.
            self.unanswered_request.take_if(|requested| *requested == requester || requested.by.is_none());
            self.record_unanswered_request();
        }
        self.hand_over_flush();
        self.record(action, Some(&key.kid), requester);
        self.sign_with(key);
        self.ring.rotated_at = self.now;
    }

    /// Makes `key` the Current entry, and retires the one that was.
    pub fn sign_with(&mut self, key: Key) {
        let key = self.activated(key);
        if let Some(old) = self.ring.current.replace(key) {
            let old = self.retired(old);
            self.ring.retired.insert(0, old);
        }
    }

    pub fn activated(&self, key: Key) -> Key {
        let settings = &self.ring.settings;
        let longest_ttl =
            key.longest_ttl.max(settings.ttl).max(settings.old_in_force(self.now).map_or(0, |old| old.ttl));
        Key { activated_at: Some(self.now), longest_ttl, retirement: None, held_since: None, waits_until: None, ..key }
    }

    /// Adds a Next key if there is none and there is room for one.
    pub fn stage(&mut self) {
        let urgent = self.must_replace_signer();
        if urgent && self.ring.next.is_none() && !self.spec.follows {
            self.make_room_for_successor();
        }
        // A Next key that an emergency has used up is replaced at once, so that a second emergency finds one too.
        let is_owed = std::mem::take(&mut self.ring.next_is_owed) || self.has_replaced_a_key();
        if self.ring.next.is_some() || !self.ring.has_room() || self.spec.follows || (!urgent && self.is_paused()) {
            return;
        }
        if !self.may_rotate() && !is_owed && !self.has_changed_keys() {
            return self.defer_next_key("a new Next key");
        }
        match self.new_key(urgent) {
            Some(key) => {
                self.record(Reason::KeyStaged, Some(&key.kid), Requester::default());
                self.ring.next = Some(key);
            }
            None => self.ring.next_is_owed = is_owed && !self.is_open(),
        }
    }
}
