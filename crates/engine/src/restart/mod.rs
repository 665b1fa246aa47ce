//! Restarts labelled workloads: when an entry that they read has changed, and when one of their pods is found to be stale.
//!
//! The ring records a digest of what each workload runs with, and when it was last restarted. There is at most one restart
//! for each change or repair of an output. So a GitOps tool that removes the restart annotation cannot start a loop.

mod argo;
mod consumer;
mod reads;
mod search;

use std::collections::BTreeMap;

use jiff::Timestamp;
use keywheel_api::{names::label, reason::Reason};
use keywheel_ring::{Gap, Ring, WorkloadRecord};

pub use consumer::Consumer;
pub(crate) use reads::ReadableOutputs;
pub(crate) use search::Search;

use super::{
    Action, Observed, Outputs, State, Step,
    pods::{PodLook, Survey},
};
use crate::resource::{Id, Kind};

/// The ring's record of each workload.
pub(crate) type Workloads = BTreeMap<String, WorkloadRecord>;
/// What is known once the pods have been looked at.
type Pods<'a> = Option<(&'a PodLook, &'a Survey, &'a [Gap])>;

/// The ring has a record for each workload, and must stay inside a Secret's size limit.
pub const MAX_WORKLOADS: usize = 200;
/// How many seconds a rollout may take before it is reported. StatefulSets and DaemonSets have no progress deadline of
/// their own, so this is a Deployment's default.
pub const ROLLOUT_TIMEOUT: u32 = 600;

/// A condition has the reason of its first finding only, so this finding is known by its words.
const TOO_MANY: &str = "workloads are labelled for restart; have some of them reload their keys instead";

/// The command that has keywheel restart a workload from now on.
pub fn restart_label_command(workload: &Id) -> String {
    // Other projects have a kind called Rollout too.
    let group = if workload.kind == Kind::Rollout { ".argoproj.io" } else { "" };
    let kind = format!("{}{group}", workload.kind);
    super::label_command(&kind, workload.namespace(), workload.name(), &[(label::RESTART, "true")])
}

/// The labelled workloads that read `outputs`, each with whether rotation waits for it, up to the limit. The flag says
/// that some which rotation should wait for were left out. `readers` lists the workloads that read one output.
pub fn limit_workloads(outputs: &Outputs, readers: impl Fn(&Id) -> Vec<Id>) -> (Vec<(Id, bool)>, bool) {
    // Those that may sign come first, so that no number of verifiers can keep one of them from being restarted.
    let mut found = BTreeMap::<Id, (bool, bool)>::new();
    for output in outputs.iter().filter(|output| !output.role.is_emptied() && output.refusal.is_none()) {
        for id in readers(&output.id) {
            let rank = found.entry(id).or_default();
            *rank = (*rank).max((output.role.blocks_rotation(), output.role.can_hold_a_key()));
        }
    }
    let mut found: Vec<_> = found.into_iter().collect();
    found.sort_by_key(|(_, rank)| std::cmp::Reverse(*rank));
    let too_many = found.get(MAX_WORKLOADS).is_some_and(|(_, (blocks_rotation, _))| *blocks_rotation);
    let kept = found.into_iter().take(MAX_WORKLOADS);
    (kept.map(|(id, (blocks_rotation, _))| (id, blocks_rotation)).collect(), too_many)
}

impl Observed {
    /// What the ring should record of each workload, given its `old` records, if its entries are those of `state`.
    pub(crate) fn track_workloads(&self, old: &Workloads, state: &State, pods: Pods, now: Timestamp) -> Workloads {
        let sources = ReadableOutputs::new(&self.outputs, state);
        let tracked = self.consumers.iter().filter_map(|consumer| consumer.track(old, &sources, pods, now));
        tracked.chain(self.search.unread_records(old)).collect()
    }

