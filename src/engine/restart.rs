//! Restarts workloads when, and only when, an entry that they read has changed.
//!
//! The ring records a digest of what each workload runs with, and a restart is due when the digest changes. Nothing on
//! the workload itself can cause a restart. So a GitOps tool that removes the restart annotation cannot start a loop.

use std::{cell::OnceCell, collections::BTreeMap};

use jiff::Timestamp;

use super::{Action, Output, Outputs, RequestError, State};
use crate::{
    api::{
        names::{annotation, label},
        reason::{Finding, Reason},
    },
    jose::{SecretBytes, digest},
    render::Rendered,
    resource::{Id, Meta, Workload, pod::Use},
    ring::{Restart, Ring, UnixTime, WorkloadRecord},
};

/// The ring has a record for each workload, and must stay inside a Secret's size limit.
pub const MAX_WORKLOADS: usize = 200;
/// How many seconds a rollout may take before it is reported. StatefulSets and DaemonSets have no progress deadline of
/// their own, so this is a Deployment's default.
const ROLLOUT_TIMEOUT: u32 = 600;

/// The labelled workloads that read `outputs`, each with whether rotation waits for it, up to the limit. The flag says
/// that some which rotation should wait for were left out. `readers` lists the workloads that read one output.
pub fn limit_workloads(outputs: &Outputs, readers: impl Fn(&Id) -> Vec<Id>) -> (Vec<(Id, bool)>, bool) {
    let mut found = BTreeMap::<Id, bool>::new();
    for output in outputs.iter().filter(|output| !output.role.is_emptied() && output.refusal.is_none()) {
        for id in readers(&output.id) {
            *found.entry(id).or_default() |= output.role.blocks_rotation();
        }
    }
    let mut found: Vec<(Id, bool)> = found.into_iter().collect();
    found.sort_by_key(|(_, blocks_rotation)| !blocks_rotation);
    let too_many = found.get(MAX_WORKLOADS).is_some_and(|(_, blocks_rotation)| *blocks_rotation);
    found.truncate(MAX_WORKLOADS);
    (found, too_many)
}

/// A workload that is labelled for restart, and whose pods use an output.
#[derive(Clone)]
pub struct Consumer {
    pub id: Id,
    pub workload: Workload,
    pub blocks_rotation: bool,
    /// The key of the policy's annotation on its pod template.
    annotation: String,
    /// Whether it has pods from before a restart whose annotation was removed. Its pods are listed only in that case.
    has_old_pods: Option<bool>,
    /// Why it could not be read or restarted in this reconcile.
    pub failure: Option<RequestError>,
}

/// The outputs that workloads can read, with what they should have in them.
pub(super) struct Sources<'a> {
    state: &'a State,
    /// Each output, with the entries in which another writer has put something else, once those are needed.
    outputs: Vec<(&'a Output, OnceCell<Vec<&'a str>>)>,
}

/// One thing that a workload reads: an entry of an output, or all of its entries.
struct Read<'a> {
    output: &'a Output,
    entry: Option<&'a str>,
    /// The operator will never write these entries, so they must not hold up a restart for the others.
    conflicts: &'a [&'a str],
    rendered: &'a Rendered,
}

impl<'a> Sources<'a> {
    pub fn new(outputs: &'a Outputs, state: &'a State) -> Self {
        Self {
            state,
            outputs: outputs.iter().filter(|it| it.refusal.is_none()).map(|it| (it, OnceCell::new())).collect(),
        }
    }

    /// What `consumer` reads of the policy's entries.
    fn reads_of<'b>(&'b self, consumer: &'b Consumer) -> Vec<Read<'b>> {
        let rendered = &self.state.rendered;
        let read = |Use { store, name, entry, .. }: Use<'b>| {
            let id = consumer.id.beside(store.into(), name);
            let (output, conflicts) = self.outputs.iter().find(|(output, _)| output.id == id)?;
            let entries = output.wanted_entries(rendered);
            entry.map_or(!entries.is_empty(), |entry| entries.contains_key(entry)).then(|| Read {
                output,
                entry,
                conflicts: conflicts.get_or_init(|| output.conflicts(self.state, true)),
                rendered,
            })
        };
        consumer.workload.uses().into_iter().filter_map(read).collect()
    }
}

