//! Events, and the log line that goes with each.
//!
//! kube's `Recorder` is not used. It merges Events that have the same reason and keeps the first one's note, so a second
//! rotation would name the wrong kid. Here each Event is its own object. Its name is a digest of what it says, so raising
//! it again after a crash adds nothing.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use keywheel_api::{
    HistoryEntry,
    names::label,
    reason::{Finding, Reason, clip},
};
use keywheel_engine::{
    RESTORED,
    resource::{Id, Kind, Meta, Object, Policy},
};
use keywheel_keys::digest;
use keywheel_plumbing::{Backoff, Shared};
use keywheel_ring::Record;
use serde_json::{Value, json};
use tokio::{
    sync::mpsc::{Receiver, Sender, channel},
    time::{Instant, sleep},
};

use super::Metrics;
use crate::kubernetes::Client;

/// One reconcile raises Events for no more than this many records. The log and the metrics still get all of them.
const MAX_EVENTS_AT_ONCE: usize = 20;
const MAX_BACKLOG: usize = 1000;
const MAX_BACKLOG_AGE: Duration = Duration::from_secs(600);
const RETRY: Backoff = Backoff { first: Duration::from_secs(1), max: Duration::from_secs(15) };

pub struct Events {
    client: Client,
    /// The Events that the API server was too busy to take.
    backlog: Sender<(Instant, Id, Value)>,
    metrics: Arc<Metrics>,
    identity: String,
    /// The last record that was raised for each policy whose status does not show it yet.
    last_raised: Shared<HashMap<Id, HistoryEntry>>,
    /// For each policy, the UIDs of the placeholders that have been told that it refuses them.
    refused: Shared<HashMap<Id, HashSet<String>>>,
}

impl Events {
    pub fn new(client: Client, metrics: Arc<Metrics>, identity: String) -> Self {
        let (backlog, waiting) = channel(MAX_BACKLOG);
        tokio::spawn(send_backlog(client.clone(), waiting));
        let client = client.without_waiting();
        Self { client, backlog, metrics, identity, last_raised: Shared::default(), refused: Shared::default() }
    }

    /// The records of `history` that have not been raised. The status is written after the Events, so its last entry
    /// shows how far they got, even after a crash.
    pub fn unreported(&self, policy: &Policy, history: &[Record]) -> Vec<Record> {
        let last = self.last_raised.lock().get(&policy.id).cloned().or_else(|| policy.status.history.last().cloned());
        let since = last.as_ref().map(|last| last.at.0.into()).or(policy.meta.creation_timestamp);
        match history.iter().rposition(|record| Some(record.entry()) == last) {
            Some(index) => history[index + 1..].to_vec(),
            None => history.iter().filter(|record| Some(record.at) >= since).cloned().collect(),
        }
    }

    /// Forgets which record was raised last, because the policy's status now shows it, or the policy is gone.
    pub fn forget(&self, policy: &Id) {
        self.last_raised.lock().remove(policy);
    }

    /// Logs each record as a line of the audit trail, and raises its Event.
    pub async fn audit(&self, policy: &Policy, records: &[Record]) {
        let Some(last) = records.last() else { return };
        self.last_raised.lock().insert(policy.id.clone(), last.entry());
        for Record { at, action, kid, by, verified, reason } in records {
            let verified = by.is_some().then_some(*verified);
            let (namespace, policy) = (policy.id.namespace(), policy.id.name());
            tracing::info!(namespace, policy, %at, %action, kid, by, verified, reason, "audit");
        }
        // The two keys of a new ring are one Event.
        let together = |a: &Record, b: &Record| a.action == Reason::KeysCreated && b.action == Reason::KeysCreated;
        let groups: Vec<&[Record]> = records.chunk_by(together).collect();
        for (index, group) in groups.iter().enumerate() {
            let finding = group[0].action.because(note(group));
            if index + MAX_EVENTS_AT_ONCE < groups.len() {
                self.metrics.raised(finding.reason);
            } else {
                self.raise(Kind::Policy, &policy.meta, &finding, &group[0].at.to_string()).await;
            }
        }
    }

    /// Logs and raises something that is not part of the ring's history. `occasion` tells it from an earlier Event with
    /// the same words.
    pub async fn announce(&self, policy: &Policy, finding: &Finding, occasion: &str) {
        let (namespace, name, detail) = (policy.id.namespace(), policy.id.name(), &finding.message);
        if finding.reason.is_warning() {
            tracing::warn!(namespace, policy = name, detail, "{}", finding.reason);
        } else {
            tracing::info!(namespace, policy = name, detail, "{}", finding.reason);
        }
        self.raise(Kind::Policy, &policy.meta, finding, occasion).await;
    }

