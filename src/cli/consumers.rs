//! `keywheel consumers`: lists the pods that use a policy's outputs, and says whether each is up to date.

use std::collections::BTreeSet;

use anyhow::Result;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{self as core, ConfigMap, ContainerState, Secret};
use kube::{
    Resource, ResourceExt,
    api::{ListParams, ObjectMeta},
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    cluster::{Cluster, policy_name, status_of},
    screen::{Output, note, or_dash, table},
    status::warn_if_unattended,
};
use crate::{
    api::{
        JwtSecretPolicy,
        names::{entry, label},
        reason::Reason,
    },
    process::Connection,
    resource::pod::{Container, PodSpec, Store, Use, Via},
};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The policy
    #[arg(value_parser = policy_name)]
    policy: String,
    #[command(flatten)]
    output: Output,
}

/// One container's use of one output.
#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Consumer {
    pub namespace: String,
    pub pod: String,
    container: String,
    source: String,
    pub via: &'static str,
    /// The entry that the container reads, or `None` if it reads every entry.
    entry: Option<String>,
    state: &'static str,
}

#[derive(Clone, Debug, Default, Deserialize, Resource)]
#[resource(inherit = core::Pod)]
#[serde(default)]
pub struct Pod {
    metadata: ObjectMeta,
    spec: PodSpec,
    status: PodStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct PodStatus {
    container_statuses: Vec<ContainerStatus>,
    init_container_statuses: Vec<ContainerStatus>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerStatus {
    name: String,
    state: ContainerState,
}

/// An output, by namespace, kind and name.
type OutputId = (String, Store, String);

impl Options {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let cluster = Cluster::connect(connection).await?;
        let policy = cluster.policy(&self.policy).await?;
        warn_if_unattended(&policy);
        let consumers = find(&cluster, &policy).await?;
        let row = |it: &Consumer| {
            let entry = or_dash(it.entry.as_deref().or(Some("(all)")));
            [&it.namespace, &it.pod, &it.container, &it.source, it.via, &entry, it.state].map(str::to_owned)
        };
        let mut text = match &consumers[..] {
            [] => format!("No pod uses the keys of {}.", self.policy),
            all => table(["NAMESPACE", "POD", "CONTAINER", "SOURCE", "VIA", "ENTRY", "STATE"], all.iter().map(row)),
        };
        if consumers.iter().any(|it| it.via != "mount") {
            text += &format!(
                "\n\nenv and subPath are read once, when the container starts. Restart the stale pods, or label their \
                 workloads {}=true.",
                label::RESTART
            );
        }
        self.output.show(&json!(consumers), &text)
    }
}

/// Finds every container that uses one of the policy's outputs. Failing to list the pods of the policy's own namespace
/// is an error. Any other namespace that cannot be read is skipped with a warning.
pub async fn find(cluster: &Cluster, policy: &JwtSecretPolicy) -> Result<Vec<Consumer>> {
    let (outputs, now) = (outputs(cluster, policy).await, Timestamp::now());
    let running = ListParams::default().fields("status.phase!=Succeeded,status.phase!=Failed");
    let mut consumers = Vec::new();
    for namespace in outputs.iter().map(|output| &output.0).collect::<BTreeSet<_>>() {
        match cluster.call(cluster.api::<Pod>(Some(namespace)).list(&running)).await {
            Ok(pods) => consumers.extend(pods.iter().flat_map(|pod| consumers_in(pod, &outputs, policy, now))),
            Err(error) if *namespace == cluster.namespace => return Err(error),
            Err(error) => note(format!("warning: the pods of {namespace} are left out: {error:#}")),
        }
    }
    consumers.sort();
    Ok(consumers)
}

/// The policy's Secret, its published ConfigMap, and the placeholders in the namespaces that it shares with.
async fn outputs(cluster: &Cluster, policy: &JwtSecretPolicy) -> BTreeSet<OutputId> {
    let (name, own_namespace) = (policy.name_any(), &cluster.namespace);
    let mut outputs =
        BTreeSet::from([(own_namespace.clone(), Store::Secret, policy.spec.secret_name(&name).to_owned())]);
    outputs.extend(policy.spec.config_map_name(&name).map(|name| (own_namespace.clone(), Store::ConfigMap, name)));

    let share = policy.spec.share.clone().unwrap_or_default();
    let subscribed = ListParams::default().labels(&format!("{}={name},{}={own_namespace}", label::POLICY, label::FROM));
    for namespace in share.secret.iter().chain(&share.public_keys).collect::<BTreeSet<_>>() {
        let scope = (namespace != "*").then_some(namespace.as_str());
        let secrets = cluster.call(cluster.api::<Secret>(scope).list_metadata(&subscribed)).await;
        let maps = cluster.call(cluster.api::<ConfigMap>(scope).list_metadata(&subscribed)).await;
        let secrets = secrets.map(|list| list.into_iter().map(|it| it.metadata).collect::<Vec<_>>());
        let maps = maps.map(|list| list.into_iter().map(|it| it.metadata).collect());
        for (store, found) in [(Store::Secret, secrets), (Store::ConfigMap, maps)] {
            match found {
                Ok(found) => outputs.extend(found.into_iter().filter_map(|it| Some((it.namespace?, store, it.name?)))),
                Err(error) => note(format!("warning: subscribers' {store:?}s in {namespace} are left out: {error:#}")),
            }
        }
    }
    outputs
}

fn consumers_in(pod: &Pod, outputs: &BTreeSet<OutputId>, policy: &JwtSecretPolicy, now: Timestamp) -> Vec<Consumer> {
    let namespace = pod.namespace().unwrap_or_default();
    let mut consumers = Vec::new();
    for container in pod.spec.containers() {
        let ours = pod
            .spec
            .uses_of(container)
            .into_iter()
            .filter(|it| outputs.contains(&(namespace.clone(), it.store, it.name.into())));
        consumers.extend(ours.map(|usage| Consumer {
            namespace: namespace.clone(),
            pod: pod.name_any(),
            container: container.name.clone(),
            source: format!("{:?}/{}", usage.store, usage.name).to_lowercase(),
            via: match usage.via {
                Via::Mount => "mount",
                Via::SubPath => "subPath",
                Via::Env => "env",
            },
            entry: usage.entry.map(str::to_owned),
            state: state(pod, container, &usage, policy, now),
        }));
    }
    consumers
}

/// Says whether a container has the latest keys. Nothing outside a container can see what it has read, so this compares
/// the time that the container started with the time that the keys last changed.
fn state(pod: &Pod, container: &Container, usage: &Use, policy: &JwtSecretPolicy, now: Timestamp) -> &'static str {
    let mut statuses = pod.status.container_statuses.iter().chain(&pod.status.init_container_statuses);
    let state = statuses.find(|it| it.name == container.name).map(|it| it.state.clone()).unwrap_or_default();
    let is_live_mount = usage.via == Via::Mount && state.running.is_some();
    let started = state.running.and_then(|it| it.started_at).or(state.terminated.and_then(|it| it.started_at));
    let delay = i64::from(policy.spec.propagation_delay.seconds());
    match (started, last_change(policy, usage.entry)) {
        (None, _) => "not started",
        (Some(started), Some(changed)) if started.0 < changed && !is_live_mount => "stale",
        (Some(started), Some(changed)) if started.0 < changed && now.as_second() < changed.as_second() + delay => {
            "may lag"
        }
        _ => "up to date",
    }
}

/// When a key last entered or left the entry `name`, or any entry if `name` is `None`.
fn last_change(policy: &JwtSecretPolicy, name: Option<&str>) -> Option<Timestamp> {
    use Reason::{KeyExpired, KeyImported, KeyRestored, KeyRevoked, KeyStaged, KeysCreated};
    let (spec, status) = (&policy.spec, status_of(policy));
    // An entry that shows only the Current key changes only at a rotation.
    let only_signer = name.is_some_and(|name| match spec.secret.as_ref().and_then(|it| it.templates.get(name)) {
        Some(text) => !["next", "previous", "secondary", "keys", "jwks"].iter().any(|other| text.contains(other)),
        None => {
            let imported = spec.import.as_ref().is_some_and(|import| import.current.key == name);
            imported || name.starts_with("current.") || name == entry::ALGORITHM
        }
    });
    let actions = [KeysCreated, KeyStaged, KeyExpired, KeyRevoked, KeyRestored, KeyImported].map(|it| it.to_string());
    let others = status.history.iter().filter(|it| !only_signer && actions.contains(&it.action)).map(|it| &it.at);
    others.chain(&status.last_rotation_at).map(|at| at.0).max().filter(|_| name != Some(entry::TTL))
}
