//! One decision: judge how far the stored ring has been delivered, plan from that, and work out what to tell the user.

use std::collections::BTreeSet;

use jiff::Timestamp;
use keywheel_api::{KeyState, KeyStatus, reason::Finding};
use keywheel_keys::GeneratedKey;
use keywheel_ring::{Delivery, Gap, Imported, Inputs, Ring, Shortage, Slots, Summary, UnixTime};

use super::{
    Consumer, Observed, Output, Role, State, Step,
    identity::Conflict,
    past::{prune_gaps, track_former_entries},
    pods::{PodLook, Survey},
    restart::Workloads,
    slots::SlotRule,
    step::advance,
    windows::{DeferredRestarts, breaks_a_promise, changes_keys},
};
use crate::{
    render::{has_fixed_slots, template_slots},
    resource::Id,
};

/// What a decision depends on, besides what was observed.
#[derive(Clone, Copy)]
pub(crate) struct ReconcileProgress<'a> {
    pub stored: Option<&'a State>,
    pub imported: Option<&'a Imported>,
    pub generated_keys: &'a [GeneratedKey],
    /// Absent until the pods have been looked at.
    pub look: Option<&'a PodLook>,
    /// This reconcile has already delivered the stored ring as far as it could.
    pub delivery_attempted: bool,
    /// When this reconcile began.
    pub started: Timestamp,
}

/// What the outputs, the workloads and the pods have of the stored ring.
#[derive(Default)]
struct Assessment {
    gaps: Vec<Gap>,
    survey: Survey,
    workloads: Workloads,
    deferred: DeferredRestarts,
    shortages: Vec<Shortage>,
    one_key_workloads: Vec<Id>,
}

impl Observed {
    pub(crate) fn decide(&self, progress: ReconcileProgress, now: Timestamp) -> Result<Step, Finding> {
        let ReconcileProgress { stored, imported, generated_keys, look, .. } = progress;
        let mut spec = self.policy.validated.clone();
        let mut conflicts = self.conflicts(stored, now.into());
        let assessment = stored.map(|state| self.assess(state, &conflicts, progress, now)).unwrap_or_default();
        let (resolution, revocations) = self.answer(&mut conflicts, stored.map(|state| &state.ring)).unzip();
        spec.add_revocations(revocations.into_iter().flatten());
        spec.add_revocations(
            stored.iter().flat_map(|state| self.revocations_under_other_kids(&conflicts, &state.ring)),
        );
        if let Some(finding) = self.conflict_finding(&conflicts, stored.is_some()) {
            spec.report_first(finding);
        }
        spec.report_all(self.findings.iter().cloned());
        spec.report_all(self.outputs.iter().filter_map(|it| it.finding(stored, self.own_outputs_were_written())));
        match spec.is_replica() {
            true => self.check_owner(stored.map(|state| &state.ring), &mut spec),
            false => self.check_transit(stored.map(|state| &state.ring), &mut spec),
        }
        if stored.is_none() {
            self.inherit_revocations(&mut spec);
        }
        if let Some(state) = stored {
            spec.report_all(self.escrow_finding(&state.ring));
            let refused = |it: &Output| it.metadata_findings(&self.policy, state, self.own_outputs_were_written());
            spec.report_all(self.outputs.iter().flat_map(refused));
            self.limit_growth(&state.ring, &mut spec);
            self.check_family(&state.ring, &mut spec);
        }
        // A ring is made only for a Secret that can take its keys, and not while older keys may still be wanted.
        if stored.is_none() && (self.outputs.secret.refusal.is_some() || !conflicts.is_empty()) {
            return Ok(Step::without_ring(spec.findings().to_vec()));
        }

        let delivery = self.delivery(progress, &assessment, &conflicts);
        let restored = self.restored_ring();
        let (resolution, restored, had_keys) = (resolution.as_ref(), restored.as_ref(), self.had_keys());
        let (spec, delivery, owner) = (&spec, &delivery, self.owner_ring());
        let mut step = advance(
            stored,
            Inputs { spec, delivery, imported, generated_keys, resolution, restored, owner, had_keys, now },
        )?;

        let Some(state) = &mut step.state else { return Ok(step) };
        if stored.is_none()
            && let Some(conflict) = self.outputs.secret.finding(Some(state), false)
        {
            step.findings.push(conflict);
            return Ok(Step::without_ring(step.findings));
        }
        // A restart goes into the same write as the keys that cause it, so that a crash cannot lose it.
        let deferred = self.plan_restarts(&assessment, stored, state, now);
        state.ring.set_gaps(assessment.gaps);
        step.one_key_workloads = assessment.one_key_workloads;
        self.remember(state, stored, &conflicts, look, now.into());
        self.trim_to_fit(&mut state.ring);
        stored.into_iter().for_each(|stored| self.revise_for_replicas(&stored.ring, &mut state.ring));
        self.report_rollouts(&mut step, now);
        self.report_replicas(&mut step, now.into());
        self.report_holders(&mut step, &conflicts, look.map(|look| (look, &assessment.survey)), &deferred, now.into());
        step.report_put_back(now.into());
        self.report_claims(&mut step);
        step.report_deferred_restarts(&deferred, now.into());
        self.answer_owner(&mut step, stored.map(|stored| &stored.ring), delivery);
        step.upcoming.wake_by(self.conflict_deadline(&conflicts, &step, now.into()));
        Ok(step)
    }

