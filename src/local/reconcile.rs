//! One reconcile of the two directories. They are shown to the engine as the two Secrets that a cluster would have.

use anyhow::{Context, Result, anyhow, bail};
use jiff::Timestamp;
use keywheel_api::{
    names::entry,
    reason::{Finding, Reason},
};
use keywheel_engine::{
    Action, Failure, Observed, Output, Reconciler, Response, Role, SignalledApp, State, Step, keyring_secret,
    resource::{Object, Policy},
};
use keywheel_plumbing::{escape::inline, random_id};
use keywheel_ring::{Record, Ring, UnixTime};

use super::{
    disk::Directory,
    hook, ignore,
    source::LocalPolicy,
    volume::{EntryFolder, Stamp},
};

/// The engine is shown this entry when an entry's link is missing or blocked, so that readers cannot see it. No policy
/// can ask for an entry of this name, so the engine treats the directory as damaged until it is gone.
const BROKEN_LINK: &str = "..broken-link";

pub struct Directories<'a> {
    volume: EntryFolder<'a>,
    keyring: &'a Directory,
    /// Whether a command tells the app of each change.
    has_command: bool,
    /// The findings that have been logged and are still true.
    reported: Vec<Finding>,
    /// The last signing key that this process has seen. It tells the engine that a missing ring was lost.
    current_kid: Option<String>,
}

pub struct FolderOutcome {
    /// Of the entries that are in the directory.
    pub digest: String,
    /// Of the key that signs there.
    pub kid: String,
    pub wake: Option<UnixTime>,
    /// Why the policy needs a person.
    pub stall: Option<String>,
}

impl<'a> Directories<'a> {
    pub fn new(volume: EntryFolder<'a>, keyring: &'a Directory, has_command: bool) -> Self {
        Self { volume, keyring, has_command, reported: Vec::new(), current_kid: None }
    }

    /// Everything is read from the disk each time, so a reconcile after a crash is like any other.
    pub fn reconcile(&mut self, source: &LocalPolicy) -> Result<FolderOutcome> {
        let mut policy = source.policy();
        policy.status.current_kid = self.current_kid.clone();
        let mut reconciler = Reconciler::new(self.observe(policy.clone())?, Timestamp::now());
        let mut applied = Ok(());
        while applied.is_ok()
            && let Some(actions) = reconciler.next_actions(Timestamp::now())
        {
            applied = actions.into_iter().try_for_each(|action| {
                let response = self.apply(action, source, &policy, reconciler.state().is_some())?;
                reconciler.record(response);
                anyhow::Ok(())
            });
        }
        let outcome = reconciler.finish();
        outcome.changes.records.iter().for_each(audit);
        applied?;
        match outcome.result {
            Ok(step) => self.conclude(&step),
            Err(Failure::Interrupted { .. }) => bail!("the keys kept changing while they were being written"),
            Err(Failure::Blocked { finding, .. }) => {
                Err(anyhow!(finding)).with_context(|| self.keyring.path().join(entry::KEYRING).display().to_string())
            }
        }
    }

    fn observe(&self, policy: Policy) -> Result<Observed> {
        let mut observed = Observed::new(policy, random_id());
        observed.transit.is_unconfigured = true;
        let path = self.volume.path().display().to_string();
        observed.outputs.secret = Output::in_folder(&observed.policy, path, self.read_secret(&observed.policy)?);
        observed.keyring = Ok(self.keyring.read(entry::KEYRING)?.map(|ring| keyring_secret(&observed.policy, &ring)));
        if self.has_command {
            observed.signalled_app = Some(SignalledApp { told_of: hook::last_success(self.keyring) });
        }
        Ok(observed)
    }

    fn read_secret(&self, policy: &Policy) -> Result<Option<Object>> {
        let (mut entries, stamp) = (self.volume.read()?, Stamp::read(self.volume.path()));
        if entries.is_empty() {
            return Ok(None);
        }
        if !entries.keys().all(|name| self.volume.is_linked(name)) {
            entries.insert(BROKEN_LINK.into(), "".into());
        }
        let stamp = stamp.as_ref().map(|stamp| (stamp.revision, &stamp.keys));
        Ok(Some(Output::secret_with(policy, &entries, stamp)))
    }

