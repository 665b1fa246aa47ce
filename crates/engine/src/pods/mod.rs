//! What the pods that use a policy's outputs really hold, whoever owns them.
//!
//! The [`Timeline`] says which keys there were at each time, and the [`Inspector`] works out from it what one container
//! holds. A [`Survey`] puts that together for every pod, by workload.

mod inspect;
mod naming;
mod timeline;

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use keywheel_api::names::annotation;
use keywheel_ring::{Gap, UnixTime, Upcoming};

pub use inspect::{InspectedOutput, Inspector, Verdict};
pub use timeline::Timeline;

use super::{Observed, State, action::PodsError};
use crate::reporting::status::key_status;
use crate::resource::{Id, Pod};

/// The result of listing the pods of each namespace that rotation waits for.
#[derive(Clone, Default)]
pub(crate) struct PodLook {
    pub pods: Vec<Arc<Pod>>,
    /// The operator may not list the pods of some namespace. The policy then works without knowing them.
    pub unseen: bool,
    /// Why some namespace's pods could not be listed, though the operator may list them.
    pub failure: Option<String>,
    pub failed_namespaces: Vec<String>,
}

impl PodLook {
    pub fn add(&mut self, pods: Result<Vec<Arc<Pod>>, PodsError>) {
        match pods {
            Ok(pods) => self.pods.extend(pods),
            Err(PodsError::Forbidden) => self.unseen = true,
            Err(PodsError::Failed { namespace, why }) => {
                self.failure = self.failure.take().into_iter().chain([why]).min();
                self.failed_namespaces.push(namespace);
            }
        }
    }
}

/// The pods that hold keys which will not change until they restart.
#[derive(Default)]
pub(crate) struct Survey {
    /// By the namespace, kind and name of their owner.
    pub groups: BTreeMap<(String, String, String), PodGroup>,
    /// When each removed key that they hold was removed.
    pub removed_at: BTreeMap<String, UnixTime>,
}

/// The pods of one owner.
#[derive(Default)]
pub(crate) struct PodGroup {
    pub verdict: Verdict,
    pub stale_pods: Vec<String>,
    /// Whether any stale pod is not already terminating, so that a restart would help.
    pub has_running_stale_pod: bool,
    /// When the last of the stale pods that are terminating should be gone.
    pub drained_at: Option<UnixTime>,
    /// The workload, if it is labelled for restart.
    pub labelled: Option<Id>,
}

impl Survey {
    pub fn verdicts(&self) -> impl Iterator<Item = &Verdict> {
        self.groups.values().map(|group| &group.verdict)
    }

    /// Whether a restart of this labelled workload would replace a stale pod.
    pub fn needs_restart(&self, workload: &Id) -> bool {
        self.groups.values().any(|group| group.has_running_stale_pod && group.labelled.as_ref() == Some(workload))
    }
}

impl Observed {
    pub(crate) fn survey(&self, look: &PodLook, State { ring, .. }: &State, gaps: &[Gap]) -> Survey {
        let mut survey = Survey::default();
        if look.pods.is_empty() {
            return survey;
        }
        let inspector = Inspector {
            timeline: Timeline::of(&key_status(ring, &Upcoming::default(), "")),
            templates: ring.templates(),
            adopted: ring.adopted(),
            former_entries: ring.former_entries(),
            gaps,
            propagation_delay: ring.settings().propagation_delay,
        };
        for pod in &look.pods {
            let consumer = self.consumers.iter().find(|consumer| consumer.owns(pod));
            // Of two restarts in one second, the first does not show that a pod has what the second was for.
            let latest = consumer.and_then(|consumer| consumer.last_restart(ring.workloads()));
            let is_overtaken =
                |own: &Timestamp| latest.is_some_and(|it| it > *own && it.as_second() == own.as_second());
            let restart = restart_of(pod, &self.policy.id).filter(|own| !is_overtaken(own));
            let verdict = self.inspect_pod(&inspector, pod, restart);
            if verdict == Verdict::default() {
                continue;
            }
            let (kind, name) = pod.owner();
            let group = survey.groups.entry((pod.metadata.namespace.clone(), kind.into(), name.into())).or_default();
            group.labelled = consumer.map(|consumer| consumer.id.clone());
            if verdict.is_stale() {
                group.stale_pods.push(pod.metadata.name.clone());
                group.has_running_stale_pod |= pod.termination().is_none();
                group.drained_at = group.drained_at.max(pod.termination().map(|(at, grace)| UnixTime(at.0 + grace)));
            }
            let removed_at = |kid: &String| Some((kid.clone(), inspector.timeline.key(kid)?.removed?));
            survey.removed_at.extend(verdict.removed.iter().filter_map(removed_at));
            group.verdict.merge(verdict);
        }
        survey
    }

    fn inspect_pod(&self, inspector: &Inspector, pod: &Pod, restart: Option<Timestamp>) -> Verdict {
        let mut verdict = Verdict::default();
        for output in self.outputs.awaited().filter(|output| output.id.namespace() == pod.metadata.namespace) {
            let lacks_entry = |name: &str| output.object.is_some() && output.entry(name).is_none();
            let output =
                InspectedOutput { id: &output.id, is_public: output.role.is_public(), lacks_entry: &lacks_entry };
            pod.spec
                .containers()
                .for_each(|container| verdict.merge(inspector.inspect(pod, container, &output, restart)));
        }
        verdict
    }
}

/// The restart by `policy` that `pod` was made for, if any.
pub fn restart_of(pod: &Pod, policy: &Id) -> Option<Timestamp> {
    pod.metadata.annotations.get(&annotation::restart(policy.namespace(), policy.name()))?.parse().ok()
}
