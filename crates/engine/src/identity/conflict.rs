//! Finds the outputs that have live keys which the ring lacks, and reads a person's answer to that.
//!
//! Overwriting such an output would refuse valid tokens, and taking its keys in unasked would trust keys that nobody has
//! vouched for. So the policy is Stalled until a person chooses.

use std::collections::BTreeSet;

use keywheel_api::{
    KeyState,
    names::{annotation, entry},
    reason::Reason,
};
use keywheel_keys::digest;
use keywheel_ring::{Key, Resolution, Ring, UnixTime, read_keys};

use crate::{Observed, Output, Role, State, resource::Id, was_filled};

#[derive(Clone)]
pub struct Conflict {
    pub output: Id,
    /// The same for every output that was written from one revision of one ring.
    pub name: String,
    /// The output was written from a later revision of this very ring.
    pub is_ahead: bool,
    /// The output's kids that are neither revoked nor expired.
    pub live: Vec<String>,
    /// The output's kids that are. They are removed from it even while the conflict lasts.
    pub dead: BTreeSet<String>,
    /// The ring's keys that a later revision had already removed.
    pub dropped: Vec<String>,
    /// Whether its keys may be taken in. Public keys alone cannot sign, and anyone who may read them could add to them.
    pub can_be_taken: bool,
}

/// Kids, each with the time of its revocation, or with none if that is now.
type Revocations = Vec<(String, Option<UnixTime>)>;

pub fn conflict_name(output: &Output) -> String {
    let ring = output.stamp().map(|stamp| stamp.ring.id).or_else(|| Some(output.summary()?.created.to_string()));
    digest([ring.unwrap_or_default().as_bytes(), &output.revision().unwrap_or(0).to_be_bytes()])
}

impl Observed {
    /// The conflicts between the ring, which may be missing, and the outputs.
    pub(crate) fn conflicts(&self, state: Option<&State>, now: UnixTime) -> Vec<Conflict> {
        self.outputs.iter().filter_map(|output| self.conflict(output, state, now)).collect()
    }

    /// Only an output that rotation waits for can be in conflict. Anyone may have written the others.
    pub(crate) fn conflict(&self, output: &Output, state: Option<&State>, now: UnixTime) -> Option<Conflict> {
        // Those who may write a replica's placeholder or a copy of the public keys must have no say in the keys. So such an
        // output counts only while there is no ring to repair it from. A replica keeps the keys that it has in any case.
        let has_no_say = output.role == Role::Replica || output.role.is_public();
        let has_other_keys = output.role.blocks_rotation()
            && (!has_no_say || state.is_none())
            && state.is_none_or(|state| !output.is_up_to_date(&state.rendered))
            && output.object.as_ref().is_some_and(was_filled);
        has_other_keys.then(|| self.conflict_with(output, state.map(|state| &state.ring), now))?
    }

    fn conflict_with(&self, output: &Output, ring: Option<&Ring>, now: UnixTime) -> Option<Conflict> {
        // Keys that were copied here from elsewhere are damage, unless there is no ring to repair the Secret from. And an
        // object that was relabelled from another policy has that policy's keys, which are not lost by overwriting them.
        let is_relabelled =
            output.role != Role::Secret && output.stamp().is_some_and(|it| it.ring.policy != self.policy.id.path());
        if is_relabelled || (output.is_misplaced() && (ring.is_some() || output.role != Role::Secret)) {
            return None;
        }
        let name = conflict_name(output);
        let is_same_ring = ring.is_some_and(|ring| output.is_from(ring));
        let is_ahead = is_same_ring
            && ring
                .is_some_and(|ring| output.revision() > Some(ring.revision()) || ring.conflicts().contains_key(&name));
        if (is_same_ring && !is_ahead) || ring.is_some_and(|ring| ring.has_resolved(&name)) {
            return None;
        }

        let (kids, dead) = (output.kids(), self.dead_kids(output, ring, now));
        let live: Vec<String> = kids.difference(&dead).cloned().collect();
        let fingerprints: BTreeSet<String> = output.fingerprints().into_values().collect();
        // A key that the ring made after the conflict began is one that the output never had, not one that it dropped.
        let is_dropped = |ring: &Ring, key: &Key| {
            let is_there = kids.contains(key.kid()) || fingerprints.contains(&key.material().fingerprint());
            let is_older = ring.conflicts().get(&name).is_none_or(|serial| key.serial() <= *serial);
            output.role.gets(key) && is_older && !is_there
        };
        let mut dropped = Vec::new();
        if let Some(ring) = ring
            && is_ahead
            && !kids.is_empty()
        {
            dropped.extend(ring.accepted_keys().filter(|key| is_dropped(ring, key)).map(|key| key.kid().to_owned()));
        }
        let has_unknown_key = live.iter().any(|kid| ring.is_none_or(|ring| !ring.accepts(kid)));
        (has_unknown_key || !dropped.is_empty()).then(|| Conflict {
            output: output.id.clone(),
            can_be_taken: !output.role.is_public() && !live.is_empty(),
            name,
            is_ahead,
            live,
            dead,
            dropped,
        })
    }