impl Read<'_> {
    /// Its key in [`WorkloadRecord::reads`].
    fn name(&self) -> String {
        format!("{}{}", if self.output.role.is_public() { "public/" } else { "" }, self.entry.unwrap_or("*"))
    }

    /// A digest of the entries that are read, with `value` giving the bytes of each from its name and its wanted bytes.
    fn digest(&self, value: impl Fn(&str, &SecretBytes) -> Option<SecretBytes>) -> String {
        let is_read = |name: &str| self.entry.is_none_or(|entry| entry == name) && !self.conflicts.contains(&name);
        let entries = self.output.wanted_entries(self.rendered).iter().filter(|(name, _)| is_read(name));
        let values: Vec<_> = entries.filter_map(|(name, wanted)| Some((name, value(name, wanted)?))).collect();
        digest(values.iter().flat_map(|(name, bytes)| [name.as_bytes(), bytes.expose()]))
    }

    /// The digest of what the output should have.
    fn wanted(&self) -> String {
        self.digest(|_, wanted| Some(wanted.clone()))
    }

    /// The digest of what the output has now.
    fn actual(&self) -> String {
        self.digest(|name, _| self.output.entry(name))
    }
}

impl Consumer {
    /// Returns `None` if the workload is no longer labelled for restart.
    pub fn new(policy: &Id, id: Id, workload: Workload, blocks_rotation: bool) -> Option<Self> {
        let annotation = annotation::restart(policy.namespace(), policy.name());
        let is_labelled = workload.metadata.label(label::RESTART) == Some("true");
        is_labelled.then_some(Self { id, workload, blocks_rotation, annotation, has_old_pods: None, failure: None })
    }

    /// Its key in [`Ring::workloads`].
    fn key(&self) -> String {
        format!("{}/{}/{}", self.id.kind, self.id.namespace(), self.id.name())
    }

    /// The value of the policy's annotation on its pod template.
    fn mark(&self) -> Option<Timestamp> {
        self.workload.template_annotation(&self.annotation)?.parse().ok()
    }

