//! Carries out the engine's actions on the API server.

use std::{ops::ControlFlow, sync::Arc};

use futures::{StreamExt, future::OptionFuture, stream};
use jiff::Timestamp;
use keywheel_api::reason::Reason;
use keywheel_engine::{
    Action, PodsError, Reconciler, RequestError, Response, TimeLimit, WorkloadError,
    resource::{Id, Object, Workload},
};
use keywheel_keys::{GeneratedKey, KeyError};
use keywheel_ring::KeysNeeded;
use serde_json::json;
use tokio::time::Instant;

use super::observe;
use crate::{
    context::Context,
    kubernetes::ApiError,
    scheduling::{KeyGenerator, Trigger, Work},
};

const REQUESTS_AT_ONCE: usize = 8;

pub struct Applier<'a> {
    context: &'a Arc<Context>,
    pub work: &'a Work,
    /// The keys that were made for the policy in the background. They are used before any more are generated.
    spare_keys: Vec<GeneratedKey>,
}

impl<'a> Applier<'a> {
    pub fn new(context: &'a Arc<Context>, work: &'a Work) -> Self {
        Self { context, work, spare_keys: context.key_generator.take_finished(&work.policy) }
    }

    /// Carries out `actions` side by side, so that one which fails or hangs does not keep the others waiting, and gives
    /// their responses to `reconciler`. Breaks if an urgent request has come in, which needs a reconcile of its own.
    pub async fn apply(&mut self, actions: Vec<Action>, reconciler: &mut Reconciler) -> ControlFlow<()> {
        let (mut requests, has_ring) = (Vec::new(), reconciler.state().is_some());
        for action in actions {
            let spares = match &action {
                Action::GenerateKeys(needed) => self.spare_keys.extract_if(.., |key| key.kind == needed.kind).collect(),
                _ => Vec::new(),
            };
            // The future is large, and would otherwise be copied at each step on its way to being polled.
            requests.push(Box::pin(one(self.context, self.work, action, spares, has_ring)));
        }
        let mut responses = stream::iter(requests).buffer_unordered(REQUESTS_AT_ONCE);
        let now = Timestamp::now();
        let limit = reconciler.time_limit(now);
        let sleep = match limit {
            TimeLimit::Until(Some(at)) => Some(tokio::time::sleep(now.duration_until(at).unsigned_abs())),
            _ => None,
        };
        let mut sleep = std::pin::pin!(OptionFuture::from(sleep));
        let mut interrupt = std::pin::pin!(self.work.interrupt.notified());
        loop {
            tokio::select! {
                biased;
                response = responses.next() => match response {
                    Some(response) => reconciler.record(response),
                    None => return ControlFlow::Continue(()),
                },
                () = &mut interrupt, if limit != TimeLimit::None => {
                    // It stays notified, so that nothing else in this reconcile waits either.
                    self.work.interrupt.notify_one();
                    return ControlFlow::Break(());
                }
                Some(()) = &mut sleep => {
                    reconciler.give_up(Timestamp::now());
                    return ControlFlow::Continue(());
                }
            }
        }
    }
}

/// `spares` and `has_ring` say what keys the policy already has, for when it asks for more.
async fn one(
    context: &Arc<Context>,
    work: &Work,
    action: Action,
    spares: Vec<GeneratedKey>,
    has_ring: bool,
) -> Response {
    let policy = &work.policy;
    let key_store =
        || context.key_store.as_ref().expect("the engine asks nothing of a Vault that it was told is missing");
    match action {
        Action::ReadImportSource(id) => {
            let source = observe::read(context, &id).await;
            Response::ImportSource(source.map_err(|error| Reason::KeyringUnavailable.because(error.to_string())))
        }
        Action::ReadCopy(id) => {
            let copy = match context.options.watches(id.namespace()) {
                true => context.client.get(&id).await.map_err(Into::into),
                false => Err(RequestError::Failed("the operator no longer watches its namespace".into())),
            };
            Response::Copy(id, copy)
        }
        Action::ListPods { .. } if context.options.no_restarts => Response::Pods(Err(PodsError::Forbidden)),
        Action::ListPods { outputs, after_write } => {
            let not_before = if after_write { Instant::now() } else { work.triggered_at };
            Response::Pods(context.pods.readers_of(&outputs, not_before).await)
        }
        Action::ReadWorkload(id) if context.options.no_restarts => Response::Workload(id, Ok(None)),
        Action::ReadWorkload(id) => {
            let failed =
                |error: ApiError| WorkloadError { message: error.to_string(), is_forbidden: error.is_forbidden() };
            let workload = read_workload(context, &id).await.map_err(failed);
            Response::Workload(id, workload)
        }
        Action::GenerateKeys(needed) => Response::Keys(generate_keys(context, policy, needed, spares, has_ring).await),
        Action::CreateTransitKeys(names, needed) => key_store().create(policy, names, needed).await,
        Action::DeleteTransitKeys(names) => key_store().delete(policy, names).await,
        Action::StoreRing(id, object) => Response::RingStored(write(context, policy, &id, &object).await),
        Action::WriteOutput(id, object) => {
            let written = write(context, policy, &id, &object).await;
            Response::OutputWritten(id, written)
        }
        Action::RestartWorkload { id, resource_version, annotation, value, restart_at } => {
            let mut metadata = json!({"annotations": {annotation: value}});
            let spec = match restart_at {
                Some(at) => json!({"restartAt": at}),
                None => json!({"template": {"metadata": metadata.take()}}),
            };
            metadata["resourceVersion"] = json!(resource_version);
            let patch = json!({"metadata": metadata, "spec": spec});
            let patched = context.client.merge(&id, &patch).await;
            Response::WorkloadRestarted(id, patched.map_err(Into::into))
        }
    }
}

async fn read_workload(context: &Context, id: &Id) -> Result<Option<Workload>, ApiError> {
    let Some(mut workload) = context.client.get::<Workload>(id).await? else { return Ok(None) };
    workload.trim();
    if let Some(reference) = workload.reference() {
        workload.referenced = context.client.get(&reference).await?;
        workload.referenced.iter_mut().for_each(|referenced| referenced.trim());
    }
    Ok(Some(workload))
}

/// Creates `object`, or replaces the version of it that was read.
async fn write(context: &Context, policy: &Id, id: &Id, object: &Object) -> Result<Object, RequestError> {
    let written: Object = match object.metadata.resource_version.as_str() {
        "" => context.client.create(id, object).await?,
        _ => context.client.update(id, object).await?,
    };
    context.note_write(policy, id, &written);
    Ok(written)
}

/// Returns no keys if they are slow to make and can wait. They are then made in the background.
async fn generate_keys(
    context: &Arc<Context>,
    policy: &Id,
    needed: KeysNeeded,
    mut keys: Vec<GeneratedKey>,
    has_ring: bool,
) -> Result<Vec<GeneratedKey>, KeyError> {
    if keys.len() < needed.count && needed.kind.is_slow() && !needed.urgent {
        if context.key_generator.register(policy) {
            let (context, policy) = (context.clone(), policy.clone());
            tokio::spawn(async move {
                context.key_generator.run(&policy, needed, has_ring, || context.cache.contains(&policy)).await;
                context.queue.push(policy, Trigger::Change);
            });
        }
        return Ok(Vec::new());
    }
    while keys.len() < needed.count {
        keys.push(KeyGenerator::generate(needed.kind).await?);
    }
    Ok(keys)
}
