//! The Secret that holds the ring: opening it, rebuilding it from the consumer Secret, and what to store in it.

use jiff::Timestamp;
use keywheel_api::{
    names::{self, entry, label},
    reason::{Finding, Reason},
};
use keywheel_keys::SecretBytes;
use keywheel_ring::{Ring, UnixTime, recover};

use crate::resource::{Object, Policy};
use crate::{
    Failure, Observed, Output, RequestError, State, identity::conflict_name, metadata::set_owner,
    requests::remove_request, was_filled,
};

/// A damaged ring is set aside up to this size, which leaves room for the new ring in the same Secret.
const MAX_DAMAGED_BYTES: usize = 480 * 1024;

/// The cause in the history of a ring that `keywheel restore` has brought back whole.
pub const RESTORED: &str = "it was restored from an escrow";

/// The ring that a reconcile works from.
#[derive(Clone)]
pub(crate) enum OpenedRing {
    /// The policy has no keys.
    Absent,
    Stored(Box<State>),
    /// It was rebuilt or corrected when it was opened, and has yet to be stored.
    Unsaved {
        state: Box<State>,
        /// How many records that added to its history.
        new_records: usize,
        /// The bytes of the damaged ring that it replaces.
        damaged: Option<SecretBytes>,
    },
}

impl OpenedRing {
    pub fn state(&self) -> Option<&State> {
        match self {
            Self::Absent => None,
            Self::Stored(state) | Self::Unsaved { state, .. } => Some(state),
        }
    }
}

impl Observed {
    /// Opens the stored ring, and corrects it if the consumer Secret or the status shows that it is an old backup.
    pub(crate) fn open_ring(&self, now: Timestamp) -> Result<OpenedRing, Failure> {
        let unavailable = |error: &RequestError| Reason::KeyringUnavailable.because(error.to_string());
        if let Some(finding) = &self.policy.unusable {
            return Err(finding.clone().into());
        }
        // Without the consumer Secret there is no telling whether the ring is an old backup.
        if let Some(error) = &self.outputs.secret.failure {
            return Err(unavailable(error).into());
        }
        let Some(keyring) = self.keyring.as_ref().map_err(unavailable)? else {
            return Ok(self.correct(None, now.into())?);
        };
        // A Secret is known to be a ring by its type, which cannot be edited. Its label may have been lost.
        if !keyring.is_keyring() {
            let message =
                format!("{} is in the way of the key ring; give the policy another name", self.policy.keyring_id());
            return Err(Reason::ConsentMissing.because(message).into());
        }
        let bytes = keyring.entry(entry::KEYRING);
        if bytes.is_none() && [entry::TRANSIT_NAMES, entry::RESTORE].iter().any(|name| keyring.entry(name).is_some()) {
            // The Secret was created for Transit names or for a restore, and has had no ring yet. So it is not damaged.
            return Ok(self.open_restored(None, now.into())?);
        }
        let bytes = bytes.unwrap_or_default();
        match Ring::from_json(bytes.expose()).and_then(State::of) {
            Ok(stored) => Ok(self.correct(Some(stored), now.into())?),
            Err(finding) if Ring::is_from_later_release(bytes.expose()) => Err(finding.into()),
            Err(_) if self.restored_ring().is_some() => Ok(self.open_restored(Some(bytes), now.into())?),
            Err(finding) => self.replace_damaged(bytes, finding, now.into()),
        }
    }

    /// For a policy whose ring is missing, or is these `damaged` bytes. If the consumer Secret has keys, the ring is rebuilt
    /// from those, and the planner merges the restored ring into it. Otherwise the restored ring takes its place.
    fn open_restored(&self, damaged: Option<SecretBytes>, now: UnixTime) -> Result<OpenedRing, Finding> {
        let mut opened = self.correct(None, now)?;
        if let (OpenedRing::Absent, Some(mut ring)) = (&opened, self.restored_ring()) {
            ring.note(Reason::KeyringRecovered, RESTORED, now);
            opened = match self.correct(Some(State::of(ring)?), now)? {
                OpenedRing::Stored(state) => OpenedRing::Unsaved { state, new_records: 1, damaged: None },
                corrected => corrected,
            };
        }
        if let OpenedRing::Unsaved { damaged: set_aside, .. } = &mut opened {
            *set_aside = damaged;
        }
        Ok(opened)
    }