    fn assess(&self, state: &State, conflicts: &[Conflict], progress: ReconcileProgress, now: Timestamp) -> Assessment {
        let gaps = self.track_gaps(state, conflicts, progress.look, (progress.started, now));
        let survey = progress.look.map(|look| self.survey(look, state, &gaps)).unwrap_or_default();
        let pods = progress.look.map(|look| (look, &survey, gaps.as_slice()));
        let (ring, mut workloads) = (&state.ring, self.track_workloads(state.ring.workloads(), state, pods, now));
        let is_urgent = |consumer: &Consumer| breaks_a_promise(consumer, &survey, ring);
        let deferred = self.defer_restarts((ring.workloads(), &mut workloads), ring, now.into(), is_urgent);
        let judge_slots = |look| {
            let (rule, audience) = (SlotRule::of(&self.policy, ring), self.audience(look));
            (rule.shortages(&audience), rule.one_key_workloads(&audience))
        };
        let listed = progress.look.filter(|look| look.failure.is_none());
        let (shortages, one_key_workloads) = listed.map(judge_slots).unwrap_or_default();
        Assessment { workloads, deferred, gaps, survey, shortages, one_key_workloads }
    }

    /// Records in the `planned` ring the restarts that its entries call for. Returns those that wait for a window.
    fn plan_restarts(
        &self,
        assessment: &Assessment,
        stored: Option<&State>,
        planned: &mut State,
        now: Timestamp,
    ) -> DeferredRestarts {
        let Assessment { workloads: old, deferred: earlier, .. } = assessment;
        let wanted = self.track_workloads(old, planned, None, now);
        let reads_changed_keys = |consumer: &Consumer| {
            let key = consumer.id.key();
            let before = earlier.get(&consumer.id).or(old.get(&key));
            before.map(|it| &it.reads) != wanted.get(&key).map(|it| &it.reads)
                && changes_keys(stored.map(|stored| &stored.ring), &planned.ring)
        };
        let mut workloads = wanted.clone();
        let mut deferred = self.defer_restarts((old, &mut workloads), &planned.ring, now.into(), reads_changed_keys);
        deferred.extend(earlier.clone());
        deferred.retain(|id, _| workloads.get(&id.key()).is_none_or(|record| record.restart.is_none()));
        planned.ring.set_workloads(workloads);
        deferred
    }