    /// Whether rotation has to wait for some workload, given the ring's `records` of them.
    pub(crate) fn awaits_workloads(&self, records: &Workloads) -> bool {
        self.too_many_workloads || self.search.is_awaited() || self.consumers.iter().any(|it| it.is_awaited(records))
    }

    /// Whether one of the workloads that rotation waits for may still sign with a replaced key.
    pub(crate) fn awaits_signers(&self, records: &Workloads) -> bool {
        let may_sign = |consumer: &Consumer| consumer.may_sign(&self.outputs);
        (self.too_many_workloads && self.consumers.iter().all(may_sign))
            || self.search.awaited().any(|id| self.outputs.can_sign_in(id.namespace()))
            || self.consumers.iter().any(|consumer| consumer.is_awaited(records) && may_sign(consumer))
    }

    /// Whether what a workload says of its restart is about to be compared with its pods. The list of pods must then not
    /// be the older of the two, or a pod that a finished rollout has replaced would seem to have outlived it.
    pub(crate) fn compares_with_pods(&self, ring: &Ring, step: &Step) -> bool {
        let has_finished = |consumer: &Consumer| {
            let is_over = step.state.as_ref().is_some_and(|planned| !consumer.is_restarting(planned.ring.workloads()));
            is_over && consumer.is_restarting(ring.workloads())
        };
        self.has_restarting_rollout(ring) || self.consumers.iter().any(has_finished)
    }

    /// Whether only a look at the pods can move a restart on, or show that what the status says of one still holds.
    pub(crate) fn restarts_need_pods(&self, ring: &Ring) -> bool {
        let says = |words| self.policy.status.conditions.iter().any(|condition| condition.message.contains(words));
        let is_put_off = |it: &Consumer| it.may_lend_its_template() && it.restart(ring).is_some_and(|it| !it.begun);
        self.consumers.iter().any(|consumer| consumer.is_interrupted(ring) || is_put_off(consumer))
            || self.has_restarting_rollout(ring)
            || says(search::UNREAD)
            || (says(TOO_MANY) && !self.too_many_workloads)
    }

    /// Whether the restart of a Deployment at zero has been waiting for the pods, and can now be carried out.
    pub(crate) fn has_put_off_restart(&self, state: &State, now: Timestamp) -> bool {
        let mut put_off = self.consumers.iter().filter(|it| it.may_lend_its_template() && !it.was_restarted);
        put_off
            .any(|consumer| self.restart_action(consumer, &ReadableOutputs::new(&self.outputs, state), now).is_some())
    }

    pub(crate) fn restart_action(
        &self,
        consumer: &Consumer,
        sources: &ReadableOutputs,
        now: Timestamp,
    ) -> Option<Action> {
        if consumer.may_lend_its_template() && (consumer.is_template_only || !self.search.is_complete()) {
            return None;
        }
        consumer.restart_action(sources, self.server_now.unwrap_or(now.into()))
    }

    /// Names the rollouts that are stuck or awaited, and wakes the policy when a slow one will count as stuck.
    pub(crate) fn report_rollouts(&self, step: &mut Step, now: Timestamp) {
        let Some(ring) = step.state.as_ref().map(|state| &state.ring) else { return };
        if self.too_many_workloads {
            step.findings.push(Reason::RolloutBlocked.because(format!("over {MAX_WORKLOADS} {TOO_MANY}")));
        }
        step.findings.extend(self.search.findings());
        step.findings.extend(self.consumers.iter().filter_map(|consumer| consumer.finding(ring, now)));
        let stuck = self.consumers.iter().filter_map(|consumer| consumer.stuck_at(ring)).filter(|at| *at > now.into());
        step.upcoming.wake_by(stuck);

        let awaited = self.consumers.iter().find(|consumer| consumer.is_awaited(ring.workloads()));
        if let Some((waiting, consumer)) = step.upcoming.waiting.as_mut().zip(awaited)
            && waiting.reason == Reason::WaitingForDelivery
        {
            waiting.message += &format!("; {} is restarting", consumer.id);
        }
    }
}
