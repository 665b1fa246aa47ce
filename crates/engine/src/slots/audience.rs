//! Who reads a policy's outputs, and which entries of them.

use keywheel_api::{names::entry, reason::clip, validate::MAX_NAME_LENGTH};

use super::is_signs_only;
use crate::{
    Observed,
    pods::PodLook,
    resource::{
        Id, Pod, Workload,
        pod_spec::{Container, ContainerKind, PodSpec, Use, Via},
    },
};

/// Says of an output whether it has only the public keys. For any other object it gives `None`.
type IsPublic<'a> = &'a dyn Fn(&Id) -> Option<bool>;

#[derive(Clone, Debug, Default)]
pub struct Audience {
    pub readers: Vec<Reader>,
    /// Some pods could not be listed.
    pub is_partial: bool,
}

/// A pod, or a workload's pod template. Only its spec counts, so a pod that has yet to start is a reader too.
#[derive(Clone, Debug)]
pub struct Reader {
    /// The workload, or else the pod, as messages name it.
    pub(super) name: String,
    pub(super) workload: Option<Id>,
    pub(super) signs_only: bool,
    /// What each container reads, together with what the init containers may have left for it.
    pub(super) containers: Vec<Vec<Read>>,
}

#[derive(Clone, Debug)]
pub(super) enum Read {
    /// One entry of the Secret, or of a whole copy of it.
    Entry(String),
    /// All of its entries, through `envFrom`.
    AllVariables,
    /// All of its entries, through a volume that has no `items`.
    AllFiles,
    /// The key set of an output that has only the public keys.
    PublicKeys,
}

impl Audience {
    /// Lets the annotation of a workload count for its pods.
    pub fn note_workload(&mut self, id: &Id, workload: &Workload) {
        if only_signs(workload) {
            self.note_signer(id);
        }
    }

    fn note_signer(&mut self, id: &Id) {
        for reader in self.readers.iter_mut().filter(|reader| reader.workload.as_ref() == Some(id)) {
            reader.signs_only = true;
        }
    }
}

pub(crate) fn only_signs(workload: &Workload) -> bool {
    workload.annotations().any(is_signs_only)
}

impl Reader {
    pub fn of_pod(pod: &Pod, is_public: IsPublic) -> Self {
        let ((kind, name), namespace) = (pod.owner(), &pod.metadata.namespace);
        Self {
            name: format!("{} {namespace}/{}", clip(kind, 63), clip(name, MAX_NAME_LENGTH)),
            workload: pod.workload(),
            signs_only: is_signs_only(&pod.metadata.annotations),
            containers: containers(&pod.spec, namespace, is_public),
        }
    }

    pub fn of_workload(id: &Id, workload: &Workload, is_public: IsPublic) -> Self {
        Self {
            name: format!("{} {}", id.kind, id.path()),
            workload: Some(id.clone()),
            signs_only: only_signs(workload),
            containers: containers(workload.pod_spec(), id.namespace(), is_public),
        }
    }

    /// The workload that it is, or that it is a pod of.
    pub fn workload(&self) -> Option<&Id> {
        self.workload.as_ref()
    }

    pub(super) fn reads(&self) -> impl Iterator<Item = &Read> {
        self.containers.iter().flatten()
    }
}

fn containers(spec: &PodSpec, namespace: &str, is_public: IsPublic) -> Vec<Vec<Read>> {
    let read = |usage: Use| match (is_public(&Id::new(usage.store.into(), namespace, usage.name))?, usage.entry) {
        (true, entry) => entry.is_none_or(|name| name == entry::JWKS).then_some(Read::PublicKeys),
        (false, Some(name)) => Some(Read::Entry(name.to_owned())),
        (false, None) if usage.via == Via::Env => Some(Read::AllVariables),
        (false, None) => Some(Read::AllFiles),
    };
    let reads_of = |(container, _): (&Container, ContainerKind)| -> Vec<Read> {
        spec.uses_of(container).into_iter().filter_map(read).collect()
    };
    let (init, running): (Vec<_>, Vec<_>) = spec.containers().partition(|(_, kind)| *kind == ContainerKind::Init);
    let handed_on: Vec<Read> = init.into_iter().flat_map(reads_of).collect();
    let mut containers: Vec<Vec<Read>> = running.into_iter().map(reads_of).filter(|reads| !reads.is_empty()).collect();
    // A container that reads nothing itself may well have no use for keys, unless no other container has either.
    if containers.is_empty() {
        containers.push(Vec::new());
    }
    containers.iter_mut().for_each(|reads| reads.extend(handed_on.iter().cloned()));
    containers
}

impl Observed {
    /// The pods of `look`, and the workloads that are labelled for restart, which may have no pod at present.
    pub(crate) fn audience(&self, look: &PodLook) -> Audience {
        if let Some(audience) = &self.given_audience {
            return audience.clone();
        }
        let is_public = |id: &Id| Some(self.outputs.awaited().find(|output| output.id == *id)?.role.is_public());
        let pods = look.pods.iter().map(|pod| Reader::of_pod(pod, &is_public));
        let labelled = || self.consumers.iter().filter(|consumer| consumer.blocks_rotation);
        let templates = labelled().map(|consumer| Reader::of_workload(&consumer.id, &consumer.workload, &is_public));
        let mut audience = Audience { readers: pods.chain(templates).collect(), is_partial: look.unseen };
        labelled().for_each(|consumer| audience.note_workload(&consumer.id, &consumer.workload));
        self.search.signers().for_each(|id| audience.note_signer(id));
        audience
    }
}
