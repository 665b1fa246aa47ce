//! `keywheel status` and `keywheel history`. Both read only the policy, so the caller needs no right to its Secrets.

use anyhow::Result;
use jiff::Timestamp;
use keywheel_api::{HistoryEntry, JwtSecretPolicy, names::condition};
use keywheel_plumbing::Connection;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{
    cluster::Cluster,
    policy::{NO_OPERATOR, is_observed, policy_name, status_of},
    screen::{PrintOptions, inline, note, or_dash, relative, table},
    timeline,
};

/// If the status still shows a deadline this long after it passed, the operator is taken not to be acting on it.
const OVERDUE_AFTER_SECONDS: i64 = 30;

#[derive(Debug, clap::Args)]
pub struct StatusOptions {
    /// The policy [default: list them all]
    #[arg(value_parser = policy_name)]
    policy: Option<String>,
    /// List the policies of every namespace
    #[arg(short = 'A', long, conflicts_with = "policy")]
    all_namespaces: bool,
    #[command(flatten)]
    output: PrintOptions,
}

#[derive(Debug, clap::Args)]
pub struct History {
    /// The policy
    #[arg(value_parser = policy_name)]
    policy: String,
    #[command(flatten)]
    output: PrintOptions,
}

impl StatusOptions {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let cluster = Cluster::connect(connection).await?;
        if let Some(name) = &self.policy {
            let policy = cluster.policy(name).await?;
            warn_if_unattended(&policy);
            return self.output.show(&data(&policy), &describe(&policy, Timestamp::now()));
        }
        let namespace = (!self.all_namespaces).then_some(cluster.namespace.as_str());
        let policies = cluster.policies(namespace).await?;
        let text = match (&policies[..], namespace) {
            ([], Some(namespace)) => format!("No policies in the namespace {namespace}. -A looks in all."),
            ([], None) => "No policies.".into(),
            _ => list(&policies, Timestamp::now()),
        };
        self.output.show(&policies.iter().map(data).collect(), &text)
    }
}

impl History {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let policy = Cluster::connect(connection).await?.policy(&self.policy).await?;
        warn_if_unattended(&policy);
        let history = status_of(&policy).history;
        let row = |entry: HistoryEntry| {
            let by = or_dash(entry.requester());
            [entry.at.0.to_string(), entry.action, or_dash(entry.kid), by, or_dash(entry.reason)]
        };
        self.output
            .show(&json!(history), &table(["TIME", "ACTION", "KID", "BY", "REASON"], history.into_iter().map(row)))
    }
}

fn data(policy: &JwtSecretPolicy) -> Value {
    json!({"namespace": policy.namespace(), "name": policy.name_any(), "status": status_of(policy)})
}

/// Whether the status describes an older spec, or shows an expiry or a rotation that is overdue.
fn is_out_of_date(policy: &JwtSecretPolicy, now: Timestamp) -> bool {
    let status = status_of(policy);
    let deadlines = timeline::accepted(&status).filter_map(|key| key.expires_at.as_ref());
    let rotation = status.next_rotation_at.as_ref().filter(|_| !status.is_true(condition::ROTATION_PENDING));
    !is_observed(policy)
        || deadlines.chain(rotation).any(|at| at.0.as_second() + OVERDUE_AFTER_SECONDS < now.as_second())
}

pub fn warn_if_unattended(policy: &JwtSecretPolicy) {
    if is_out_of_date(policy, Timestamp::now()) {
        note(format!("warning: the policy's status is out of date. If that lasts, {NO_OPERATOR}"));
    }
}

/// The policy's condition in a word or two.
fn health(policy: &JwtSecretPolicy, now: Timestamp) -> String {
    let status = status_of(policy);
    let worst = [condition::STALLED, condition::DEGRADED, condition::READY].into_iter().find(|it| status.is_true(it));
    let marks = [
        (policy.spec.suspend, ", suspended"),
        (policy.spec.pin.is_some(), ", pinned"),
        (is_out_of_date(policy, now), ", out of date"),
    ];
    [worst.unwrap_or("Not ready")].into_iter().chain(marks.iter().filter(|mark| mark.0).map(|mark| mark.1)).collect()
}

fn list(policies: &[JwtSecretPolicy], now: Timestamp) -> String {
    let row = |policy: &JwtSecretPolicy| {
        let status = status_of(policy);
        [
            or_dash(policy.namespace()),
            policy.name_any(),
            health(policy, now),
            or_dash(match policy.spec.replica_of {
                Some(_) => status.keys.first().map(|key| key.algorithm),
                None => Some(policy.spec.algorithm),
            }),
            or_dash(status.current_kid),
            or_dash(status.accepted_keys),
            or_dash(status.next_rotation_at.map(|at| relative(at.0, now))),
        ]
    };
    table(["NAMESPACE", "NAME", "STATE", "ALGORITHM", "CURRENT", "KEYS", "NEXT ROTATION"], policies.iter().map(row))
}

fn describe(policy: &JwtSecretPolicy, now: Timestamp) -> String {
    let (name, spec, status) = (policy.name_any(), &policy.spec, status_of(policy));
    let mut lines = vec![
        format!("{}/{name}: {}", or_dash(policy.namespace()), health(policy, now)),
        format!(
            "Secret {}, ttl {}, retention {}, propagationDelay {}",
            spec.secret_name(&name),
            spec.ttl,
            or_dash(status.retention.as_ref()),
            spec.propagation_delay
        ),
    ];
    if let Some(owner) = &spec.replica_of {
        // A replica uses its owner's ttl, retention and propagationDelay, so those in its spec are not shown.
        let (namespace, placeholder) = (&owner.namespace, &owner.name);
        lines[1] = format!("Secret {}, a replica through {namespace}/{placeholder}", spec.secret_name(&name));
    }
    lines.extend(status.replicas.iter().map(|replica| inline(replica.to_string())));
    lines.extend(status.unclaimed.iter().map(|unclaimed| {
        format!("It uses {} thing(s) of another installation; see `keywheel claim {name} --dry-run`", unclaimed.count)
    }));
    let notable = status.conditions.iter().filter(|it| it.type_ != condition::READY && it.status == "True");
    for it in notable {
        lines.extend(it.message.lines().map(|line| format!("{} ({}): {line}", it.type_, it.reason)));
    }
    lines.extend(status.waiting_for_window.iter().map(|waiting| inline(waiting.to_string())));
    if !status.keys.is_empty() {
        lines.extend([String::new(), timeline::keys(&status, now), String::new(), "What happens next:".into()]);
        let why_no_rotation = match &spec.pin {
            _ if status.next_rotation_at.is_some() => None,
            _ if spec.replica_of.is_some() => Some("the next rotation is the owner's to make".into()),
            _ if spec.suspend => Some(format!("no rotation until `keywheel resume {name}`: it is suspended")),
            Some(kid) => Some(format!("no rotation until `keywheel resume {name}`: {kid} is pinned")),
            None if status.is_true(condition::STALLED) => Some("no rotation while it is Stalled".into()),
            None => Some("no rotation is scheduled".into()),
        };
        lines.extend(
            timeline::coming(policy, now).into_iter().chain(why_no_rotation).map(|line| format!("  {}", inline(line))),
        );
    }
    lines.join("\n")
}
