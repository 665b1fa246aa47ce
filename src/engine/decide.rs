//! One decision: judge how far the stored ring has been delivered, plan from that, and decide which workloads restart.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::{
    Observed, Output, State, Step,
    restart::{MAX_WORKLOADS, Sources},
    step::advance,
};
use crate::{
    api::reason::{Finding, Reason},
    jose::GeneratedKey,
    ring::{Delivery, Imported, Inputs, WorkloadRecord},
};

/// What a decision depends on, besides what was observed.
#[derive(Clone, Copy)]
pub(super) struct Progress<'a> {
    pub stored: Option<&'a State>,
    pub imported: Option<&'a Imported>,
    pub generated_keys: &'a [GeneratedKey],
    /// This reconcile has already delivered the stored ring as far as it could.
    pub delivery_attempted: bool,
}

impl Observed {
    pub(super) fn decide(&self, progress: Progress, now: Timestamp) -> Result<Step, Finding> {
        let Progress { stored, imported, generated_keys, delivery_attempted } = progress;
        let mut spec = self.policy.validated.clone();
        spec.findings.extend(self.findings.iter().cloned());
        spec.findings.extend(self.outputs.iter().filter_map(|it| it.finding(stored, self.own_outputs_were_written())));
        // A ring is made only for a Secret that can take its keys.
        if stored.is_none() && self.outputs.secret.refusal.is_some() {
            return Ok(Step::without_ring(spec.findings));
        }

        let workloads = stored.map(|state| self.track_workloads(&state.ring.workloads, state, now)).unwrap_or_default();
        let delivery = self.assess_delivery(stored, &workloads, delivery_attempted);
        let inputs =
            Inputs { spec: &spec, delivery: &delivery, imported, generated_keys, had_keys: self.had_keys(), now };
        let mut step = advance(stored, inputs)?;

        let Some(state) = &mut step.state else { return Ok(step) };
        if stored.is_none()
            && let Some(conflict) = self.outputs.secret.finding(Some(state), false)
        {
            step.findings.push(conflict);
            return Ok(Step::without_ring(step.findings));
        }
        // A restart goes into the same write as the keys that cause it, so that a crash cannot lose it.
        state.ring.workloads = self.track_workloads(&workloads, state, now);
        self.report_rollouts(&mut step, now);
        Ok(step)
    }

    /// Whether the status or an output shows that the policy has had keys before.
    fn had_keys(&self) -> bool {
        let was_filled = |output: &Output| output.role.is_trusted() && output.revision().is_some();
        self.policy.status.current_kid.is_some() || self.outputs.iter().any(was_filled)
    }

    /// What the ring should record of each workload, given its `old` records, if its entries are those of `state`.
    fn track_workloads(
        &self,
        old: &BTreeMap<String, WorkloadRecord>,
        state: &State,
        now: Timestamp,
    ) -> BTreeMap<String, WorkloadRecord> {
        let sources = Sources::new(&self.outputs, state);
        self.consumers.iter().filter_map(|consumer| consumer.track(old, &sources, now)).collect()
    }

    fn assess_delivery(
        &self,
        stored: Option<&State>,
        workloads: &BTreeMap<String, WorkloadRecord>,
        attempted: bool,
    ) -> Delivery {
        let restarts_workloads = self.consumers.iter().any(|consumer| consumer.blocks_rotation);
        let complete = !self.too_many_workloads && !self.consumers.iter().any(|it| it.is_awaited(workloads));
        let mut delivery = Delivery { complete, attempted, restarts_workloads, ..Delivery::default() };
        let Some(state) = stored else { return delivery };
        self.outputs.awaited().for_each(|output| output.assess(state, &mut delivery));
        delivery.server_time = self.outputs.secret.written_at();
        if !attempted && !restarts_workloads {
            // The operator may have crashed between delivering a change and recording that. The API server still knows
            // when each output was written.
            let times: Option<Vec<_>> = self.outputs.awaited().map(Output::written_at).collect();
            delivery.completed_at = times.and_then(|times| Some(times.into_iter().max()? + 1));
        }
        delivery
    }

    /// Names the rollouts that are stuck or awaited, and wakes the policy when a slow one will count as stuck.
    fn report_rollouts(&self, step: &mut Step, now: Timestamp) {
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
