//! How an Argo Rollout is restarted.
//!
//! Its pod template is never changed. That would be a new revision, which goes through every canary step, may wait days for
//! a person while the stable pods keep a revoked key, and would start an aborted update again. `spec.restartAt` is set
//! instead. The controller then evicts every pod that was created before that time, in all of the Rollout's ReplicaSets,
//! even while the Rollout is paused or aborted.
//!
//! Only the pods can show that this has finished. The controller sets `status.restartedAt` as soon as it has asked the last
//! pod to go, and its documentation says that it gives a restart up if the template changes.

use jiff::Timestamp;
use keywheel_ring::{Restart, Ring, UnixTime};

use super::{Consumer, Pods, ReadableOutputs};
use crate::{
    Observed,
    pods::PodLook,
    resource::{Kind, Pod},
};

/// How often a restart that the controller gave up is asked for again. Each time adds one second to `spec.restartAt`, so
/// that field counts them, and the pods that have been replaced since that second are left alone.
const MAX_RESUMES: u32 = 3;
/// A `spec.restartAt` that is up to this many seconds ahead may be another policy's, and is not lowered. A later one is a
/// restart that somebody has scheduled, which the keys cannot wait for.
const MAX_LEAD: u32 = 60;

impl Consumer {
    /// Whether it is a Deployment that a Rollout may be running the pods of. A restart annotation on its template would
    /// start an update of that Rollout, so it gets none until the pods have shown that there is no such Rollout.
    pub(super) fn may_lend_its_template(&self) -> bool {
        self.id.kind == Kind::Deployment && self.blocks_rotation && self.workload.is_at_zero()
    }

    /// The `spec.restartAt` that carries out `restart`. The API server dates pods in whole seconds by its own clock, so this
    /// is the next second on that clock, and is after the outputs were written however late that was.
    pub(super) fn next_restart_at(
        &self,
        restart: &Restart,
        sources: &ReadableOutputs,
        server_now: UnixTime,
    ) -> UnixTime {
        let present = self.workload.restart_at();
        if let Some(first) = restart.restart_at {
            return present.unwrap_or(first).clamp(first, first + MAX_RESUMES) + 1;
        }
        let written = sources.reads_of(self).iter().filter_map(|read| read.output.written_at()).max();
        let at = written.map_or(server_now, |written| written.max(server_now)) + 1;
        present.filter(|present| *present <= at + MAX_LEAD).map_or(at, |present| present.max(at))
    }

    /// Notes which pods a restart that has begun must replace, and asks again if the controller has given it up.
    pub(super) fn follow_rollout(&self, restart: &mut Restart, pods: Pods, now: Timestamp) {
        if !restart.begun {
            return;
        }
        let present = self.workload.restart_at();
        let first = *restart.restart_at.get_or_insert(present.unwrap_or(restart.mark.into()));
        let may_resume = present.is_some_and(|at| (first..first + MAX_RESUMES).contains(&at));
        let has_old_pod = |look| self.pods_before(first, look).any(|pod| pod.termination().is_none());
        if may_resume && self.workload.restarted_at() == present && pods.is_some_and(|(look, ..)| has_old_pod(look)) {
            *restart = Restart { restart_at: Some(first), ..Restart::new(now) };
        }
    }

    pub(super) fn has_rollout_restarted(&self, restart: &Restart, pods: Pods) -> bool {
        let look = pods.map(|(look, ..)| look).filter(|look| look.failure.is_none());
        let Some((at, look)) = restart.restart_at.zip(look) else { return false };
        self.pods_before(at, look).next().is_none() && (!look.unseen || self.workload.restarted_at() >= Some(at))
    }

    fn pods_before<'a>(&'a self, at: UnixTime, look: &'a PodLook) -> impl Iterator<Item = &'a Pod> {
        look.pods.iter().map(|pod| &**pod).filter(move |pod| self.owns(pod) && pod.created_at() < at)
    }

    /// Why its restart will not finish by itself, and what would let it.
    pub(super) fn rollout_obstacle(&self, ring: &Ring, is_stuck: bool) -> Option<&'static str> {
        if self.is_interrupted(ring) {
            Some(
                "its spec.restartAt was removed or set back first; restart it, and keep that field out of its manifest",
            )
        } else if self.workload.is_invalid() {
            Some("Argo Rollouts refuses its spec; see its InvalidSpec condition")
        } else {
            is_stuck.then_some(
                "it still has old pods after 10 minutes; see whether its controller runs, its new pods are ready, and a \
                 PodDisruptionBudget allows evictions",
            )
        }
    }
}

impl Observed {
    pub(crate) fn has_restarting_rollout(&self, ring: &Ring) -> bool {
        self.consumers.iter().any(|it| it.is_rollout() && it.restart(ring).is_some_and(|restart| restart.begun))
    }
}
