//! Restarting workloads when, and only when, an entry that they read has changed.
//!
//! The ring records what each workload runs with. A restart is decided in the same write as the keys that cause it, so a
//! crash cannot lose it; and nothing on the workload decides one, so a GitOps tool cannot cause a loop.

use std::collections::BTreeMap;

use jiff::Timestamp;
use kube::{api::ListParams, core::Selector};
use serde::Deserialize;
use serde_json::json;

use super::{
    cluster::{ApiError, Cluster},
    id::{Id, Kind},
    object::Meta,
    output::Output,
    workload::Workload,
};
use crate::{
    api::{
        names::annotation,
        reason::{Finding, Reason},
    },
    engine::State,
    jose::{SecretBytes, digest},
    render::Rendered,
    ring::{Restart, Ring, UnixTime, WorkloadRecord},
};

/// The ring must stay inside a Secret's size limit.
pub const MAX_WORKLOADS: usize = 200;
/// StatefulSets and DaemonSets have no progress deadline, so this is a Deployment's default.
const ROLLOUT_TIMEOUT: u32 = 600;

/// A labelled workload whose pods use an output.
pub struct Consumer {
    pub id: Id,
    pub workload: Workload,
    /// Whether rotation waits for it.
    pub holds: bool,
    /// The key of the policy's annotation on its pod template.
    annotation: String,
    /// Whether it has pods from before a restart whose annotation was removed. Known only from a live read.
    has_old_pods: Option<bool>,
    /// Why it could not be read or restarted in this pass.
    pub failure: Option<ApiError>,
}

/// One thing that a workload reads: an entry of an output, or all of them.
struct Read<'a> {
    output: &'a Output,
    entry: Option<&'a str>,
    /// The entries in which another writer has something else. They must not hold up a restart for the rest.
    taken: Vec<&'a str>,
}

impl Read<'_> {
    fn name(&self) -> String {
        format!("{}{}", if self.output.role.is_public() { "public/" } else { "" }, self.entry.unwrap_or("*"))
    }

    /// A digest of the entries, with `bytes` giving the value of each.
    fn digest(&self, rendered: &Rendered, bytes: impl Fn(&str, &SecretBytes) -> Option<SecretBytes>) -> String {
        let is_read = |name: &str| self.entry.is_none_or(|entry| entry == name) && !self.taken.contains(&name);
        let entries = self.output.entries(rendered).iter().filter(|(name, _)| is_read(name));
        let values: Vec<_> = entries.filter_map(|(name, wanted)| Some((name, bytes(name, wanted)?))).collect();
        digest(values.iter().flat_map(|(name, bytes)| [name.as_bytes(), bytes.expose()]))
    }

    fn wanted(&self, rendered: &Rendered) -> String {
        self.digest(rendered, |_, wanted| Some(wanted.clone()))
    }

    fn held(&self, rendered: &Rendered) -> String {
        self.digest(rendered, |name, _| self.output.object.as_ref()?.entry(name))
    }
}

impl Consumer {
    pub fn new(policy: &Id, id: Id, workload: Workload, holds: bool) -> Self {
        let annotation = annotation::restart(policy.namespace(), policy.name());
        Self { id, workload, holds, annotation, has_old_pods: None, failure: None }
    }

    fn key(&self) -> String {
        format!("{}/{}/{}", self.id.kind, self.id.namespace(), self.id.name())
    }

    fn mark(&self) -> Option<Timestamp> {
        self.workload.template_annotation(&self.annotation)?.parse().ok()
    }