    /// The kids in `output` that the ring, the spec or the output's own summary knows to be revoked or expired.
    fn dead_kids(&self, output: &Output, ring: Option<&Ring>, now: UnixTime) -> BTreeSet<String> {
        let (summary, signer) = (output.summary(), output.entry(entry::CURRENT_KID));
        let agreed_now = now.agreed_with(self.server_now);
        let has_expired = |ring: &Ring, kid: &str| match ring.find(kid) {
            Some((state, _)) => state == KeyState::Expired,
            None => ring.history().iter().any(|it| it.action == Reason::KeyExpired && it.kid.as_deref() == Some(kid)),
        };
        let is_revoked = |kid: &String| {
            self.policy.validated.revoke().iter().any(|(revoked, at)| revoked == kid && at.is_none_or(|at| at <= now))
                || ring.is_some_and(|ring| ring.revoked_at(kid).is_some_and(|at| at <= now))
        };
        // A key that is revoked under one kid is revoked under all.
        let fingerprints = output.fingerprints();
        let mut revoked: BTreeSet<&String> =
            fingerprints.iter().filter(|(kid, _)| is_revoked(kid)).map(|it| it.1).collect();
        revoked.extend(ring.into_iter().flat_map(|ring| ring.revoked_fingerprints(now)));
        let is_dead = |kid: &String| {
            let signs = signer.as_ref().is_some_and(|signer| signer.expose() == kid.as_bytes());
            is_revoked(kid)
                || fingerprints.get(kid).is_some_and(|fingerprint| revoked.contains(fingerprint))
                || ring.is_some_and(|ring| !signs && has_expired(ring, kid))
                || summary.iter().flat_map(|it| it.deadlines()).any(|(other, at)| other == kid && at <= agreed_now)
        };
        output.kids().into_iter().filter(is_dead).collect()
    }

    /// The ring's keys that the spec revokes under a kid which only an output in conflict knows them by.
    pub(crate) fn revocations_under_other_kids(&self, conflicts: &[Conflict], ring: &Ring) -> Revocations {
        let outputs = self.outputs.iter().filter(|output| conflicts.iter().any(|it| it.output == output.id));
        let revocation = |(kid, fingerprint): (String, String)| {
            let (_, at) = self.policy.validated.revoke().iter().find(|(revoked, _)| *revoked == kid)?;
            let (_, key) = ring.keys().find(|(_, key)| key.material().fingerprint() == fingerprint)?;
            Some((key.kid().to_owned(), *at))
        };
        outputs.flat_map(Output::fingerprints).filter_map(revocation).collect()
    }

    /// Takes the conflicts that the policy's annotations answer out of `conflicts`, and returns what to do about them. The
    /// second part is the revocations that the other side knows of, which stand whatever the answer.
    pub(crate) fn answer(
        &self,
        conflicts: &mut Vec<Conflict>,
        ring: Option<&Ring>,
    ) -> Option<(Resolution, Revocations)> {
        let annotation = |name| self.policy.meta.annotation(name);
        let output = |conflict: &Conflict| self.outputs.iter().find(|output| output.id == conflict.output);
        let source =
            conflicts.iter().find(|it| it.can_be_taken && annotation(annotation::TAKE_KEYS) == Some(&it.take_value()));
        let mut resolution = Resolution::default();
        if let Some(source) = source {
            resolution.keys = read_keys(&output(source)?.entries())?;
            resolution.keys.retain(|key| source.live.contains(&key.kid));
            resolution.source = source.output.to_string();
        } else if conflicts.is_empty() || annotation(annotation::KEEP_KEYRING) != Some(&Conflict::keep_value(conflicts))
        {
            return None;
        }
        // Taking keys in settles every conflict that is about those keys alone.
        let taken = source.map(|source| source.live.clone());
        let is_known =
            |taken: &[String], kid: &String| taken.contains(kid) || ring.is_some_and(|ring| ring.accepts(kid));
        let is_settled =
            |it: &mut Conflict| taken.as_ref().is_none_or(|taken| it.live.iter().all(|kid| is_known(taken, kid)));
        let mut revocations = Vec::new();
        for conflict in conflicts.extract_if(.., is_settled).collect::<Vec<_>>() {
            let output = output(&conflict)?;
            let known = output.summary().into_iter().flat_map(|summary| summary.revoked);
            revocations.extend(
                known.map(|it| (it.kid, Some(it.at))).chain(conflict.dropped.into_iter().map(|kid| (kid, None))),
            );
            resolution.revision = resolution.revision.max(output.revision().unwrap_or(0));
            resolution.conflicts.push(conflict.name);
        }
        Some((resolution, revocations))
    }
}
