//! One pass over the directories: open the ring, then plan, store and deliver until a plan changes nothing.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use jiff::Timestamp;

use super::{
    disk::Directory,
    source::LocalPolicy,
    volume::{Contents, Volume},
};
use crate::{
    api::{
        names::entry,
        reason::{Finding, Reason},
    },
    engine::{State, Step, advance_generating},
    jose::{Jwks, digest},
    process::escape::inline,
    ring::{Deliveries, Inputs, Record, Ring, UnixTime, ValidatedSpec, recover},
};

/// A rotation takes two rounds, one to decide and one to record its delivery.
const MAX_ROUNDS: usize = 6;

pub struct Keeper<'a> {
    volume: Volume<'a>,
    state: &'a Directory,
    /// What has been logged and still holds.
    reported: Vec<Finding>,
    had_keys: bool,
}

pub struct Outcome {
    pub delivery: Delivery,
    pub wake: Option<UnixTime>,
    /// Why the policy needs a person.
    pub stall: Option<String>,
}

/// The entries that are in the directory.
pub struct Delivery {
    pub digest: String,
    pub kid: String,
}

impl<'a> Keeper<'a> {
    pub fn new(volume: Volume<'a>, state: &'a Directory) -> Self {
        Self { volume, state, reported: Vec::new(), had_keys: false }
    }

    /// Only the disk is trusted, so a pass after a crash is like any other.
    pub fn pass(&mut self, wish: &LocalPolicy) -> Result<Outcome> {
        let mut intent = wish.intent();
        let mut found = self.volume.read()?;
        let mut stored = self.open(&found, &intent)?;
        let imported = if stored.is_none() || intent.follows { wish.imported(&intent) } else { Ok(None) };
        let imported = imported.map_err(|finding| intent.findings.push(finding)).ok().flatten();

        for round in 0..MAX_ROUNDS {
            let deliveries = stored.as_ref().map(|state| self.deliveries(state, &found, round > 0));
            let inputs = Inputs {
                spec: &intent,
                deliveries: &deliveries.unwrap_or(Deliveries { settled: true, ..Deliveries::default() }),
                imported: imported.as_ref(),
                generated_keys: &[],
                lost: self.had_keys,
                now: Timestamp::now(),
            };
            let step = advance_generating(stored.as_ref(), inputs)?;
            let Some(state) = &step.state else {
                let messages: Vec<&str> = step.findings.iter().map(|finding| finding.message.as_str()).collect();
                bail!("no keys were made: {}", messages.join("; "));
            };
            if stored.is_none() {
                self.volume.require_room(&state.rendered.entries)?;
            }
            if stored.as_ref().is_none_or(|stored| stored.ring != state.ring) {
                self.state.write(entry::KEYRING, state.ring.to_json().expose())?;
                step.records.iter().for_each(audit);
            } else if round > 0 {
                return Ok(self.conclude(state, &step));
            }
            self.had_keys = true;
            self.volume.write(state, &found)?;
            (found, stored) = (self.volume.read()?, step.state);
        }
        bail!("the keys were still changing after {MAX_ROUNDS} rounds")
    }

    /// The stored ring, or one rebuilt from the entries if they are ahead of it.
    fn open(&self, found: &Contents, intent: &ValidatedSpec) -> Result<Option<State>> {
        let path = self.state.path().join(entry::KEYRING);
        let ring = self.state.read(entry::KEYRING)?.map(|bytes| Ring::from_json(bytes.expose())).transpose();
        let ring = ring.with_context(|| path.display().to_string())?;
        let is_behind = match (&ring, &found.stamp) {
            (Some(ring), Some(stamp)) => (ring.created_at, ring.revision) < (stamp.keys.created, stamp.revision),
            (Some(_), None) => false,
            (None, _) => !found.entries.is_empty(),
        };
        if !is_behind {
            return Ok(ring.map(State::of).transpose()?);
        }
        let rebuild = || {
            let (stamp, entry) = (found.stamp.as_ref()?, |name| found.entries.get(name).map(|bytes| bytes.expose()));
            let (jwks, current, now) = (entry(entry::JWKS)?, entry(entry::CURRENT_JWK), Timestamp::now().into());
            let mut ring = recover(stamp.keys.clone(), jwks, current, ring.as_ref(), intent.settings?, now)?;
            ring.revision = stamp.revision.saturating_add(1);
            Some(ring)
        };
        let ring = rebuild().with_context(|| {
            format!(
                "{} is missing or older than {1}, whose entries it cannot be rebuilt from; restore either from a \
                 backup, or delete {1} to go on without its keys",
                path.display(),
                self.volume.path().display()
            )
        })?;
        let state = State::recovered(ring, intent)?;
        self.state.write(entry::KEYRING, state.ring.to_json().expose())?;
        state.ring.history.last().into_iter().for_each(audit);
        Ok(Some(state))
    }

    fn deliveries(&self, state: &State, found: &Contents, tried: bool) -> Deliveries {
        let mut deliveries = Deliveries { settled: true, tried, ..Deliveries::default() };
        let wanted = &state.rendered.entries;
        let is_older = found.stamp.as_ref().is_some_and(|stamp| stamp.revision < state.ring.revision);
        if found.entries != *wanted && is_older {
            let jwks = found.entries.get(entry::JWKS).and_then(|it| serde_json::from_slice::<Jwks>(it.expose()).ok());
            let held: BTreeSet<String> = jwks.into_iter().flat_map(|it| it.keys).filter_map(|key| key.kid).collect();
            let owed = state.ring.accepted().map(|(_, key)| key.kid.clone());
            (deliveries.settled, deliveries.lacking) = (false, owed.filter(|kid| !held.contains(kid)).collect());
        } else if found.entries != *wanted || !wanted.keys().all(|name| self.volume.is_linked(name)) {
            // It is new, was deleted or was edited, so there is no telling what its readers have seen.
            deliveries.lack_all(&state.ring);
        }
        deliveries
    }

    fn conclude(&mut self, state: &State, step: &Step) -> Outcome {
        let entries = &state.rendered.entries;
        let mut findings: Vec<Finding> = step.findings.iter().chain(&step.upcoming.waiting).cloned().collect();
        findings
            .extend(self.volume.require_room(entries).err().map(|it| Reason::EntryConflict.because(it.to_string())));
        for Finding { reason, message } in findings.iter().filter(|finding| !self.reported.contains(finding)) {
            if reason.is_warning() {
                tracing::warn!(%reason, "{}", inline(message));
            } else {
                tracing::info!(%reason, "{}", inline(message));
            }
        }
        let stall = findings.iter().find(|it| it.reason.stalls()).map(|it| format!("Stalled: {it}"));
        // A mistyped revocation leaves the real key accepted, which must not pass for success.
        let stall = stall.or(findings.iter().find(|it| it.reason == Reason::UnknownKid).map(Finding::to_string));
        self.reported = findings;
        let digest = digest(entries.iter().flat_map(|(name, bytes)| [name.as_bytes(), bytes.expose()]));
        let kid = state.ring.current.as_ref().map(|key| key.kid.clone()).unwrap_or_default();
        Outcome { delivery: Delivery { digest, kid }, wake: step.upcoming.wake, stall }
    }
}

fn audit(Record { at, action, kid, by, reason }: &Record) {
    let (kid, by, reason) = (kid.as_deref(), by.as_deref(), reason.as_deref());
    tracing::info!(%at, %action, kid, by, reason, "audit");
}