    fn delivery(&self, progress: ReconcileProgress, assessment: &Assessment, conflicts: &[Conflict]) -> Delivery {
        let (attempted, verdicts) = (progress.delivery_attempted, || assessment.survey.verdicts());
        let takes_time = self.consumers.iter().any(|consumer| consumer.blocks_rotation)
            || self.has_replicas()
            || self.signalled_app.is_some();
        let shares_public_keys = self.policy.spec.share.as_ref().is_some_and(|share| !share.public_keys.is_empty());
        let mut delivery = Delivery {
            complete: !self.awaits_workloads(&assessment.workloads) && !self.awaits_signal(progress.stored),
            reached_signers: !self.awaits_signers(&assessment.workloads) && !self.awaits_signal(progress.stored),
            attempted,
            takes_time,
            signing_kids: verdicts().flat_map(|verdict| verdict.signs_with.iter().cloned()).collect(),
            pods_known: progress.look.is_some_and(|look| look.failure.is_none()),
            signers_known: progress
                .look
                .is_some_and(|look| !look.failed_namespaces.iter().any(|failed| self.outputs.can_sign_in(failed))),
            pods_unavailable: progress.look.is_some_and(|look| look.failure.is_some()),
            pods_lack: verdicts().flat_map(|verdict| verdict.lacks_next.iter().cloned()).collect(),
            shortages: assessment.shortages.clone(),
            has_public_outputs: shares_public_keys || self.outputs.awaited().any(|output| output.role.is_public()),
            foreign_kids: conflicts
                .iter()
                .flat_map(|conflict| conflict.live.iter().chain(&conflict.dead).cloned())
                .collect(),
            server_now: self.server_now,
            outages: self.outages.clone(),
            ..Delivery::default()
        };
        let Some(state) = progress.stored else { return delivery };
        if self.policy.validated.serves_keys() || self.has_replicas() || self.policy.validated.is_replica() {
            delivery.has_fixed_slots = self.has_fixed_slots(&state.ring);
        }
        delivery.escrow_is_behind = self.escrow_is_behind(state);
        delivery.template_slots = limited_template_slots(&state.ring);
        for output in self.outputs.awaited().filter(|output| !output.is_up_to_date(&state.rendered)) {
            output.add_shortfall(state, &mut delivery);
            if output.role.can_hold_a_key() {
                delivery.reached_signers = false;
                delivery.signing_kids.extend(output.signing_kid());
            }
        }
        delivery.tainted_version = self.tainted_version(state);
        delivery.unreported = self.unreported_kids(&state.ring).map(|kids| (kids, progress.started.into()));
        self.await_replicas(&state.ring, &mut delivery);
        // A copy of the whole Secret goes on signing after it has lost its labels.
        let is_whole_copy = |output: &&Output| {
            output.role == Role::Unlabelled
                && Role::of_placeholder(&self.policy, &output.id).is_some_and(Role::can_hold_a_key)
        };
        delivery.signing_kids.extend(self.outputs.iter().filter(is_whole_copy).filter_map(Output::signing_kid));
        delivery.secret_written_at = self.outputs.secret.written_at();
        if !attempted && !takes_time {
            // The operator may have crashed between delivering a change and recording that. The API server still knows
            // when each output was written.
            let times: Option<Vec<_>> = self.outputs.awaited().map(Output::written_at).collect();
            delivery.completed_at = times.and_then(|times| Some(times.into_iter().max()? + 1));
        }
        delivery
    }

