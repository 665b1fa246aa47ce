//! From what was gathered to the next step, with no I/O.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::World;
use crate::{
    api::reason::{Finding, Reason},
    engine::{self, State, Step},
    jose::GeneratedKey,
    operator::{
        output::Output,
        restart::{MAX_WORKLOADS, track},
    },
    ring::{Deliveries, Inputs, Upcoming, WorkloadRecord},
};

impl World {
    /// `tried` says that this pass has delivered the stored ring as far as it could.
    pub fn decide(&self, generated_keys: &[GeneratedKey], tried: bool, now: Timestamp) -> Result<Step, Finding> {
        let stored = self.state.as_ref();
        let mut intent = self.policy.intent.clone();
        intent.findings.extend(self.findings.iter().cloned().chain(self.output_findings(stored)));
        // A ring is made only for a Secret that can take it.
        if stored.is_none() && self.outputs[0].refusal.is_some() {
            return Ok(nothing(intent.findings));
        }

        let running = stored.map(|state| track(&self.consumers, &state.ring.workloads, state, &self.outputs, now));
        let running = running.unwrap_or_default();
        let deliveries = self.deliveries(&running, tried);
        let was_filled = |output: &Output| output.role.is_chosen() && output.revision().is_some();
        let lost = self.policy.status.current_kid.is_some() || self.outputs.iter().any(was_filled);
        let inputs = Inputs {
            spec: &intent,
            deliveries: &deliveries,
            imported: self.imported.as_ref(),
            generated_keys,
            lost,
            now,
        };
        let mut step = engine::advance(stored, inputs)?;

        let Some(state) = &mut step.state else { return Ok(step) };
        if let Some(conflict) = self.outputs[0].finding(Some(state), false).filter(|_| stored.is_none()) {
            step.findings.push(conflict);
            return Ok(nothing(step.findings));
        }
        state.ring.workloads = track(&self.consumers, &running, state, &self.outputs, now);
        self.add_rollouts(&mut step, now);
        Ok(step)
    }

    fn output_findings<'a>(&'a self, state: Option<&'a State>) -> impl Iterator<Item = Finding> + 'a {
        self.outputs.iter().filter_map(move |output| output.finding(state, self.is_trusting()))
    }

    fn deliveries(&self, running: &BTreeMap<String, WorkloadRecord>, tried: bool) -> Deliveries {
        let slow = self.consumers.iter().any(|consumer| consumer.holds);
        let restarted = !self.crowded && !self.consumers.iter().any(|consumer| consumer.is_awaited(running));
        let mut deliveries = Deliveries { settled: restarted, tried, slow, ..Deliveries::default() };
        let Some(state) = &self.state else { return deliveries };
        self.outputs.iter().for_each(|output| output.assess(state, &mut deliveries));
        deliveries.witnessed = self.outputs[0].written_at();
        if !tried && !slow {
            // After a crash between delivering and recording it, the API server still knows when that was.
            let times: Option<Vec<_>> =
                self.outputs.iter().filter(|output| output.role.holds()).map(Output::written_at).collect();
            deliveries.since = times.and_then(|times| Some(times.into_iter().max()? + 1));
        }
        deliveries
    }

    fn add_rollouts(&self, step: &mut Step, now: Timestamp) {
        let Some(ring) = step.state.as_ref().map(|state| &state.ring) else { return };
        if self.crowded {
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

    /// Whether carrying out `step` would write to the ring, an output or a workload.
    pub fn has_work(&self, step: &Step) -> bool {
        let Some(state) = &step.state else { return true };
        step.keys_needed.is_some()
            || self.keyring_update(&state.ring).is_some()
            || self.outputs.iter().any(|output| output.update(&self.policy, state, self.is_trusting()).is_some())
            || self
                .consumers
                .iter()
                .any(|it| it.patch(state, &self.outputs).is_some() || it.is_interrupted(&state.ring))
    }
}

fn nothing(findings: Vec<Finding>) -> Step {
    Step { state: None, records: Vec::new(), findings, keys_needed: None, upcoming: Upcoming::default() }
}
