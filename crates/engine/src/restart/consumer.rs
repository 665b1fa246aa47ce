//! One labelled workload: when it needs a restart, and when that has finished.

use jiff::Timestamp;
use keywheel_api::{
    names::annotation,
    reason::{Finding, Reason},
};
use keywheel_ring::{GapKind, Restart, Ring, UnixTime, WorkloadRecord};

use super::{Pods, ROLLOUT_TIMEOUT, ReadableOutputs, Workloads, reads::WorkloadRead};
use crate::{
    Action, Outputs, RequestError,
    resource::{Id, Kind, Pod, Workload},
};

/// A workload that is labelled for restart, and whose pods use an output.
#[derive(Clone)]
pub struct Consumer {
    pub id: Id,
    pub workload: Workload,
    pub blocks_rotation: bool,
    /// The key of the policy's annotation on it.
    annotation: String,
    /// None of its running pods is older than this.
    pub(super) since: Option<UnixTime>,
    /// It is a Deployment that runs no pods, and only lends its template to a Rollout.
    pub(super) is_template_only: bool,
    /// Why it could not be read or restarted in this reconcile.
    pub failure: Option<RequestError>,
    /// This reconcile has restarted it.
    pub(crate) was_restarted: bool,
}

impl Consumer {
    /// Returns `None` if the workload is no longer labelled for restart.
    pub fn new(policy: &Id, id: Id, workload: Workload, blocks_rotation: bool) -> Option<Self> {
        let annotation = annotation::restart(policy.namespace(), policy.name());
        let (since, is_template_only, was_restarted) = (workload.metadata.creation_timestamp, false, false);
        let consumer =
            Self { id, workload, blocks_rotation, annotation, since, is_template_only, was_restarted, failure: None };
        consumer.workload.is_labelled().then_some(consumer)
    }

    pub fn owns(&self, pod: &Pod) -> bool {
        pod.metadata.namespace == self.id.namespace() && pod.owner() == (self.id.kind.names().1, self.id.name())
    }

    /// Whether it reads more than the public keys.
    pub(crate) fn may_sign(&self, outputs: &Outputs) -> bool {
        let sources = self.workload.sources();
        outputs.iter().any(|output| output.role.can_hold_a_key() && sources.contains(&output.id))
    }

    pub(super) fn is_rollout(&self) -> bool {
        self.id.kind == Kind::Rollout
    }

    /// The value of the policy's annotation on it.
    fn mark(&self) -> Option<Timestamp> {
        let mark = match self.is_rollout() {
            true => self.workload.metadata.annotation(&self.annotation),
            false => self.workload.template_annotation(&self.annotation),
        };
        mark?.parse().ok()
    }

