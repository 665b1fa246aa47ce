//! Gets an urgent change to pods quickly. Annotating a pod makes its kubelet update the pod's volumes at once, instead
//! of at the next periodic sync.

use std::collections::BTreeSet;

use futures::{StreamExt, stream};
use jiff::Timestamp;
use keywheel_api::{JwtSecretPolicy, names::annotation};
use kube::{Resource, ResourceExt, api::ObjectMeta};
use serde_json::json;

use crate::cli::{
    cluster::{Cluster, refused},
    consumers::find,
    screen::note,
};

const MAX_CONCURRENT_PATCHES: usize = 16;

/// The reply to a patch. Decoding a whole pod would add megabytes to the binary.
#[derive(Clone, Debug, serde::Deserialize, Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::Pod)]
struct PatchedPod {
    metadata: ObjectMeta,
}

/// Annotates the pods that mount the keys, so that their kubelets deliver the change now.
///
/// The request has already acted, so whatever goes wrong here is only a warning.
pub async fn refresh(cluster: &Cluster, policy: &JwtSecretPolicy) {
    let lag = "they get the change at their kubelet's next sync, usually within 90s";
    let consumers = match find(cluster, policy).await {
        Ok(found) => found.with_warnings(),
        Err(error) => return note(format!("warning: cannot find the pods that mount the keys, so {lag}: {error:#}")),
    };
    let pods = |mounts: bool| -> BTreeSet<_> {
        consumers.iter().filter(|it| (it.via == "mount") == mounts).map(|it| (&it.namespace, &it.pod)).collect()
    };
    let patch = json!({"metadata": {"annotations": {annotation::REFRESH: Timestamp::now()}}});
    let patches =
        pods(true).into_iter().map(|(namespace, pod)| cluster.merge::<PatchedPod>(namespace, pod, &patch, false));
    let results: Vec<_> = stream::iter(patches).buffer_unordered(MAX_CONCURRENT_PATCHES).collect().await;
    let failures: Vec<_> = results.iter().filter_map(|it| it.as_ref().err()).filter(|it| !refused(it, 404)).collect();
    if let done @ 1.. = results.iter().flatten().count() {
        note(format!("Annotated {done} pod(s) that mount the keys, so that their kubelets deliver now."));
    }
    if let Some(error) = failures.first() {
        note(format!("warning: cannot annotate {} pod(s), so {lag}: {error:#}", failures.len()));
    }
    if let fixed @ 1.. = pods(false).len() {
        note(format!(
            "warning: {fixed} pod(s) read the keys by env or subPath, and keep the old ones until they restart; see \
             `keywheel consumers {}`",
            policy.name_any()
        ));
    }
}