    /// Tells each placeholder once that it is not let in. The words are the same whether or not the policy exists, so
    /// that a placeholder cannot be used to discover other namespaces' policies.
    pub async fn refuse(&self, policy: &Id, placeholders: &[Object]) {
        let told = self.refused.lock().remove(policy).unwrap_or_default();
        for object in placeholders.iter().filter(|object| !told.contains(&object.metadata.uid)) {
            let meta = &object.metadata;
            let finding = Reason::PlaceholderRefused.because(format!(
                "no {policy} shares its keys with the namespace {0}; check the labels {1} and {2}, and ask the policy's \
                 owner to add {0} to spec.share",
                meta.namespace,
                label::POLICY,
                label::FROM
            ));
            let kind = if object.secret_type.is_some() { Kind::Secret } else { Kind::ConfigMap };
            self.raise(kind, meta, &finding, &meta.resource_version).await;
        }
        if !placeholders.is_empty() {
            let told = placeholders.iter().map(|object| object.metadata.uid.clone()).collect();
            self.refused.lock().insert(policy.clone(), told);
        }
    }

    /// If the API server is busy, the Event is sent later. Any other failure is logged, and the reconcile goes on.
    async fn raise(&self, kind: Kind, subject: &Meta, finding: &Finding, occasion: &str) {
        let reason = finding.reason.to_string();
        let unique = digest([&subject.uid, &reason, &finding.message, occasion].map(str::as_bytes));
        let stem = subject.name.get(..200).unwrap_or(&subject.name).trim_end_matches(['-', '.']);
        let id = Id::new(Kind::Event, &subject.namespace, &format!("{stem}.{unique}"));
        let (api_version, kind, _) = kind.names();
        let Meta { namespace, name, uid, .. } = subject;
        let event = json!({
            "metadata": {"name": id.name()},
            // It must have exactly six decimals.
            "eventTime": format!("{:.6}", Timestamp::now()),
            "type": if finding.reason.is_warning() { "Warning" } else { "Normal" },
            "reason": reason,
            "action": "Reconcile",
            "note": clip(&finding.message, 1024),
            "regarding": {"apiVersion": api_version, "kind": kind, "namespace": namespace, "name": name, "uid": uid},
            "reportingController": "keywheel.dev/operator",
            "reportingInstance": self.identity,
        });
        match self.client.post(&id, &event).await {
            Err(error) if error.is_conflict() => return,
            Err(error) if error.is_busy() => {
                if self.backlog.try_send((Instant::now(), id, event)).is_err() {
                    tracing::warn!(error = "too many are waiting for the API server", "an Event is lost");
                }
            }
            Err(error) => tracing::warn!(%error, "an Event is lost"),
            Ok(()) => {}
        }
        self.metrics.raised(finding.reason);
    }
}

/// Sends one Event at a time, so that no reconcile waits for them.
async fn send_backlog(client: Client, mut events: Receiver<(Instant, Id, Value)>) {
    while let Some((since, id, event)) = events.recv().await {
        for failures in 0.. {
            match client.post(&id, &event).await {
                Err(error) if error.is_busy() && since.elapsed() < MAX_BACKLOG_AGE => {
                    sleep(RETRY.delay(failures)).await
                }
                Err(error) if !error.is_conflict() => {
                    tracing::warn!(%error, "an Event is lost");
                    break;
                }
                _ => break,
            }
        }
    }
}

fn note(group: &[Record]) -> String {
    let Record { action, by, verified, reason, .. } = &group[0];
    let kid = group.iter().filter_map(|record| record.kid.as_deref()).collect::<Vec<_>>().join(" and ");
    let what = match action {
        Reason::KeysCreated => format!("created {kid}"),
        Reason::KeyStaged => format!("{kid} is accepted, and will sign next"),
        Reason::KeyRotated | Reason::RolledBack => format!("{kid} now signs"),
        Reason::KidStaged => format!("the kid {kid} is accepted, and will sign once it has propagated"),
        Reason::KeyRenamed => format!("the same key now signs under the kid {kid}"),
        Reason::KidDropped => format!("the kid {kid} is no longer published"),
        Reason::KeyExpired => format!("{kid} is no longer accepted"),
        Reason::KeyPruned => format!("{kid} is destroyed"),
        Reason::KeyRevoked => format!("{kid} is revoked and destroyed"),
        Reason::KeyRestored => format!("{kid} is accepted again"),
        Reason::KeyImported => format!("imported {kid}"),
        Reason::KeyringRecovered if reason.as_deref() == Some(RESTORED) => {
            format!("restored the key ring; {kid} signs")
        }
        Reason::KeyringRecovered => format!("rebuilt the key ring from its Secret; {kid} still signs"),
        Reason::KeysLost => format!("keys were lost, so their tokens are now refused; {kid} signs"),
        Reason::RotationRequested => format!("a successor to {kid} is asked for"),
        Reason::RevocationScheduled => format!("{kid} will be revoked"),
        Reason::Suspended => format!("rotation is suspended; {kid} signs"),
        Reason::Resumed => format!("rotation has resumed; {kid} signs"),
        _ => kid,
    };
    let doubt = if *verified { "" } else { " (unverified)" };
    let by = by.as_ref().map(|by| format!(", by {by:?}{doubt}")).unwrap_or_default();
    let reason = reason.as_ref().map(|reason| format!(": {reason:?}")).unwrap_or_default();
    format!("{what}{by}{reason}")
}