    /// Updates what the planned ring remembers besides its keys.
    fn remember(
        &self,
        state: &mut State,
        stored: Option<&State>,
        conflicts: &[Conflict],
        look: Option<&PodLook>,
        now: UnixTime,
    ) {
        if let Some(stored) = stored {
            track_former_entries(stored, state, now);
            state.ring.set_put_back(self.track_put_back(stored, now));
        }
        state.ring.set_claims(self.track_claims(stored, &state.ring));
        let ring = &mut state.ring;
        if self.outputs.awaited().all(|output| output.failure.is_none()) {
            ring.retain_conflicts(|name| conflicts.iter().any(|conflict| conflict.name == name));
        }
        for conflict in conflicts.iter().filter(|conflict| conflict.is_ahead) {
            let serial = stored.map_or(0, |stored| stored.ring.serial());
            ring.open_conflict(conflict.name.clone(), serial);
        }
        if stored.is_some_and(|stored| stored.ring.conflicts() != ring.conflicts()) {
            state.rendered.summary = Summary::of(ring).to_json();
        }
        ring.set_replica_placeholders(self.track_replica_placeholders(ring));
        let copies = self.track_copies(ring);
        ring.retain_copies(&copies);
        // The rest can wait until the ring is stored for another reason. A ring of the first release has no id, and its
        // copies wait too, so that an upgrade causes no write.
        let has_new_copy = ring.identity().is_some() && *ring.copies() != copies;
        let lacks_id = ring.identity().is_none() && (self.policy.spec.escrow.is_some() || self.has_replicas());
        if stored.is_none_or(|stored| stored.ring != *ring) || self.has_moved(ring) || has_new_copy || lacks_id {
            self.identify(ring);
            ring.set_copies(copies);
            if let Some(look) = look {
                prune_gaps(ring, look, now);
            }
        }
    }

    /// When a key in an output that is in conflict has to go. The ring's own deadlines do not cover those keys.
    fn conflict_deadline(&self, conflicts: &[Conflict], step: &Step, now: UnixTime) -> Option<UnixTime> {
        let ring = &step.state.as_ref()?.ring;
        let revocations = conflicts.iter().flat_map(|conflict| &conflict.live).filter_map(|kid| ring.revoked_at(kid));
        let secret = &self.outputs.secret;
        let summary = conflicts.iter().find(|it| it.output == secret.id).and_then(|_| secret.summary());
        let live = |kid: &str| conflicts.iter().any(|conflict| conflict.live.iter().any(|live| live == kid));
        let deadlines =
            summary.iter().flat_map(|summary| summary.deadlines()).filter(|(kid, _)| live(kid)).map(|(_, at)| at);
        revocations.chain(deadlines).map(|at| at.max(now + 1)).min()
    }

    pub(crate) fn has_fixed_slots(&self, ring: &Ring) -> bool {
        has_fixed_slots(ring.templates().values().chain(self.policy.validated.templates().values()), ring.adopted())
    }

    /// The accepted kids that `serve` would leave out because the status lacks them, if it goes by the status at all.
    fn unreported_kids(&self, ring: &Ring) -> Option<BTreeSet<String>> {
        let status = &self.policy.status;
        if !self.policy.validated.serves_keys() || status.keys.iter().all(|key| key.thumbprint.is_none()) {
            return None;
        }
        let names = status.keys.iter().flat_map(KeyStatus::names).filter(|name| name.state != KeyState::Expired);
        let reported: BTreeSet<String> = names.map(|name| name.kid).collect();
        Some(ring.accepted_kids().map(str::to_owned).filter(|kid| !reported.contains(kid)).collect())
    }

    /// Whether the status or an output shows that the policy has had keys before.
    fn had_keys(&self) -> bool {
        let was_filled = |output: &Output| output.role.is_trusted() && output.revision().is_some();
        self.policy.status.current_kid.is_some() || self.outputs.iter().any(was_filled)
    }
}

/// The keys that the templates show together, if they could be too few. Most policies are ruled out without parsing any.
fn limited_template_slots(ring: &Ring) -> Slots {
    let may_be_limited = ring.templates().values().any(|text| text.contains("secondary") || text.contains("previous"));
    let templates = ring.templates().values().filter(|_| may_be_limited && !ring.settings().is_two_key());
    // A template that lists every key serves its own app, and does nothing for the apps that read the others.
    templates.map(|text| template_slots(text)).filter(|slots| !slots.all).fold(Slots::NONE, |all, slots| all | slots)
}
