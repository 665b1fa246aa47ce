//! `keywheel consumers`: lists the pods that use a policy's outputs, and says whether each is up to date.

mod state;

use anyhow::Result;
use jiff::Timestamp;
use keywheel_api::{JwtSecretPolicy, names::label};
use keywheel_engine::{
    Reader, Role, Verdict,
    resource::{Id, Pod, pod_spec::Via},
};
use keywheel_plumbing::Connection;
use keywheel_ring::Shortage;
use serde::Serialize;
use serde_json::json;

use self::state::{Facts, Judge};
use super::{
    audience::{self, FoundAudience, LeftOut},
    cluster::Cluster,
    policy::policy_name,
    screen::{PrintOptions, inline, note, or_dash, table},
    status::warn_if_unattended,
};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The policy
    #[arg(value_parser = policy_name)]
    policy: String,
    #[command(flatten)]
    output: PrintOptions,
}

/// One container's use of one output.
#[derive(Serialize)]
pub struct ContainerUse {
    pub namespace: String,
    pub pod: String,
    container: String,
    source: String,
    pub via: &'static str,
    /// The entry that the container reads, or `None` if it reads every entry.
    entry: Option<String>,
    state: &'static str,
    /// Why a rotation would wait for its pod, if that has too few slots.
    #[serde(rename = "tooFewSlots", skip_serializing_if = "Option::is_none")]
    too_few_slots: Option<String>,
    /// What its container holds of that output.
    #[serde(skip)]
    pub verdict: Verdict,
    /// Only `"*"` lets its namespace in.
    #[serde(skip)]
    pub is_wildcard: bool,
}

/// The consumers that could be found.
#[derive(Default)]
pub struct FoundConsumers {
    pub consumers: Vec<ContainerUse>,
    pub left_out: Vec<LeftOut>,
}

impl FoundConsumers {
    fn among(mut seen: FoundAudience, facts: &Facts, shortage_of: impl Fn(&Reader) -> Option<String>) -> Result<Self> {
        if let Some(own_pods) = seen.left_out.extract_if(.., |left_out| left_out.subscriber.is_none()).next() {
            return Err(own_pods.error);
        }
        let (judge, pods) = (facts.judge(), seen.pods.iter().zip(&seen.audience.readers));
        let mut consumers: Vec<_> =
            pods.flat_map(|(pod, reader)| consumers_in(pod, &seen, &judge, shortage_of(reader).as_ref())).collect();
        let order = |consumer: &ContainerUse| {
            let ContainerUse { namespace, pod, container, source, via, entry, .. } = consumer;
            ([namespace, pod, container, source].map(String::clone), *via, entry.clone())
        };
        consumers.sort_by_cached_key(order);
        consumers.dedup_by_key(|consumer| order(consumer));
        Ok(Self { consumers, left_out: seen.left_out })
    }

    pub fn with_warnings(self) -> Vec<ContainerUse> {
        self.left_out.iter().for_each(|left_out| note(format!("warning: {left_out}")));
        self.consumers
    }
}

impl Options {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let cluster = Cluster::connect(connection).await?;
        let policy = cluster.policy(&self.policy).await?;
        warn_if_unattended(&policy);
        let seen = audience::find(&cluster, &(&policy).into()).await;
        let facts = Facts::read(&cluster, &policy).await;
        let rule = facts.slot_rule();
        let why = |shortage: Shortage| facts.waits_for(&shortage).then_some(shortage.message);
        let waits: Vec<String> = rule.shortages(&seen.audience).into_iter().filter_map(why).collect();
        let consumers = FoundConsumers::among(seen, &facts, |reader| why(rule.shortage_of(reader)?))?.with_warnings();
        let row = |it: &ContainerUse| {
            let entry = or_dash(it.entry.as_deref().or(Some("(all)")));
            [&it.namespace, &it.pod, &it.container, &it.source, it.via, &entry, it.state].map(str::to_owned)
        };
        let mut text = match &consumers[..] {
            [] => format!("No pod uses the keys of {}.", self.policy),
            all => table(["NAMESPACE", "POD", "CONTAINER", "SOURCE", "VIA", "ENTRY", "STATE"], all.iter().map(row)),
        };
        if consumers.iter().any(|it| it.via != "mount") {
            text += &format!(
                "\n\nenv and subPath are read once, when the container starts. keywheel restarts the stale pods of a \
                 workload that has the label {}=true, on itself or on its pod template. Restart any others yourself.",
                label::RESTART
            );
        }
        if !waits.is_empty() && facts.is_assumed() {
            note("warning: the policy's Secret cannot be read, so each imported entry is taken to have one key");
        }
        for why in waits {
            text += &format!("\n\nAn ordinary rotation would wait: {}.", inline(why));
        }
        self.output.show(&json!(consumers), &text)
    }
}

/// Finds every container that uses one of the policy's outputs. Failing to list the pods of the policy's own namespace
/// is an error. Any other namespace that cannot be read is left out.
pub async fn find(cluster: &Cluster, policy: &JwtSecretPolicy) -> Result<FoundConsumers> {
    FoundConsumers::among(FoundAudience::pods_of(cluster, &policy.into()).await, &Facts::of(policy), |_| None)
}

fn consumers_in(pod: &Pod, seen: &FoundAudience, judge: &Judge, too_few_slots: Option<&String>) -> Vec<ContainerUse> {
    let (namespace, now) = (&pod.metadata.namespace, Timestamp::now());
    let mut consumers = Vec::new();
    for container in pod.spec.containers() {
        for usage in pod.spec.uses_of(container.0) {
            let output = Id::new(usage.store.into(), namespace, usage.name);
            let Some(role) = seen.outputs.get(&output) else { continue };
            let (verdict, state) = judge.state(pod, container, &output, &usage, now);
            consumers.push(ContainerUse {
                namespace: namespace.clone(),
                pod: pod.metadata.name.clone(),
                container: container.0.name.clone(),
                source: format!("{:?}/{}", usage.store, usage.name).to_lowercase(),
                via: match usage.via {
                    Via::Mount => "mount",
                    Via::SubPath => "subPath",
                    Via::Env => "env",
                },
                entry: usage.entry.map(str::to_owned),
                state,
                too_few_slots: too_few_slots.cloned(),
                verdict,
                is_wildcard: *role == Role::WildcardSubscriber,
            });
        }
    }
    consumers
}
