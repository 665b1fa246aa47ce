//! One step: plan the next ring, and render it into entries.

use std::{borrow::Cow, collections::BTreeMap};

use keywheel_api::{
    Holder, ReplicaStatus, Unclaimed,
    reason::{Finding, Reason, stalled},
};
use keywheel_keys::Shape;
use keywheel_ring::{
    AdoptedEntry, Inputs, KeysNeeded, Plan, Record, Ring, Summary, UnixTime, Upcoming, ValidatedSpec, plan,
};

use crate::{
    render::{Rendered, Templates, render, uses_certificates},
    resource::Id,
};

/// A ring and what it renders to.
#[derive(Clone, Debug)]
pub struct State {
    pub ring: Ring,
    pub rendered: Rendered,
}

impl State {
    pub fn of(ring: Ring) -> Result<Self, Finding> {
        Ok(Self { rendered: render(&ring)?, ring })
    }

    /// For a ring that was rebuilt from its Secret. The Secret does not say what its templates were, so the spec's are
    /// used.
    pub(crate) fn rebuilt(mut ring: Ring, spec: &ValidatedSpec) -> Result<Self, Finding> {
        accept_templates(&mut ring, spec);
        Self::of(ring)
    }
}

/// A [`Plan`] whose ring has been rendered.
#[derive(Clone, Debug, Default)]
pub struct Step {
    /// Absent if there was no ring and none can be made yet.
    pub state: Option<Box<State>>,
    pub records: Vec<Record>,
    pub findings: Vec<Finding>,
    pub(crate) keys_needed: Option<KeysNeeded>,
    pub(crate) needs_pods: bool,
    pub upcoming: Upcoming,
    /// As many as the status has room for.
    pub holders: Vec<Holder>,
    /// How many removed kids the outputs still have, counted before `holders` was cut.
    pub overdue_keys: usize,
    /// How many holders have stale pods, counted before `holders` was cut.
    pub stale_consumers: usize,
    pub replicas: Vec<ReplicaStatus>,
    pub unclaimed: Option<Unclaimed>,
    /// What a replica should tell its owner. It is absent if this step cannot say.
    pub acknowledgement: Option<String>,
    /// The pods of some output may not be listed.
    pub pods_unseen: bool,
    /// The workloads whose pods are short of slots unless they only sign, which the workload itself may say.
    pub(crate) one_key_workloads: Vec<Id>,
}

impl Step {
    /// Whether a rotation, here or at the owner, waits for an app whose pods have too few slots.
    pub fn waits_for_slots(&self) -> bool {
        let is_replica = self.state.as_ref().is_some_and(|state| state.ring.replica().is_some());
        let findings = if is_replica { &self.findings } else { self.upcoming.waiting.as_slice() };
        findings.iter().any(|finding| finding.reason == Reason::TooFewSlots)
    }

    pub(crate) fn without_ring(findings: Vec<Finding>) -> Self {
        Self { findings, ..Self::default() }
    }
}

/// Plans and renders. It fails only if the ring has a damaged key.
pub(crate) fn advance(stored: Option<&State>, inputs: Inputs) -> Result<Step, Finding> {
    let (mut spec, mut delivery) = (Cow::Borrowed(inputs.spec), Cow::Borrowed(inputs.delivery));
    let mut ring = stored.map(|stored| stored.ring.clone());
    if let Some((ring, stored)) = ring.as_mut().zip(stored) {
        accept_templates(ring, inputs.spec).into_iter().for_each(|failure| spec.to_mut().report(failure));
        // A new or edited template may be the first to show the Next key to some app, so that key's wait starts again.
        if ring.templates().iter().any(|(name, text)| stored.ring.templates().get(name) != Some(text)) {
            let delivery = delivery.to_mut();
            delivery
                .missing_kids
                .extend(ring.next().into_iter().chain(ring.new_names()).map(|next| next.kid().to_owned()));
            delivery.complete = false;
        }
    }
    let attempt = |spec: &ValidatedSpec| {
        render_plan(stored, plan(ring.clone(), Inputs { spec, delivery: &delivery, ..inputs }), inputs)
    };
    let step = attempt(&spec)?;

    // If a template fails on the planned keys, the plan is made again with the policy Stalled. A rotation then waits
    // until the template is mended, while expiries and revocations go ahead.
    let failures = step.state.as_ref().map(|state| state.rendered.failures.clone()).unwrap_or_default();
    if failures.is_empty() || stalled(spec.findings()) {
        return Ok(step);
    }
    spec.to_mut().report_all(failures);
    attempt(&spec)
}

/// Copies each of the spec's templates that renders into the ring. For one that does not render, the ring keeps the last
/// good text, so that its entry goes on following revocations. Returns the failures.
fn accept_templates(ring: &mut Ring, spec: &ValidatedSpec) -> Vec<Finding> {
    add_certificates(ring, spec);
    let mut accepted = ring.replace_templates(BTreeMap::new());
    accepted.retain(|name, _| spec.templates().contains_key(name));
    let mut failures = Vec::new();
    let mut templates = Templates::new(ring);
    for (name, text) in spec.templates() {
        if accepted.get(name) != Some(text) {
            match templates.render(name, text) {
                Ok(_) => drop(accepted.insert(name.clone(), text.clone())),
                Err(failure) => failures.push(failure),
            }
        }
    }
    ring.replace_templates(accepted);
    failures
}

/// Keys get certificates only if a template or an imported entry may show them, so that other rings stay small.
fn add_certificates(ring: &mut Ring, spec: &ValidatedSpec) {
    let is_in_entry = ring.adopted().values().filter_map(AdoptedEntry::shape).any(Shape::has_certificates);
    if is_in_entry || ring.templates().values().chain(spec.templates().values()).any(|text| uses_certificates(text)) {
        ring.add_certificates();
    }
}

/// Renders a plan's ring, and gives it a new revision if any output would show a difference.
fn render_plan(stored: Option<&State>, plan: Plan, inputs: Inputs) -> Result<Step, Finding> {
    let Plan { ring, records, mut findings, keys_needed, needs_pods, upcoming } = plan;
    let state = match (ring, stored) {
        (None, _) => None,
        (Some(ring), Some(stored)) if ring == stored.ring => Some(Box::new(stored.clone())),
        (Some(mut ring), Some(stored)) => {
            add_certificates(&mut ring, inputs.spec);
            let State { mut ring, mut rendered } = State::of(ring)?;
            let changed = rendered.entries != stored.rendered.entries;
            if changed || rendered.summary != stored.rendered.summary {
                ring.revise();
                if changed {
                    ring.note_changed_entries(UnixTime::from(inputs.now));
                }
                ring.note_estimates();
                rendered.summary = Summary::of(&ring).to_json();
            }
            Some(Box::new(State { ring, rendered }))
        }
        (Some(mut ring), None) => {
            findings.extend(accept_templates(&mut ring, inputs.spec));
            ring.revise();
            Some(Box::new(State::of(ring)?))
        }
    };
    for failure in state.iter().flat_map(|state| &state.rendered.failures) {
        if !findings.contains(failure) {
            findings.push(failure.clone());
        }
    }
    Ok(Step { state, records, findings, keys_needed, needs_pods, upcoming, ..Step::default() })
}
