//! What follows from the repair of an output that has only public keys.
//!
//! Those who may write such an output are not trusted with the keys, so it is repaired whatever it says. Two things are
//! still worth knowing about it: that verifiers may have fetched a stranger's key from it, and that it seemed newer than the
//! ring, as it would if the ring were an old backup.

use keywheel_api::reason::{Reason, clip};
use keywheel_ring::{PutBack, Ring, UnixTime};

use crate::{Observed, Output, Role, State, Step};

const MAX_KIDS_SHOWN: usize = 5;
/// A repair is reported for this many times `propagationDelay`. Any subscriber can cause one, so it is not for ever.
const REPORTED_DELAYS: u32 = 3;

impl Output {
    /// Whether it has a key that `ring` does not accept, and not just because its last write is late.
    fn has_strangers_key(&self, ring: &Ring) -> bool {
        let fingerprints = self.fingerprints();
        self.kids().iter().any(|kid| match ring.accepted().find(|(_, key)| key.kid() == *kid) {
            Some((_, key)) => fingerprints.get(kid) != Some(&key.material().fingerprint()),
            None => !ring.knows(kid) || !self.is_only_late(ring),
        })
    }

    /// What its repair undoes, if it seems to be from a later revision of `ring`.
    fn put_back(&self, ring: &Ring, now: UnixTime) -> Option<PutBack> {
        if self.revision() <= Some(ring.revision()) || !self.is_from(ring) {
            return None;
        }
        let kids = self.kids();
        let lacked = ring.accepted().filter(|(_, key)| !key.algorithm().is_hmac() && !kids.contains(key.kid()));
        let lacked: Vec<String> = lacked.map(|(_, key)| key.kid().to_owned()).take(MAX_KIDS_SHOWN).collect();
        let unknown = kids.iter().filter(|kid| !ring.knows(kid)).count();
        (!lacked.is_empty() || unknown > 0).then(|| PutBack {
            output: self.to_string(),
            kids: lacked,
            unknown,
            at: now,
        })
    }
}

impl Observed {
    fn wrong_public_outputs<'a>(&'a self, state: &'a State) -> impl Iterator<Item = &'a Output> {
        self.outputs.awaited().filter(|output| output.role.is_public() && !output.is_up_to_date(&state.rendered))
    }

    /// The version of the published ConfigMap, if that has a stranger's key. A subscriber's copy does not count, or any
    /// subscriber could bring about new kids, and with them restarts.
    pub(crate) fn tainted_version(&self, state: &State) -> Option<String> {
        let published = self.wrong_public_outputs(state).find(|output| output.role == Role::Published)?;
        let version = &published.object.as_ref()?.metadata.resource_version;
        published.has_strangers_key(&state.ring).then(|| version.clone())
    }

    /// The repair to remember. It is stored before it is made, since the output then no longer shows it.
    pub(crate) fn track_put_back(&self, stored: &State, now: UnixTime) -> Option<PutBack> {
        let ring = &stored.ring;
        let found = self.wrong_public_outputs(stored).find_map(|output| output.put_back(ring, now));
        match (found, ring.put_back().cloned()) {
            (Some(found), Some(known)) if (&found.output, &found.kids) == (&known.output, &known.kids) => Some(known),
            (None, Some(known)) if now < reported_until(&known, ring) => Some(known),
            (found, _) => found,
        }
    }
}

fn reported_until(put_back: &PutBack, ring: &Ring) -> UnixTime {
    put_back.at + ring.settings().propagation_delay.saturating_mul(REPORTED_DELAYS)
}

impl Step {
    pub(crate) fn report_put_back(&mut self, now: UnixTime) {
        let Some(State { ring, .. }) = self.state.as_deref() else { return };
        let Some(put_back @ PutBack { output, kids, unknown, .. }) = ring.put_back() else { return };
        let mut changes = Vec::new();
        if !kids.is_empty() {
            let kids: Vec<String> = kids.iter().map(|kid| clip(kid, 128)).collect();
            changes.push(format!("puts back {}", kids.join(", ")));
        }
        if *unknown > 0 {
            changes.push(format!("removes {unknown} key(s) that the key ring has never had"));
        }
        self.findings.push(Reason::KeysPutBack.because(format!(
            "{output} seemed newer than the key ring, and its repair {}. If the key ring is from a backup, revoke again what \
             was revoked since, and restore a newer escrow. If not, find out who edited it",
            changes.join(", and ")
        )));
        let until = reported_until(put_back, ring);
        if until > now {
            self.upcoming.wake_by([until]);
        }
    }
}