    fn correct(&self, stored: Option<State>, now: UnixTime) -> Result<OpenedRing, Finding> {
        let (secret, old) = (&self.outputs.secret, stored.as_ref().map(|state| &state.ring));
        let is_ahead = secret.object.as_ref().is_some_and(was_filled)
            && old.map_or(!secret.is_misplaced(), |ring| {
                secret.revision() > Some(ring.revision()) && self.may_rebuild(ring)
            });
        let (mut ring, revision) = match (is_ahead, old) {
            (true, _) => (self.rebuild(old, now)?, secret.revision().unwrap_or(0)),
            (false, Some(ring)) => (ring.clone(), ring.revision()),
            (false, None) => return Ok(OpenedRing::Absent),
        };
        if ring.identity().is_none()
            && let Some(identity) = self.former_identity(&ring)
        {
            ring.identify_as(identity);
        }
        let new_records = usize::from(is_ahead) + self.catch_up_with_status(&mut ring, revision, now);
        if let Some(stored) = stored.as_ref().filter(|stored| stored.ring.revision() == ring.revision()) {
            self.take_edits(stored, &mut ring, now);
        }
        match stored {
            Some(stored) if stored.ring == ring => Ok(OpenedRing::Stored(Box::new(stored))),
            _ => {
                let state = if is_ahead { State::rebuilt(ring, &self.policy.validated) } else { State::of(ring) };
                Ok(OpenedRing::Unsaved { state: Box::new(state?), new_records, damaged: None })
            }
        }
    }

    /// Takes in what the app's owner has changed in imported entries, beside their signing keys.
    fn take_edits(&self, stored: &State, ring: &mut Ring, now: UnixTime) {
        let secret = &self.outputs.secret;
        if stored.ring.kept().is_empty() || secret.revision() != Some(ring.revision()) {
            return;
        }
        let mut was_edited = false;
        for name in stored.ring.kept().keys().filter(|_| secret.is_from(&stored.ring) && !secret.is_misplaced()) {
            if let Some((written, found)) = stored.rendered.entries.get(name).zip(secret.entry(name)) {
                was_edited |= ring.take_edit(name, written, &found);
            }
        }
        if was_edited {
            ring.revise();
            ring.note_changed_entries(now);
        }
    }

    /// Whether the consumer Secret is one of `ring`'s own. If it has no summary, rebuilding is tried so that it fails, and
    /// says that the Secret is too damaged.
    fn may_rebuild(&self, ring: &Ring) -> bool {
        let secret = &self.outputs.secret;
        let has_no_marks = secret.stamp().is_none() && secret.summary().is_none();
        has_no_marks || (secret.is_from(ring) && (!secret.is_misplaced() || self.has_moved(ring)))
    }

    /// A damaged ring is left for a person to restore, because the Secret has less than the ring had. But it must not keep
    /// a key alive, so it is set aside and rebuilt once a revocation or a deadline is due.
    fn replace_damaged(&self, bytes: SecretBytes, finding: Finding, now: UnixTime) -> Result<OpenedRing, Failure> {
        let Ok(OpenedRing::Unsaved { mut state, new_records, .. }) = self.correct(None, now) else {
            return Err(finding.into());
        };
        state
            .ring
            .explain_oldest_record(format!("the key ring was damaged, and is kept in {}", entry::DAMAGED_KEYRING));
        let (ring, spec) = (&state.ring, &self.policy.validated);
        let revocations =
            spec.revoke().iter().filter(|(kid, _)| ring.accepts_key_named(kid)).map(|(_, at)| at.unwrap_or(now));
        let all =
            spec.revoke_all().into_iter().filter(|_| ring.has_new_revoke_all(spec)).map(|(_, at)| at.unwrap_or(now));
        let summary = self.outputs.secret.summary();
        let deadlines = summary.iter().flat_map(|summary| summary.deadlines()).map(|(_, at)| at);
        match revocations.chain(all).chain(deadlines).min() {
            Some(due) if due <= now => Ok(OpenedRing::Unsaved { state, new_records, damaged: Some(bytes) }),
            wake => Err(Failure::Blocked { finding, wake }),
        }
    }

