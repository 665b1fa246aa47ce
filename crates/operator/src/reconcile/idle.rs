//! Finds out from the cache alone whether a policy needs nothing, which is so for most policies most of the time.
//!
//! The cache may be behind the API server. So it is only ever trusted to say that there is nothing to do: if it is wrong,
//! the watch is about to deliver the change, and the policy is queued again.

use std::ops::ControlFlow;

use jiff::Timestamp;
use keywheel_engine::{Action, Observed, Reconciler, Response};

use super::{apply::Applier, observe};
use crate::{
    context::Context,
    scheduling::{Requeue, Trigger},
};

/// Breaks if it is idle. Otherwise the policy is handed back without what the cache had for it, to be reconciled on live reads.
pub async fn check(
    context: &Context,
    mut observed: Box<Observed>,
    applier: &mut Applier<'_>,
) -> ControlFlow<Requeue, Box<Observed>> {
    let now = Timestamp::now();
    observe::cached(context, &mut observed).await;
    observed.look_is_due = applier.work.has(Trigger::Look);
    context.rivals.mark(&mut observed);
    let mut reconciler = Reconciler::new(observed, now);
    while let Some(actions) = reconciler.next_actions(now) {
        match actions.as_slice() {
            [Action::ReadImportSource(id)] => reconciler.record(Response::ImportSource(Ok(context.cache.get(id)))),
            // Pods are never cached, and nor are the workloads that are found through them. If there turns out to be work,
            // the live reconcile shares this list.
            [Action::ListPods { .. } | Action::ReadWorkload(_), ..]
                if applier.apply(actions.clone(), &mut reconciler).await.is_continue() => {}
            _ => break,
        }
    }
    let outcome = reconciler.finish();
    let report = outcome.report(now).filter(|report| report.gauges.is_some());
    let (observed, policy) = (&outcome.observed, &outcome.observed.policy);
    match report {
        Some(report) if !outcome.needs_retry() && !report.differs_from(policy) => {
            super::follow_up(context, &outcome);
            super::acknowledge(context, &outcome, true);
            context.metrics.observe(&policy.id, &report);
            context.events.refuse(&policy.id, &observed.refused_placeholders).await;
            ControlFlow::Break(Requeue { at: outcome.wake(), retry: false, look: outcome.next_look() })
        }
        _ => ControlFlow::Continue(observe::start(outcome.observed.policy)),
    }
}
