//! Tells the user how a reconcile ended, through Events, the status and metrics.

use jiff::Timestamp;
use keywheel_api::names::label;
use keywheel_engine::{
    Failure, Outcome, Report,
    resource::{Id, Object, Policy, RawPolicy},
    was_filled,
};
use serde_json::json;

use super::Error;
use crate::{context::Context, kubernetes::ApiError, scheduling::Requeue};

/// What was changed is announced however the reconcile ended. The status is written after the Events, because its
/// history is what shows a later reconcile that they have been raised.
pub async fn outcome(context: &Context, outcome: Outcome) -> Result<Requeue, Error> {
    let (policy, changes, events) = (&outcome.observed.policy, &outcome.changes, &context.events);
    changes.retention_of_expired.iter().for_each(|retention| context.metrics.key_expired(&policy.id, *retention));
    let mut records = events.unreported(policy, changes.earlier_history.as_deref().unwrap_or_default());
    records.extend_from_slice(&changes.records);
    events.audit(policy, &records).await;
    for notice in &changes.notices {
        events.announce(policy, &notice.finding, &notice.resource_version).await;
    }

    let mut requeue = Requeue { at: outcome.wake(), retry: outcome.needs_retry(), look: outcome.next_look() };
    let Some(report) = outcome.report(Timestamp::now()) else {
        return if matches!(outcome.result, Err(Failure::Interrupted { .. })) {
            Err(Error::Conflict(requeue))
        } else {
            Ok(Requeue::default())
        };
    };
    let written = write_status(context, policy, &report).await;
    super::acknowledge(context, &outcome, written.is_ok());
    if outcome.result.is_ok() {
        events.refuse(&policy.id, &outcome.observed.refused_placeholders).await;
    }
    match written.map_err(Error::from) {
        Ok(()) => {}
        Err(Error::Conflict(_)) => return Err(Error::Conflict(requeue)),
        // This is not returned as an error, which would drop the next deadline and make it wait for the back-off.
        Err(Error::Api(error)) => {
            tracing::warn!(namespace = policy.id.namespace(), policy = policy.id.name(), %error, "retrying");
            requeue.retry = true;
        }
    }
    Ok(requeue)
}

/// Writes the status if it has changed, and then raises a Warning for each finding that is new in it.
async fn write_status(context: &Context, policy: &Policy, report: &Report) -> Result<(), ApiError> {
    context.metrics.observe(&policy.id, report);
    let knows_keys = report.gauges.is_some();
    if report.differs_from(policy) {
        // Setting the version makes the patch conditional.
        let mut fields = vec![("/metadata/resourceVersion", json!(policy.meta.resource_version))];
        if knows_keys || policy.status.history.is_empty() {
            fields.push(("/status", json!(report.status)));
        } else {
            // The report has only a part of the history, and must not replace the whole of it.
            fields.push(("/status/conditions", json!(report.status.conditions)));
            fields.push(("/status/observedGeneration", json!(report.status.observed_generation)));
        }
        let written: RawPolicy = context.client.patch_status(&policy.id, fields).await?;
        context.note_write(&policy.id, &policy.id, &written);
        for finding in report.new_findings(policy) {
            context.events.announce(policy, finding, &policy.meta.resource_version).await;
        }
    }
    if knows_keys {
        context.events.forget(&policy.id);
    }
    Ok(())
}

/// For a policy that is deleted, never existed, or belongs to another shard. Placeholders that are still waiting for it
/// are told that they are not let in.
pub async fn forget(context: &Context, id: &Id) -> Requeue {
    context.metrics.forget(id);
    context.events.forget(id);
    let would_see_it = context.options.selector.is_none() && context.options.watches(id.namespace());
    let labelled = context.cache.linked_to(id).into_iter().filter_map(|id| context.cache.get_or_outline::<Object>(&id));
    let waiting = labelled.filter(|it| would_see_it && it.metadata.label(label::FROM).is_some() && !was_filled(it));
    context.events.refuse(id, &waiting.collect::<Vec<_>>()).await;
    Requeue::default()
}
