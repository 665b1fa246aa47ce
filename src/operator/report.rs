//! Telling the user how a pass ended: status, Warnings and gauges.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde_json::json;

use super::{
    Context,
    cache::Source,
    cluster::ApiError,
    events,
    metrics::Gauges,
    output::Output,
    policy::{Policy, RawPolicy, shortened},
    world::World,
};
use crate::{
    api::{JwtSecretPolicyStatus, reason::Finding},
    engine::{self, Step},
    ring::Origin,
};

pub struct Report {
    status: JwtSecretPolicyStatus,
    findings: Vec<Finding>,
    /// Absent if the keys are unknown. The status then keeps what it last said of them.
    gauges: Option<Gauges>,
}

impl Report {
    pub fn of(world: &World, step: &Step) -> Self {
        let secret = &world.outputs[0];
        let delivered = step.state.as_ref().is_some_and(|state| secret.holds_entries(&state.rendered));
        let status = engine::status(step, secret.id.name());
        Self::new(&world.policy, status, &step.findings, step.upcoming.waiting.as_ref(), delivered, gauges(world, step))
    }

    /// For a pass that could not read or store the ring.
    pub fn failure(policy: &Policy, finding: Finding) -> Self {
        Self::new(policy, JwtSecretPolicyStatus::default(), &[finding], None, false, None)
    }

    fn new(
        policy: &Policy,
        status: JwtSecretPolicyStatus,
        findings: &[Finding],
        waiting: Option<&Finding>,
        delivered: bool,
        gauges: Option<Gauges>,
    ) -> Self {
        let generation = policy.meta.generation;
        let mut status = if gauges.is_some() { status } else { policy.status.clone() };
        status.conditions =
            engine::conditions(findings, waiting, delivered, &policy.status, generation, Timestamp::now());
        status.observed_generation = generation;
        Self { status, findings: findings.to_vec(), gauges }
    }

    pub fn is_news(&self, policy: &Policy) -> bool {
        shortened(self.status.clone()) != policy.status
    }

    pub fn observe(&self, context: &Context, policy: &Policy) {
        context.metrics.observe(&policy.id, self.gauges.clone(), &self.status);
    }

    /// Writes the status if it has changed, and then raises a Warning for each finding that is new in it.
    pub async fn publish(&self, context: &Context, policy: &Policy) -> Result<(), ApiError> {
        self.observe(context, policy);
        if self.is_news(policy) {
            let set = |path: &str, value| json!({"op": "add", "path": path, "value": value});
            let mut patch = vec![set("/metadata/resourceVersion", json!(policy.meta.resource_version))];
            if self.gauges.is_some() || policy.status.history.is_empty() {
                patch.push(set("/status", json!(self.status)));
            } else {
                patch.push(set("/status/conditions", json!(self.status.conditions)));
                patch.push(set("/status/observedGeneration", json!(self.status.observed_generation)));
            }
            let written: RawPolicy = context.cluster.patch_status(&policy.id, &patch).await?;
            context.cache.put(&policy.id, &written, Source::Reply);

            let shows = |status: &JwtSecretPolicyStatus, finding: &Finding| {
                status.conditions.iter().any(|condition| condition.message.contains(&finding.message))
            };
            for finding in self.findings.iter().filter(|it| shows(&self.status, it) && !shows(&policy.status, it)) {
                events::announce(context, policy, finding, &policy.meta.resource_version).await;
            }
        }
        if self.gauges.is_some() {
            context.events.settle(&policy.id);
        }
        Ok(())
    }
}

fn gauges(world: &World, step: &Step) -> Option<Gauges> {
    let state = step.state.as_ref()?;
    let ring = &state.ring;
    // A stranger can put any kid in its own placeholder, which must not page the policy's owner.
    let behind =
        world.outputs.iter().filter(|output| output.role.is_chosen() && !output.holds_entries(&state.rendered));
    let mut overdue: BTreeSet<String> = behind.flat_map(Output::kids).collect();
    for (_, key) in ring.accepted() {
        overdue.remove(&key.kid);
    }
    Some(Gauges {
        accepted: ring.accepted_count().try_into().ok(),
        overdue: overdue.len().try_into().unwrap_or(u32::MAX),
        rotated: Some(ring.rotated_at),
        due: step.upcoming.due,
        expiry: ring.accepted().filter_map(|(state, key)| ring.deadline(state, key)).min(),
        lost: (ring.origin == Origin::Replacement).then_some(ring.created_at),
    })
}