    fn apply(&self, action: Action, source: &LocalPolicy, policy: &Policy, has_ring: bool) -> Result<Response> {
        Ok(match action {
            Action::ReadImportSource(id) => Response::ImportSource(source.import_source(policy, &id).map(Some)),
            Action::GenerateKeys(needed) => Response::Keys((0..needed.count).map(|_| needed.kind.generate()).collect()),
            Action::StoreRing(_, object) => {
                let ring = object.entry(entry::KEYRING).context("the engine gave no ring to store")?;
                if !has_ring {
                    // The first keys are made only if the directory can take their entries.
                    let state = State::of(Ring::from_json(ring.expose())?)?;
                    self.volume.require_room(&state.rendered.entries)?;
                }
                if let Some(damaged) = object.entry(entry::DAMAGED_KEYRING) {
                    self.keyring.write(entry::DAMAGED_KEYRING, damaged.expose())?;
                }
                self.keyring.write(entry::KEYRING, ring.expose())?;
                Response::RingStored(Ok(object))
            }
            Action::WriteOutput(id, object) => {
                let mut written = Output::new(policy, id, Role::Secret, Some(object));
                let stamp = written.revision().zip(written.summary()).map(|(revision, keys)| Stamp { revision, keys });
                let entries = written.object.take().map(|object| object.entries()).unwrap_or_default();
                self.volume.write(&entries, &stamp.context("the engine gave entries without their revision")?)?;
                Response::OutputWritten(written.id, Ok(self.read_secret(policy)?.context("the entries have vanished")?))
            }
            Action::ListPods { .. } => Response::Pods(Ok(Vec::new())),
            Action::ReadCopy(id) => Response::Copy(id, Ok(None)),
            Action::ReadWorkload(id) => Response::Workload(id, Ok(None)),
            Action::RestartWorkload { .. } => unreachable!("no workload was observed"),
            Action::CreateTransitKeys(..) | Action::DeleteTransitKeys(_) => unreachable!("no Vault was observed"),
        })
    }

    /// Logs the findings that are new, and says what the directory now holds.
    fn conclude(&mut self, step: &Step) -> Result<FolderOutcome> {
        let Some(state @ State { ring, rendered }) = step.state.as_deref() else {
            let messages: Vec<&str> = step.findings.iter().map(|finding| finding.message.as_str()).collect();
            bail!("no keys were made: {}", messages.join("; "));
        };
        self.volume.tidy(&rendered.entries)?;
        ignore::own_files(self.volume.path(), ignore::IN_ENTRIES);
        ignore::own_files(self.keyring.path(), ignore::IN_KEYRING);
        let mut findings: Vec<Finding> = step.findings.iter().chain(&step.upcoming.waiting).cloned().collect();
        if let Some(waiting) = step.upcoming.waiting_for_window() {
            findings.retain(|finding| finding.reason != Reason::WaitingForWindow);
            findings.push(Reason::WaitingForWindow.because(waiting.to_string()));
        }
        let blocked = self.volume.require_room(&rendered.entries).err();
        findings.extend(blocked.map(|error| Reason::EntryConflict.because(error.to_string())));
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
        let kid = ring.current().map(|key| key.kid().to_owned()).unwrap_or_default();
        self.current_kid = Some(kid.clone());
        Ok(FolderOutcome { digest: state.entries_digest(), kid, wake: step.upcoming.wake, stall })
    }
}

fn audit(Record { at, action, kid, by, verified, reason }: &Record) {
    let verified = by.is_some().then_some(*verified);
    let (kid, by, reason) = (kid.as_deref(), by.as_deref(), reason.as_deref());
    tracing::info!(%at, %action, kid, by, verified, reason, "audit");
}
