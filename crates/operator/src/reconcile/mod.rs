//! One reconcile of one policy: observe, let the engine decide, apply what it asks for, and report.

mod apply;
mod idle;
mod observe;
mod report;
mod unread;

use std::{ops::ControlFlow, sync::Arc};

use jiff::Timestamp;
use keywheel_engine::{NextLook, Outcome, Reconciler, resource::RawPolicy};
use keywheel_ring::UnixTime;
use tokio::time::Instant;

use self::{apply::Applier, unread::Unread};
use super::{
    context::Context,
    kubernetes::ApiError,
    scheduling::{Requeue, Trigger, Work},
};

enum Error {
    /// Something changed after it was read, so the reconcile must start again. The user is not told.
    Conflict(Requeue),
    /// The policy itself cannot be read, or its status cannot be written.
    Api(ApiError),
}

impl From<ApiError> for Error {
    fn from(error: ApiError) -> Self {
        if error.is_conflict() { Self::Conflict(Requeue::default()) } else { Self::Api(error) }
    }
}

async fn reconcile(context: &Arc<Context>, work: &mut Work) -> Result<Requeue, Error> {
    context.rivals.pace(work).await;
    let observed = context.cache.get::<RawPolicy>(&work.policy).map(|policy| observe::start(policy.into()));
    if let Some(observed) = &observed
        && unread::take_over(context, &observed.policy).await?
    {
        // An earlier list of pods has left out those that read these objects.
        work.triggered_at = Instant::now();
    }
    let uid = observed.as_ref().map(|observed| observed.policy.meta.uid.as_str());
    let is_rescuing = context.rescue.run(&context.client, &work.policy, uid).await;
    if let Err(error) = context.leftovers.empty(&context.client, &work.policy, uid).await {
        // A new policy of the same name must go on meanwhile.
        tracing::warn!(%error, "cannot empty a deleted policy's copy; retrying");
    }
    let Some(mut observed) = observed else {
        context.key_generator.take_finished(&work.policy);
        context.key_store.iter().for_each(|store| store.forget(&work.policy));
        context.remotes.forget(&work.policy);
        return Ok(Requeue { retry: is_rescuing, ..report::forget(context, &work.policy).await });
    };
    if let Some(requeue) = context.rivals.pause(work, &observed.policy.meta) {
        return Ok(requeue);
    }
    let mut applier = Applier::new(context, work);
    let trusts_cache = !work.has(Trigger::Recheck) && !work.has(Trigger::Urgent);
    let is_new = trusts_cache && observe::is_new(context, &observed.policy);
    if trusts_cache && !is_new && !Unread::of(&observed.policy, &context.cache).exists {
        match idle::check(context, observed, &mut applier).await {
            ControlFlow::Break(requeue) => return Ok(requeue),
            ControlFlow::Continue(returned) => observed = returned,
        }
    }

    let Some(mut observed) = observe::live(context, observed, is_new).await? else {
        return Ok(Requeue::default());
    };
    observed.look_is_due = work.has(Trigger::Look);
    context.rivals.mark(&mut observed);
    let mut reconciler = Reconciler::new(observed, Timestamp::now());
    while let Some(actions) = reconciler.next_actions(Timestamp::now())
        && applier.apply(actions, &mut reconciler).await.is_continue()
    {}
    let outcome = reconciler.finish();
    context.rivals.record(&outcome);
    context.rescue.remember(&outcome.observed);
    follow_up(context, &outcome);
    let has_backlog = Unread::of(&outcome.observed.policy, &context.cache).has_backlog;
    let mut requeue = report::outcome(context, outcome).await?;
    if has_backlog {
        requeue.at = requeue.at.into_iter().chain([UnixTime::from(Timestamp::now()) + unread::NEXT_TURN]).min();
    }
    Ok(requeue)
}

/// Hands the background tasks what a reconcile has left for them.
fn follow_up(context: &Context, outcome: &Outcome) {
    context.leftovers.remember(outcome);
    if let Some(store) = &context.key_store
        && let Some(signers) = outcome.transit_signers()
    {
        store.track(&outcome.observed.policy.id, signers);
    }
}

fn acknowledge(context: &Context, outcome: &Outcome, status_is_written: bool) {
    if let Some(acknowledgement) = outcome.acknowledgement(status_is_written) {
        context.remotes.acknowledge(&outcome.observed.policy.id, acknowledgement);
    }
}

/// Reconciles a policy, and logs and counts the result.
pub async fn run(context: Arc<Context>, mut work: Work) -> Requeue {
    let (started, id) = (Instant::now(), &work.policy.clone());
    // A look that was due must not be lost with a reconcile that failed.
    let retry = Requeue { at: None, retry: true, look: work.has(Trigger::Look).then_some(NextLook::AfterBackoff) };
    let (result, mut requeue) = match reconcile(&context, &mut work).await {
        Ok(requeue) => (if requeue.retry { "error" } else { "ok" }, requeue),
        Err(Error::Conflict(requeue)) => {
            ("conflict", Requeue { retry: true, look: requeue.look.or(retry.look), ..requeue })
        }
        Err(Error::Api(error)) => {
            tracing::warn!(namespace = id.namespace(), policy = id.name(), %error, "retrying");
            ("error", retry)
        }
    };
    requeue.retry |= context.leftovers.are_owed(id);
    context.rivals.finish(id, result == "conflict", &mut requeue);
    tracing::debug!(namespace = id.namespace(), policy = id.name(), triggers = ?work.triggers, result, "reconciled");
    context.metrics.reconciled(result, started.elapsed());
    requeue
}
