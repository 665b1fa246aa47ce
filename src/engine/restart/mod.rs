//! Restarts labelled workloads: when an entry that they read has changed, and when one of their pods is found to be stale.
//!
//! The ring records a digest of what each workload runs with, and when it was last restarted. There is at most one restart
//! for each change or repair of an output. So a GitOps tool that removes the restart annotation cannot start a loop.

mod reads;

use std::collections::BTreeMap;

use jiff::Timestamp;

pub(super) use reads::Sources;

use self::reads::Read;
use super::{
    Action, Observed, Outputs, RequestError, State, Step,
    pods::{PodLook, Survey},
};
use crate::{
    api::{
        names::{annotation, label},
        reason::{Finding, Reason},
    },
    resource::{Id, Pod, Workload},
    ring::{Gap, GapKind, Restart, Ring, UnixTime, WorkloadRecord},
};

/// The ring's record of each workload.
pub(super) type Workloads = BTreeMap<String, WorkloadRecord>;
/// What is known once the pods have been looked at.
type Pods<'a> = Option<(&'a PodLook, &'a Survey, &'a [Gap])>;

/// The ring has a record for each workload, and must stay inside a Secret's size limit.
pub const MAX_WORKLOADS: usize = 200;
/// How many seconds a rollout may take before it is reported. StatefulSets and DaemonSets have no progress deadline of
/// their own, so this is a Deployment's default.
pub const ROLLOUT_TIMEOUT: u32 = 600;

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
    /// Why it could not be read or restarted in this reconcile.
    pub failure: Option<RequestError>,
}

impl Consumer {
    /// Returns `None` if the workload is no longer labelled for restart.
    pub fn new(policy: &Id, id: Id, workload: Workload, blocks_rotation: bool) -> Option<Self> {
        let annotation = annotation::restart(policy.namespace(), policy.name());
        let is_labelled = workload.metadata.label(label::RESTART) == Some("true");
        is_labelled.then_some(Self { id, workload, blocks_rotation, annotation, failure: None })
    }

    pub(super) fn owns(&self, pod: &Pod) -> bool {
        pod.metadata.namespace == self.id.namespace() && pod.owner() == (self.id.kind.names().1, self.id.name())
    }

    /// The value of the policy's annotation on its pod template.
    fn mark(&self) -> Option<Timestamp> {
        self.workload.template_annotation(&self.annotation)?.parse().ok()
    }