    pub(super) fn restart<'a>(&self, ring: &'a Ring) -> Option<&'a Restart> {
        ring.workloads().get(&self.id.key())?.restart.as_ref()
    }

    /// What its pods are taken to run with, when the ring has no record of this read: what the output has now. If the
    /// entry is missing and no pod is available, the pods are waiting for it, and will start with its first value.
    fn assumed_digest(&self, read: &WorkloadRead) -> Option<String> {
        let object = read.output.object.as_ref();
        let is_missing = object.is_none_or(|object| read.entry.is_some_and(|entry| object.entry(entry).is_none()));
        (!is_missing || self.workload.is_serving()).then(|| read.actual())
    }

    /// The restart that a workload needs when it is first seen. If it is from before the entries last changed, and has
    /// not been restarted since, its pods may run with any older keys.
    fn first_restart(&self, ring: &Ring, now: Timestamp) -> Option<Restart> {
        let changed_at = ring.changed_at()?;
        match self.mark() {
            _ if self.since > Some(changed_at) => None,
            Some(mark) if UnixTime::from(mark) >= changed_at => Some(Restart { begun: true, ..Restart::new(mark) }),
            _ => Some(Restart::new(now)),
        }
    }

    /// When its latest restart was decided, whether or not that has finished.
    pub(crate) fn last_restart(&self, records: &Workloads) -> Option<Timestamp> {
        let record = records.get(&self.id.key());
        record
            .and_then(|record| record.restart.as_ref().map(|restart| restart.mark).or(record.restarted))
            .or(self.mark())
    }

    /// What the ring should record of it, given the `old` records of all workloads.
    pub(super) fn track(
        &self,
        old: &Workloads,
        sources: &ReadableOutputs,
        pods: Pods,
        now: Timestamp,
    ) -> Option<(String, WorkloadRecord)> {
        let (key, ring) = (self.id.key(), &sources.state.ring);
        let mut record = old.get(&key).cloned().unwrap_or_default();
        let (running, mut has_changed) = (std::mem::take(&mut record.reads), false);
        for read in sources.reads_of(self) {
            let (name, wanted) = (read.name(), read.wanted());
            has_changed |=
                running.get(&name).cloned().or_else(|| self.assumed_digest(&read)).is_some_and(|it| it != wanted);
            record.reads.insert(name, wanted);
        }
        if has_changed {
            record.restart = Some(Restart::new(now));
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
            let last_change = ring.changed_at().unwrap_or(ring.created_at());
            if last < last_repair || (record.restart.is_none() && last.map(UnixTime::from) < Some(last_change)) {
                // A repair is dated in the future if the clock has since been set back.
                record.restart = Some(Restart::new(last_repair.map_or(now, |at| at.max(now))));
            }
        }
        record.restart.take_if(|_| self.is_template_only);
        if let Some(restart) = &mut record.restart {
            restart.begun |= self.mark() == Some(restart.mark);
            if self.is_rollout() {
                self.follow_rollout(restart, pods, now);
            }
        }
        (record != WorkloadRecord::default()).then_some((key, record))
    }

    /// If the annotation was removed, the workload may have been rolled back to its old pods. Its status then says that
    /// all is well, so only the pods themselves can show that the restart has finished.
    fn has_finished(&self, restart: &Restart, pods: Pods) -> bool {
        if self.is_rollout() {
            return self.has_rollout_restarted(restart, pods);
        }
        if self.mark() == Some(restart.mark) {
            return self.workload.is_rolled_out(self.id.kind);
        }
        let is_old = |pod: &Pod| self.owns(pod) && pod.created_at() < restart.mark.into();
        let look = pods.map(|(look, ..)| look).filter(|look| !look.unseen && look.failure.is_none());
        restart.begun && look.is_some_and(|look| !look.pods.iter().any(|pod| is_old(pod)))
    }

    /// Whether what asked for its restart was removed too soon, which can leave it with its old pods.
    pub(super) fn is_interrupted(&self, ring: &Ring) -> bool {
        self.restart(ring).filter(|restart| restart.begun).is_some_and(|restart| match self.is_rollout() {
            true => self.workload.restart_at() < restart.restart_at,
            false => self.mark() != Some(restart.mark),
        })
    }

    /// The restart to carry out, once the stored ring calls for one and the outputs that it reads are written.
    /// `server_now` is the time on the API server's clock.
    pub(super) fn restart_action(&self, sources: &ReadableOutputs, server_now: UnixTime) -> Option<Action> {
        let restart = self.restart(&sources.state.ring).filter(|restart| !restart.begun && self.failure.is_none())?;
        let is_written = sources.reads_of(self).iter().all(|read| read.actual() == read.wanted());
        (is_written && !sources.has_failed_for(self)).then(|| Action::RestartWorkload {
            id: self.id.clone(),
            resource_version: self.workload.metadata.resource_version.clone(),
            annotation: self.annotation.clone(),
            value: restart.mark,
            restart_at: self.is_rollout().then(|| self.next_restart_at(restart, sources, server_now)),
        })
    }

    pub(crate) fn is_restarting(&self, records: &Workloads) -> bool {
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
        let why = if self.is_rollout() {
            self.rollout_obstacle(ring, is_stuck)?.to_owned()
        } else if self.is_interrupted(ring) && self.workload.is_rolled_out(self.id.kind) {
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
