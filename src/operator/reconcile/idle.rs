//! Finds out from the cache alone whether a policy needs nothing, which is so for most policies most of the time.
//!
//! The cache may be behind the API server. So it is only ever trusted to say that there is nothing to do: if it is wrong,
//! the watch is about to deliver the change, and the policy is queued again.

use jiff::Timestamp;

use super::observe;
use crate::{
    engine::{Action, Reconciler, Response},
    operator::{context::Context, scheduling::Requeue},
    resource::Policy,
};

pub enum Verdict {
    Idle(Requeue),
    /// The policy is handed back, to be reconciled on live reads.
    HasWork(Box<Policy>),
}

pub async fn check(context: &Context, policy: Policy) -> Verdict {
    let now = Timestamp::now();
    let mut reconciler = Reconciler::new(observe::cached(context, policy).await, now);
    let mut actions = reconciler.next_actions(now);
    if let Some([Action::ReadImportSource(id)]) = actions.as_deref() {
        reconciler.record(Response::ImportSource(Ok(context.cache.get(id))));
        actions = reconciler.next_actions(now);
    }
    let outcome = reconciler.finish();
    let report = outcome.report(now).filter(|report| report.gauges.is_some());
    let (observed, policy) = (&outcome.observed, &outcome.observed.policy);
    match report {
        Some(report) if actions.is_none() && !outcome.needs_retry() && !report.differs_from(policy) => {
            context.metrics.observe(&policy.id, &report);
            context.events.refuse(&policy.id, &observed.refused_placeholders).await;
            Verdict::Idle(Requeue { at: outcome.wake(), retry: false })
        }
        _ => Verdict::HasWork(Box::new(outcome.observed.policy)),
    }
}
