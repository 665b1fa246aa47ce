//! One step of a policy's life, from stored ring to next ring and its entries. It does no I/O, so the operator,
//! `keywheel local` and the dry runs all share it.
//!
//! A caller stores the new ring, then delivers its entries, then steps again with what it delivered, until a step
//! changes nothing.

mod status;
#[cfg(test)]
mod tests;

pub use status::{conditions, status};

use crate::{
    api::reason::{Finding, Reason, stalled},
    render::{Rendered, Templates, render},
    ring::{Inputs, KeysNeeded, Plan, Record, Ring, Summary, UnixTime, Upcoming, ValidatedSpec, plan},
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

    /// For a ring rebuilt from its Secret, which does not say what its templates were.
    pub fn recovered(mut ring: Ring, intent: &ValidatedSpec) -> Result<Self, Finding> {
        accept_templates(&mut ring, intent);
        Self::of(ring)
    }
}

#[derive(Clone, Debug)]
pub struct Step {
    /// Absent if there was no ring and none can be made yet.
    pub state: Option<State>,
    pub records: Vec<Record>,
    pub findings: Vec<Finding>,
    pub keys_needed: Option<KeysNeeded>,
    pub upcoming: Upcoming,
}

/// Plans and renders. It fails only if the ring holds a damaged key.
pub fn advance(stored: Option<&State>, inputs: Inputs) -> Result<Step, Finding> {
    let (mut intent, mut deliveries) = (inputs.spec.clone(), inputs.deliveries.clone());
    let mut ring = stored.map(|stored| stored.ring.clone());
    if let Some((ring, stored)) = ring.as_mut().zip(stored) {
        intent.findings.extend(accept_templates(ring, inputs.spec));
        // An entry may only now be starting to carry the Next key.
        if ring.templates.iter().any(|(name, text)| stored.ring.templates.get(name) != Some(text)) {
            deliveries.lacking.extend(ring.next.iter().map(|next| next.kid.clone()));
            deliveries.settled = false;
        }
    }
    let attempt = |intent: &ValidatedSpec| {
        finish(stored, plan(ring.clone(), Inputs { spec: intent, deliveries: &deliveries, ..inputs }), inputs)
    };
    let step = attempt(&intent)?;

    // A rotation that would break an entry waits until the template is mended. Expiry and revocation do not.
    let failures = step.state.as_ref().map(|state| state.rendered.failures.clone()).unwrap_or_default();
    if failures.is_empty() || stalled(&intent.findings) {
        return Ok(step);
    }
    intent.findings.extend(failures);
    attempt(&intent)
}

/// As [`advance`], making every key that it wants on this thread.
pub fn advance_generating(stored: Option<&State>, inputs: Inputs) -> Result<Step, Finding> {
    let mut generated_keys = inputs.generated_keys.to_vec();
    loop {
        let step = advance(stored, Inputs { generated_keys: &generated_keys, ..inputs })?;
        let Some(keys_needed) = step.keys_needed else { return Ok(step) };
        generated_keys
            .push(keys_needed.kind.generate().map_err(|why| Reason::KeyringUnavailable.because(why.to_string()))?);
    }
}

/// Takes each of the spec's templates that renders, and keeps the last good text of each that does not.
fn accept_templates(ring: &mut Ring, intent: &ValidatedSpec) -> Vec<Finding> {
    let mut accepted = std::mem::take(&mut ring.templates);
    accepted.retain(|name, _| intent.templates.contains_key(name));
    let mut failures = Vec::new();
    let mut templates = Templates::new(ring);
    for (name, text) in &intent.templates {
        if accepted.get(name) != Some(text) {
            match templates.render(name, text) {
                Ok(_) => drop(accepted.insert(name.clone(), text.clone())),
                Err(failure) => failures.push(failure),
            }
        }
    }
    ring.templates = accepted;
    failures
}

/// Renders a plan's ring, and counts a revision if an output would show a difference.
fn finish(stored: Option<&State>, plan: Plan, inputs: Inputs) -> Result<Step, Finding> {
    let Plan { ring, records, mut findings, keys_needed, upcoming } = plan;
    let state = match (ring, stored) {
        (None, _) => None,
        (Some(ring), Some(stored)) if ring == stored.ring => Some(stored.clone()),
        (Some(ring), Some(stored)) => {
            let State { mut ring, mut rendered } = State::of(ring)?;
            let changed = rendered.entries != stored.rendered.entries;
            if changed {
                ring.changed_at = Some(UnixTime::from(inputs.now));
                rendered.summary = Summary::of(&ring).to_json();
            }
            ring.revision += u64::from(changed || rendered.summary != stored.rendered.summary);
            Some(State { ring, rendered })
        }
        (Some(mut ring), None) => {
            findings.extend(accept_templates(&mut ring, inputs.spec));
            ring.revision = 1;
            Some(State::of(ring)?)
        }
    };
    for failure in state.iter().flat_map(|state| &state.rendered.failures) {
        if !findings.contains(failure) {
            findings.push(failure.clone());
        }
    }
    Ok(Step { state, records, findings, keys_needed, upcoming })
}