    fn restart<'a>(&self, ring: &'a Ring) -> Option<&'a Restart> {
        ring.workloads.get(&self.key())?.restart.as_ref()
    }

    /// What its pods are taken to run with, when the ring has no record of this read: what the output has now. If the
    /// entry is missing and no pod is available, the pods are waiting for it, and will start with its first value.
    fn assumed_digest(&self, read: &Read) -> Option<String> {
        let object = read.output.object.as_ref();
        let is_missing = object.is_none_or(|object| read.entry.is_some_and(|entry| object.entry(entry).is_none()));
        (!is_missing || self.workload.is_serving()).then(|| read.actual())
    }

    /// The restart that a workload needs when it is first seen. If it was created before the entries last changed, and
    /// has not been restarted since, its pods may run with any older keys.
    fn first_restart(&self, ring: &Ring, now: Timestamp) -> Option<Restart> {
        let changed_at = ring.changed_at?;
        match self.mark() {
            _ if self.workload.metadata.creation_timestamp > Some(changed_at) => None,
            Some(mark) if UnixTime::from(mark) >= changed_at => Some(Restart { mark, begun: true }),
            _ => Some(Restart { mark: now, begun: false }),
        }
    }

    /// What the ring should record of it, given the `old` records of all workloads.
    pub(super) fn track(
        &self,
        old: &BTreeMap<String, WorkloadRecord>,
        sources: &Sources,
        now: Timestamp,
    ) -> Option<(String, WorkloadRecord)> {
        let key = self.key();
        let old = old.get(&key);
        let (mut reads, mut is_stale) = (BTreeMap::new(), false);
        for read in sources.reads_of(self) {
            let (name, wanted) = (read.name(), read.wanted());
            let running = old.and_then(|old| old.reads.get(&name).cloned()).or_else(|| self.assumed_digest(&read));
            is_stale |= running.is_some_and(|running| running != wanted);
            reads.insert(name, wanted);
        }
        if reads.is_empty() {
            return None;
        }
        let restart = match old {
            _ if is_stale => Some(Restart { mark: now, begun: false }),
            Some(old) => old.restart.clone(),
            None => self.first_restart(&sources.state.ring, now),
        };
        Some((key, WorkloadRecord { reads, restart: restart.and_then(|restart| self.if_unfinished(restart)) }))
    }

    fn if_unfinished(&self, restart: Restart) -> Option<Restart> {
        let is_marked = self.mark() == Some(restart.mark);
        let is_finished = match is_marked {
            true => self.workload.is_rolled_out(self.id.kind),
            false => restart.begun && self.has_old_pods == Some(false),
        };
        (!is_finished).then_some(Restart { begun: restart.begun || is_marked, ..restart })
    }

    /// Whether its annotation was removed during a restart, which can roll it back to its old pods.
    fn is_interrupted(&self, ring: &Ring) -> bool {
        self.restart(ring).is_some_and(|restart| restart.begun && self.mark() != Some(restart.mark))
    }

    /// Asks for the pods of an interrupted restart. The workload's own status cannot tell whether they are old, since
    /// after a roll-back it says that all is well.
    pub(super) fn pod_query(&self, ring: &Ring) -> Option<Action> {
        let query = || Action::ListPods { workload: self.id.clone(), selector: self.workload.selector().clone() };
        self.is_interrupted(ring).then(query)
    }

    pub(super) fn record_pods(&mut self, ring: &Ring, pods: Result<Vec<Meta>, RequestError>) {
        let restarted_at = self.restart(ring).map(|restart| restart.mark.into());
        match pods {
            Ok(pods) => self.has_old_pods = Some(pods.iter().any(|pod| pod.creation_timestamp < restarted_at)),
            Err(error) => self.failure = Some(error),
        }
    }

    /// The restart to carry out, once the stored ring calls for one and the outputs that it reads are written.
    pub(super) fn restart_action(&self, sources: &Sources) -> Option<Action> {
        let restart = self.restart(&sources.state.ring).filter(|restart| !restart.begun && self.failure.is_none())?;
        // The digests leave out an entry that should be removed, so they cannot show that a write to remove it failed.
        let is_written = |read: &Read| read.output.failure.is_none() && read.actual() == read.wanted();
        sources.reads_of(self).iter().all(is_written).then(|| Action::RestartWorkload {
            id: self.id.clone(),
            resource_version: self.workload.metadata.resource_version.clone(),
            annotation: self.annotation.clone(),
            value: restart.mark,
        })
    }

    /// Whether `records` show a restart of it that rotation is waiting for.
    pub(super) fn is_awaited(&self, records: &BTreeMap<String, WorkloadRecord>) -> bool {
        self.blocks_rotation && records.get(&self.key()).is_some_and(|record| record.restart.is_some())
    }

    /// When a rollout that is merely slow counts as stuck.
    pub(super) fn stuck_at(&self, ring: &Ring) -> Option<UnixTime> {
        self.restart(ring).filter(|restart| restart.begun).map(|it| UnixTime::from(it.mark) + ROLLOUT_TIMEOUT)
    }

    /// Why its restart needs a person, if it does.
    pub(super) fn finding(&self, ring: &Ring, now: Timestamp) -> Option<Finding> {
        if let Some(error) = &self.failure {
            return Some(Reason::RolloutBlocked.because(error.to_string()));
        }
        let is_stuck = self.stuck_at(ring)? <= now.into();
        let why = if self.is_interrupted(ring) && self.workload.is_rolled_out(self.id.kind) {
            let key = &self.annotation;
            format!(
                "its annotation {key} was removed first; restart it, and have your GitOps tool ignore that annotation"
            )
        } else {
            let slow = is_stuck.then_some("its rollout has taken over 10 minutes; see why its new pods are not ready");
            self.workload.obstacle().or(slow)?.to_owned()
        };
        Some(Reason::RolloutBlocked.because(format!("{} has yet to restart with the present keys: {why}", self.id)))
    }
}