    fn restart<'a>(&self, ring: &'a Ring) -> Option<&'a Restart> {
        ring.workloads.get(&self.key())?.restart.as_ref()
    }

    fn reads<'a>(&'a self, outputs: &'a [Output], state: &'a State) -> Vec<Read<'a>> {
        let read = |it: crate::resource::pod::Use<'a>| {
            let id = self.id.beside(it.store.into(), it.name);
            let output = outputs.iter().find(|output| output.id == id && output.refusal.is_none())?;
            let entries = output.entries(&state.rendered);
            it.entry.map_or(!entries.is_empty(), |entry| entries.contains_key(entry)).then(|| Read {
                output,
                entry: it.entry,
                taken: output.conflicts(state, true),
            })
        };
        self.workload.uses().into_iter().filter_map(read).collect()
    }

    fn is_supplied(&self, outputs: &[Output], state: &State) -> bool {
        let rendered = &state.rendered;
        // A removed entry is not in the digests, so a write that failed is asked about too.
        let is_there = |read: &Read| read.output.failure.is_none() && read.held(rendered) == read.wanted(rendered);
        self.reads(outputs, state).iter().all(is_there)
    }

    /// What its pods are taken to run with, for something that the ring has no record of them reading.
    fn presumed(&self, read: &Read, rendered: &Rendered) -> Option<String> {
        let object = read.output.object.as_ref();
        let absent = object.is_none_or(|object| read.entry.is_some_and(|entry| object.entry(entry).is_none()));
        // Pods that wait for a missing entry will start with whatever it is first given.
        (!absent || self.workload.is_serving()).then(|| read.held(rendered))
    }

    /// A workload that is older than the last change may run with anything, unless it was restarted since.
    fn first_restart(&self, ring: &Ring, now: Timestamp) -> Option<Restart> {
        let changed_at = ring.changed_at?;
        match self.mark() {
            _ if self.workload.metadata.creation_timestamp > Some(changed_at) => None,
            Some(mark) if UnixTime::from(mark) >= changed_at => Some(Restart { mark, begun: true }),
            _ => Some(Restart { mark: now, begun: false }),
        }
    }

    fn track(
        &self,
        old: Option<&WorkloadRecord>,
        state: &State,
        outputs: &[Output],
        now: Timestamp,
    ) -> Option<WorkloadRecord> {
        let State { ring, rendered } = state;
        let (mut reads, mut stale) = (BTreeMap::new(), false);
        for read in self.reads(outputs, state) {
            let (name, wanted) = (read.name(), read.wanted(rendered));
            let had = old.and_then(|old| old.reads.get(&name).cloned()).or_else(|| self.presumed(&read, rendered));
            stale |= had.is_some_and(|had| had != wanted);
            reads.insert(name, wanted);
        }
        if reads.is_empty() {
            return None;
        }
        let restart = match old {
            _ if stale => Some(Restart { mark: now, begun: false }),
            Some(old) => old.restart.clone(),
            None => self.first_restart(ring, now),
        };
        let restart = restart.and_then(|restart| {
            let marked = self.mark() == Some(restart.mark);
            let finished = match (marked, restart.begun) {
                (true, _) => self.workload.is_rolled_out(self.id.kind),
                (false, begun) => begun && self.has_old_pods == Some(false),
            };
            (!finished).then_some(Restart { begun: restart.begun || marked, ..restart })
        });
        Some(WorkloadRecord { reads, restart })
    }

    /// Whether its annotation was removed during a restart, which can roll it back to its old pods.
    pub fn is_interrupted(&self, ring: &Ring) -> bool {
        self.restart(ring).is_some_and(|restart| restart.begun && self.mark() != Some(restart.mark))
    }

    /// Asks the pods themselves, since after such a removal the workload's status says that all is well.
    pub async fn inspect_pods(&mut self, cluster: &Cluster, ring: &Ring) {
        #[derive(Deserialize)]
        struct Pods {
            items: Vec<Pod>,
        }
        #[derive(Deserialize)]
        struct Pod {
            metadata: Meta,
        }
        let Some(restart) = self.restart(ring).filter(|_| self.is_interrupted(ring)) else { return };
        let selector = Selector::try_from(self.workload.selector().clone()).unwrap_or_default();
        let query = ListParams::default().labels_from(&selector).fields("status.phase!=Failed,status.phase!=Succeeded");
        let is_old = |pod: &Pod| pod.metadata.creation_timestamp < Some(restart.mark.into());
        match cluster.list::<Pods>(&self.id.beside(Kind::Pod, "*"), &query).await {
            Ok(pods) => self.has_old_pods = Some(pods.items.iter().any(is_old)),
            Err(error) => self.failure = Some(error),
        }
    }

    /// The patch that restarts it, once the ring says so and its outputs are written.
    pub fn patch(&self, state: &State, outputs: &[Output]) -> Option<serde_json::Value> {
        let restart = self.restart(&state.ring).filter(|restart| !restart.begun && self.failure.is_none())?;
        self.is_supplied(outputs, state).then(|| {
            json!({
                "metadata": {"resourceVersion": self.workload.metadata.resource_version},
                "spec": {"template": {"metadata": {"annotations": {&self.annotation: restart.mark}}}},
            })
        })
    }

    /// Whether rotation is waiting for it, by `records`.
    pub fn is_awaited(&self, records: &BTreeMap<String, WorkloadRecord>) -> bool {
        self.holds && records.get(&self.key()).is_some_and(|running| running.restart.is_some())
    }

    /// When a rollout that is merely slow counts as stuck.
    pub fn stuck_at(&self, ring: &Ring) -> Option<UnixTime> {
        self.restart(ring).filter(|restart| restart.begun).map(|restart| UnixTime::from(restart.mark) + ROLLOUT_TIMEOUT)
    }

    pub fn finding(&self, ring: &Ring, now: Timestamp) -> Option<Finding> {
        if let Some(error) = &self.failure {
            return Some(Reason::RolloutBlocked.because(error.to_string()));
        }
        let stuck = self.stuck_at(ring)? <= now.into();
        let why = if self.is_interrupted(ring) && self.workload.is_rolled_out(self.id.kind) {
            let key = &self.annotation;
            format!(
                "its annotation {key} was removed first; restart it, and have your GitOps tool ignore that annotation"
            )
        } else {
            let slow = stuck.then_some("its rollout has taken over 10 minutes; see why its new pods are not ready");
            self.workload.obstacle().or(slow)?.to_owned()
        };
        Some(Reason::RolloutBlocked.because(format!("{} has yet to restart with the present keys: {why}", self.id)))
    }
}

/// What the ring should record of `consumers`, if its entries are those of `state`.
pub fn track(
    consumers: &[Consumer],
    old: &BTreeMap<String, WorkloadRecord>,
    state: &State,
    outputs: &[Output],
    now: Timestamp,
) -> BTreeMap<String, WorkloadRecord> {
    let track = |consumer: &Consumer| {
        let key = consumer.key();
        let running = consumer.track(old.get(&key), state, outputs, now)?;
        Some((key, running))
    };
    consumers.iter().filter_map(track).collect()
}
