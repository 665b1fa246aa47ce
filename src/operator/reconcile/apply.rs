//! Carries out the engine's actions on the API server.

use std::sync::Arc;

use futures::{StreamExt, stream};
use kube::{api::ListParams, core::Selector};
use serde::Deserialize;
use serde_json::json;

use super::observe::Reader;
use crate::{
    api::reason::Reason,
    engine::{Action, RequestError, Response},
    jose::{GeneratedKey, KeyError},
    operator::{
        context::Context,
        kubernetes::Source,
        scheduling::{KeyGenerator, Trigger},
    },
    resource::{Id, Kind, Meta, Object},
    ring::KeysNeeded,
};

const REQUESTS_AT_ONCE: usize = 8;

/// Carries out `actions` side by side, so that one which fails or hangs does not keep the others waiting.
///
/// `spare_keys` were made for the policy in the background. They are used before any more are generated.
pub async fn all(
    context: &Arc<Context>,
    policy: &Id,
    actions: Vec<Action>,
    spare_keys: &mut Vec<GeneratedKey>,
) -> Vec<Response> {
    let mut requests = Vec::new();
    for action in actions {
        let spares = match &action {
            Action::GenerateKeys(needed) => spare_keys.extract_if(.., |key| key.kind == needed.kind).collect(),
            _ => Vec::new(),
        };
        requests.push(one(context, policy, action, spares));
    }
    stream::iter(requests).buffer_unordered(REQUESTS_AT_ONCE).collect().await
}

async fn one(context: &Arc<Context>, policy: &Id, action: Action, spare_keys: Vec<GeneratedKey>) -> Response {
    match action {
        Action::ReadImportSource(id) => {
            let source = Reader { context, live: true }.get(&id).await;
            Response::ImportSource(source.map_err(|error| Reason::KeyringUnavailable.because(error.to_string())))
        }
        Action::ListPods { workload, selector } => {
            let pods = list_pods(context, &workload, Selector::try_from(selector).unwrap_or_default()).await;
            Response::Pods(workload, pods)
        }
        Action::GenerateKeys(needed) => Response::Keys(generate_keys(context, policy, needed, spare_keys).await),
        Action::StoreRing(id, object) => Response::RingStored(write(context, &id, &object).await),
        Action::WriteOutput(id, object) => {
            let written = write(context, &id, &object).await;
            Response::OutputWritten(id, written)
        }
        Action::RestartWorkload { id, resource_version, annotation, value } => {
            let patch = json!({
                "metadata": {"resourceVersion": resource_version},
                "spec": {"template": {"metadata": {"annotations": {annotation: value}}}},
            });
            let patched = context.client.merge(&id, &patch).await;
            Response::WorkloadRestarted(id, patched.map_err(Into::into))
        }
    }
}

/// Creates `object`, or replaces the version of it that was read.
async fn write(context: &Context, id: &Id, object: &Object) -> Result<Object, RequestError> {
    let written: Object = match object.metadata.resource_version.as_str() {
        "" => context.client.create(id, object).await?,
        _ => context.client.update(id, object).await?,
    };
    context.cache.put(id, &written, Source::Reply);
    Ok(written)
}

async fn list_pods(context: &Context, workload: &Id, selector: Selector) -> Result<Vec<Meta>, RequestError> {
    #[derive(Deserialize)]
    struct Pods {
        items: Vec<Pod>,
    }
    #[derive(Deserialize)]
    struct Pod {
        metadata: Meta,
    }
    let query = ListParams::default().labels_from(&selector).fields("status.phase!=Failed,status.phase!=Succeeded");
    let pods: Pods = context.client.list(&workload.beside(Kind::Pod, "*"), &query).await?;
    Ok(pods.items.into_iter().map(|pod| pod.metadata).collect())
}

/// Returns no keys if they are slow to make and can wait. They are then made in the background.
async fn generate_keys(
    context: &Arc<Context>,
    policy: &Id,
    needed: KeysNeeded,
    mut keys: Vec<GeneratedKey>,
) -> Result<Vec<GeneratedKey>, KeyError> {
    if keys.len() < needed.count && needed.kind.is_slow() && !needed.urgent {
        if context.key_generator.register(policy) {
            let (context, policy) = (context.clone(), policy.clone());
            tokio::spawn(async move {
                context.key_generator.run(&policy, needed, || context.cache.contains(&policy)).await;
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
