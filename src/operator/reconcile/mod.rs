//! One reconcile of one policy: observe, let the engine decide, apply what it asks for, and report.

mod apply;
mod idle;
mod observe;
mod report;

use std::{sync::Arc, time::Instant};

use jiff::Timestamp;

use super::{
    context::Context,
    kubernetes::ApiError,
    scheduling::{Requeue, Trigger},
};
use crate::{
    engine::Reconciler,
    resource::{Id, Policy, RawPolicy},
};

enum Error {
    /// Something changed after it was read, so the reconcile must start again. The user is not told.
    Conflict,
    /// The policy itself cannot be read, or its status cannot be written.
    Api(ApiError),
}

impl From<ApiError> for Error {
    fn from(error: ApiError) -> Self {
        if error.is_conflict() { Self::Conflict } else { Self::Api(error) }
    }
}

async fn reconcile(context: &Arc<Context>, id: &Id, trigger: Trigger) -> Result<Requeue, Error> {
    let mut spare_keys = context.key_generator.take_finished(id);
    let Some(mut policy) = context.cache.get::<RawPolicy>(id).map(Policy::from) else {
        return Ok(report::forget(context, id).await);
    };
    let is_new = trigger != Trigger::Recheck && observe::is_new(context, &policy);
    if trigger != Trigger::Recheck && !is_new {
        match idle::check(context, policy).await {
            idle::Verdict::Idle(requeue) => return Ok(requeue),
            idle::Verdict::HasWork(returned) => policy = *returned,
        }
    }

    let Some(observed) = observe::live(context, policy, is_new).await? else { return Ok(Requeue::default()) };
    let mut reconciler = Reconciler::new(observed, Timestamp::now());
    while let Some(actions) = reconciler.next_actions(Timestamp::now()) {
        for response in apply::all(context, id, actions, &mut spare_keys).await {
            reconciler.record(response);
        }
    }
    report::outcome(context, reconciler.finish()).await
}

/// Reconciles the policy `id`, and logs and counts the result.
pub async fn run(context: Arc<Context>, id: Id, trigger: Trigger) -> Requeue {
    let (started, retry) = (Instant::now(), Requeue { at: None, retry: true });
    let (result, requeue) = match reconcile(&context, &id, trigger).await {
        Ok(requeue) => (if requeue.retry { "error" } else { "ok" }, requeue),
        Err(Error::Conflict) => ("conflict", retry),
        Err(Error::Api(error)) => {
            tracing::warn!(namespace = id.namespace(), policy = id.name(), %error, "retrying");
            ("error", retry)
        }
    };
    tracing::debug!(namespace = id.namespace(), policy = id.name(), ?trigger, result, "reconciled");
    context.metrics.reconciled(result, started.elapsed());
    requeue
}
