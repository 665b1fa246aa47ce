//! Corrects a ring from the policy's status, which is all that still knows the truth when both Secrets are old backups.

use keywheel_api::{KeyState, KeyStatus, reason::Reason};
use keywheel_ring::{Gap, GapKind, Origin, Ring, UnixTime, ValidatedSpec};

use crate::{Observed, Output};

impl Observed {
    /// Gives a new ring the revocations that the status still shows of a lost one, so that no restore can undo them.
    pub(crate) fn inherit_revocations(&self, spec: &mut ValidatedSpec) {
        let entries =
            self.policy.status.history.iter().filter(|it| Reason::parse(&it.action) == Some(Reason::KeyRevoked));
        for kid in entries.filter_map(|entry| entry.kid.clone()) {
            spec.add_revocations([(kid.clone(), None)]);
            spec.vouch_for(kid);
        }
    }

    /// Revokes the keys of `ring` that the status knows to be dead, and records the loss of those that only the status
    /// knows. `revision` is the one that the ring's keys are from. Returns how many records that adds to the history.
    pub(crate) fn catch_up_with_status(&self, ring: &mut Ring, revision: u64, now: UnixTime) -> usize {
        let status = &self.policy.status;
        let is_same_ring =
            status.keyring.as_ref().map(|theirs| ring.identity().is_some_and(|ours| theirs.id == ours.id));
        let status_revision = status.keyring.as_ref().map_or(0, |keyring| keyring.revision.unsigned_abs().min(1 << 53));
        let is_ahead = is_same_ring == Some(true) && status_revision > revision;

        let has_entry = |action: Reason, kid: &str| {
            let mut entries = status.history.iter().filter(|entry| entry.kid.as_deref() == Some(kid));
            entries.any(|entry| Reason::parse(&entry.action) == Some(action))
        };
        let dead_at = |kid: &str| match status.key_named(kid).filter(|key| key.state != KeyState::Expired) {
            None => (is_ahead || has_entry(Reason::KeyRevoked, kid)).then_some(now),
            Some(KeyStatus { expires_at: Some(at), state, .. }) if is_ahead => {
                (*state == KeyState::Current || has_entry(Reason::RevocationScheduled, kid)).then_some(at.0.into())
            }
            Some(_) => None,
        };
        let dead: Vec<_> =
            ring.accepted_keys().filter_map(|key| Some((key.kid().to_owned(), dead_at(key.kid())?))).collect();
        dead.iter().for_each(|(kid, at)| ring.revoke(kid, *at, now));

        let mut records = 0;
        if is_ahead {
            self.accept_later_kids(ring, now);
            self.raise_revision(ring, revision, status_revision.max(ring.revision()));
            ring.note(Reason::KeyringRecovered, "the key ring was older than the policy's status", now);
            records += 1;
        }
        // A ring that replaced lost keys has recorded that loss itself.
        let is_replacement = ring.origin() == Origin::Replacement
            && Some(ring.created_at()) >= status.last_rotation_at.as_ref().map(|at| at.0.into());
        if is_ahead || (is_same_ring == Some(false) && !is_replacement) {
            records += self.record_lost_keys(ring, now);
        }
        records
    }

    /// Accepts the kids that the ring's keys were given after the backup was made, so that their tokens stay valid.
    fn accept_later_kids(&self, ring: &mut Ring, now: UnixTime) {
        for key in self.policy.status.keys.iter().filter(|key| key.state != KeyState::Expired) {
            let Some(known) = key.kids().find(|kid| ring.accepts(kid)) else { continue };
            for name in key.names().filter(|name| name.activated_at.is_some()) {
                if ring.find(&name.kid).is_none() {
                    ring.accept_kid(known, &name.kid, now);
                }
            }
        }
    }

    /// A key is lost if it has signed, and neither the ring nor any output that it could be taken from has it.
    fn record_lost_keys(&self, ring: &mut Ring, now: UnixTime) -> usize {
        let sources = self.outputs.awaited().filter(|output| !output.role.is_public());
        let in_outputs: Vec<String> = sources.flat_map(Output::kids).collect();
        let mut signers =
            self.policy.status.keys.iter().filter(|key| key.state != KeyState::Expired && key.activated_at.is_some());
        let Some(lost) = signers.find(|key| !ring.has_seen(&key.kid) && !in_outputs.contains(&key.kid)) else {
            return 0;
        };
        let cause = format!("a restore replaced the key ring and its Secret, and neither has {}", lost.kid);
        if ring.history().iter().any(|record| record.reason.as_ref() == Some(&cause)) {
            return 0;
        }
        ring.note(Reason::KeysLost, &cause, now);
        let (until, noticed) = (Some(now), now.timestamp());
        ring.add_gap(Gap { kind: GapKind::Damaged, output: None, from: None, until, noticed });
        1
    }
}