    fn restart<'a>(&self, ring: &'a Ring) -> Option<&'a Restart> {
        ring.workloads.get(&self.id.key())?.restart.as_ref()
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

    /// When its latest restart was decided, whether or not that has finished.
    pub(super) fn last_restart(&self, records: &Workloads) -> Option<Timestamp> {
        let record = records.get(&self.id.key());
        record
            .and_then(|record| record.restart.as_ref().map(|restart| restart.mark).or(record.restarted))
            .or(self.mark())
    }

    /// What the ring should record of it, given the `old` records of all workloads.
    fn track(
        &self,
        old: &Workloads,
        sources: &Sources,
        pods: Pods,
        now: Timestamp,
    ) -> Option<(String, WorkloadRecord)> {
        let (key, ring, new_restart) = (self.id.key(), &sources.state.ring, Some(Restart { mark: now, begun: false }));
        let mut record = old.get(&key).cloned().unwrap_or_default();
        let (running, mut has_changed) = (std::mem::take(&mut record.reads), false);
        for read in sources.reads_of(self) {
            let (name, wanted) = (read.name(), read.wanted());
            has_changed |=
                running.get(&name).cloned().or_else(|| self.assumed_digest(&read)).is_some_and(|it| it != wanted);
            record.reads.insert(name, wanted);
        }
        if has_changed {
            record.restart = new_restart.clone();
        } else if !old.contains_key(&key) && !record.reads.is_empty() {
            record.restart = self.first_restart(ring, now);
        }
        if let Some(restart) = record.restart.take_if(|restart| self.has_finished(restart, pods)) {
            record.restarted = Some(restart.mark);
        }
        if let Some((_, survey, gaps)) = pods.filter(|_| !has_changed)
            && survey.needs_restart(&self.id)
        {
            // A restart that is under way will replace the pods that a change made stale, but not those that have started
            // from a damaged output since it was decided.
            let last = self.last_restart(old);
            let last_repair = gaps.iter().filter(|gap| gap.kind != GapKind::Late).map(|gap| gap.noticed).max();
            let last_change = ring.changed_at.unwrap_or(ring.created_at);
            if last < last_repair || (record.restart.is_none() && last.map(UnixTime::from) < Some(last_change)) {
                record.restart = new_restart;
            }
        }
        if let Some(restart) = &mut record.restart {
            restart.begun |= self.mark() == Some(restart.mark);
        }
        (record != WorkloadRecord::default()).then_some((key, record))
    }

    /// If the annotation was removed, the workload may have been rolled back to its old pods. Its status then says that
    /// all is well, so only the pods themselves can show that the restart has finished.
    fn has_finished(&self, restart: &Restart, pods: Pods) -> bool {
        if self.mark() == Some(restart.mark) {
            return self.workload.is_rolled_out(self.id.kind);
        }
        let is_old = |pod: &Pod| self.owns(pod) && pod.created_at() < restart.mark.into();
        let look = pods.map(|(look, ..)| look).filter(|look| !look.unseen && look.failure.is_none());
        restart.begun && look.is_some_and(|look| !look.pods.iter().any(|pod| is_old(pod)))
    }

    /// Whether its annotation was removed during a restart, which can roll it back to its old pods.
    pub(super) fn is_interrupted(&self, ring: &Ring) -> bool {
        self.restart(ring).is_some_and(|restart| restart.begun && self.mark() != Some(restart.mark))
    }

    /// The restart to carry out, once the stored ring calls for one and the outputs that it reads are written.
    pub(super) fn restart_action(&self, sources: &Sources) -> Option<Action> {
        let restart = self.restart(&sources.state.ring).filter(|restart| !restart.begun && self.failure.is_none())?;
        let is_written = sources.reads_of(self).iter().all(|read| read.actual() == read.wanted());
        (is_written && !sources.has_failed_for(self)).then(|| Action::RestartWorkload {
            id: self.id.clone(),
            resource_version: self.workload.metadata.resource_version.clone(),
            annotation: self.annotation.clone(),
            value: restart.mark,
        })
    }

    pub(super) fn is_restarting(&self, records: &Workloads) -> bool {
        records.get(&self.id.key()).is_some_and(|record| record.restart.is_some())
    }

    /// Whether `records` show a restart of it that rotation is waiting for.
    pub(super) fn is_awaited(&self, records: &Workloads) -> bool {
        self.blocks_rotation && self.is_restarting(records)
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

impl Observed {
    /// What the ring should record of each workload, given its `old` records, if its entries are those of `state`.
    pub(super) fn track_workloads(&self, old: &Workloads, state: &State, pods: Pods, now: Timestamp) -> Workloads {
        let sources = Sources::new(&self.outputs, state);
        self.consumers.iter().filter_map(|consumer| consumer.track(old, &sources, pods, now)).collect()
    }

    /// Names the rollouts that are stuck or awaited, and wakes the policy when a slow one will count as stuck.
    pub(super) fn report_rollouts(&self, step: &mut Step, now: Timestamp) {
        let Some(ring) = step.state.as_ref().map(|state| &state.ring) else { return };
        if self.too_many_workloads {
            step.findings.push(Reason::RolloutBlocked.because(format!(
                "over {MAX_WORKLOADS} workloads are labelled for restart; have some of them reload their keys instead"
            )));
        }
        step.findings.extend(self.consumers.iter().filter_map(|consumer| consumer.finding(ring, now)));
        let stuck = self.consumers.iter().filter_map(|consumer| consumer.stuck_at(ring)).filter(|at| *at > now.into());
        step.upcoming.wake = stuck.chain(step.upcoming.wake).min();

        let awaited = self.consumers.iter().find(|consumer| consumer.is_awaited(&ring.workloads));
        if let Some((waiting, consumer)) = step.upcoming.waiting.as_mut().zip(awaited)
            && waiting.reason == Reason::WaitingForDelivery
        {
            waiting.message += &format!("; {} is restarting", consumer.id);
        }
    }
}