    fn rebuild(&self, stale: Option<&Ring>, now: UnixTime) -> Result<Ring, Finding> {
        let (spec, secret) = (&self.policy.validated, &self.outputs.secret);
        let Some(settings) = spec.settings().or(stale.map(|ring| *ring.settings())) else {
            let invalid = Reason::InvalidSpec.because("the spec must be valid before the key ring can be rebuilt");
            return Err(spec.findings().first().cloned().unwrap_or(invalid));
        };
        let rebuilt = secret.summary().and_then(|summary| recover(summary, &secret.entries(), stale, settings, now));
        let mut ring = rebuilt.ok_or_else(|| {
            Reason::KeyringUnreadable.because(format!(
                "the key ring is missing or older than {secret}, which is too damaged to rebuild it from; restore \
                 either from a backup, or delete {secret} to go on without its keys"
            ))
        })?;
        if let Some(written) = secret.written_at() {
            ring.correct_for_late_write(secret.revision(), written);
        }
        if let Some(stamp) = secret.stamp() {
            ring.identify_as(stamp.ring);
        }
        self.raise_revision(&mut ring, secret.revision().unwrap_or(0), 0);
        Ok(ring)
    }

    /// Gives a ring whose keys are those of `revision` a revision above `at_least` and above all of its outputs'. It first
    /// notes which outputs are ahead of those keys, since the numbers will no longer show that.
    pub(crate) fn raise_revision(&self, ring: &mut Ring, revision: u64, at_least: u64) {
        let is_believed = |output: &&Output| !output.role.is_public() && output.is_from(ring);
        let own: Vec<&Output> = self.outputs.awaited().filter(is_believed).collect();
        for ahead in own.iter().filter(|output| output.revision() > Some(revision)) {
            ring.open_conflict(conflict_name(ahead), ring.serial());
        }
        ring.revise_after(own.into_iter().filter_map(Output::revision).fold(revision.max(at_least), u64::max));
    }

    /// A new Secret for the ring, with nothing in it. It has no owner, which could be refused.
    pub(crate) fn empty_keyring(&self) -> Object {
        let mut object = with_ring(&self.policy, None, None);
        object.metadata.owner_references.clear();
        object
    }

    /// The ring's Secret as it should be, if that differs from how it is. `new` is the ring to put in it, unless the
    /// one that it has can stay. Its owner and labels are updated only if `with_metadata` is true.
    pub(crate) fn keyring_update(
        &self,
        new: Option<&Ring>,
        opened: &OpenedRing,
        with_metadata: bool,
    ) -> Option<Object> {
        let old = self.keyring();
        let mut object = with_ring(&self.policy, old.cloned(), new.map(Ring::to_json).as_ref());
        if !with_metadata {
            let meta = &mut object.metadata;
            meta.owner_references = old.map(|old| old.metadata.owner_references.clone()).unwrap_or_default();
            meta.labels = old.map_or(&meta.labels, |old| &old.metadata.labels).clone();
        }
        // Whatever ring is stored now was planned with the restored one.
        object.remove_entry(entry::RESTORE);
        // A replica deletes no Transit key, so it has no use for their names.
        if let Some(ring) = new.filter(|ring| ring.replica().is_none()) {
            self.transit_names_with(ring, matches!(opened, OpenedRing::Unsaved { .. })).write_to(&mut object);
        }
        if let OpenedRing::Unsaved { damaged: Some(bytes), .. } = opened {
            let bytes = bytes.expose();
            object.set_entry(entry::DAMAGED_KEYRING, &bytes[..bytes.len().min(MAX_DAMAGED_BYTES)].into());
        }
        if object.data_size() > Object::MAX_DATA_SIZE {
            object.remove_entry(entry::DAMAGED_KEYRING);
        }
        (old != Some(&object)).then_some(object)
    }
}

/// The Secret that would hold `ring` for `policy`, for callers that keep a ring somewhere else.
pub fn keyring_secret(policy: &Policy, ring: &SecretBytes) -> Object {
    with_ring(policy, None, Some(ring))
}

/// Gives `object` the type and the labels that make it the key ring's Secret of the policy with this name.
pub fn marked_as_keyring(mut object: Object, policy: &str) -> Object {
    object.secret_type = Some(names::KEYRING_TYPE.into());
    object.metadata.labels.insert(label::POLICY.into(), policy.into());
    object.metadata.labels.remove(label::FROM);
    object
}

fn with_ring(policy: &Policy, old: Option<Object>, ring: Option<&SecretBytes>) -> Object {
    let object = old.unwrap_or_else(|| Object::new(&policy.keyring_id()));
    let mut object = marked_as_keyring(object, &policy.meta.name);
    remove_request(&mut object.metadata);
    set_owner(policy, &mut object.metadata, true);
    if let Some(ring) = ring {
        object.set_entry(entry::KEYRING, ring);
    }
    object
}
