//! Finds the labelled workloads that no watch shows.
//!
//! A watch can select workloads by their own labels, but not by those of their pod templates. And an Argo Rollout may have
//! its label and its template on another object, in a cluster that may not have Rollouts at all. So these workloads are
//! found through their pods, whenever those are listed, and are then read by name. The ring's record of each one is what
//! has it read again by every later reconcile.

use std::collections::{BTreeMap, BTreeSet};

use keywheel_api::{
    Holder,
    names::label,
    reason::{Finding, Reason},
};
use keywheel_ring::{Ring, UnixTime, WorkloadRecord};

use super::{Consumer, MAX_WORKLOADS, Workloads};
use crate::{
    Action, Observed, WorkloadError,
    pods::PodLook,
    resource::{Id, Kind, Workload},
    slots::only_signs,
};

/// A condition has the reason of its first finding only, so the finding about an unread workload is known by these words.
pub(super) const UNREAD: &str = "so keywheel cannot tell whether to restart";
/// Each finding is also an Event, so only this many unread workloads get one.
const MAX_FINDINGS: usize = 4;

#[derive(Clone, Default)]
pub struct Search {
    /// The workloads that this reconcile has asked for.
    asked: BTreeMap<Id, Lead>,
    unread: BTreeMap<Id, WorkloadError>,
    /// Those that were read, and say that their pods only sign.
    signers: BTreeSet<Id>,
    /// The pods have been listed, or cannot be seen at all.
    has_looked: bool,
}

/// What is known of a workload before it is read.
#[derive(Clone, Copy, Default)]
struct Lead {
    /// It has had the label, as the ring or one of its pods shows.
    was_labelled: bool,
    /// When the oldest of its pods that are not terminating was created.
    oldest_pod: Option<UnixTime>,
}

impl Search {
    pub(crate) fn signers(&self) -> impl Iterator<Item = &Id> {
        self.signers.iter()
    }

    /// The workloads that could not be read, and that rotation waits for. The operator may lack the right for good, and then
    /// only a workload that is known to want restarts makes it wait.
    pub(super) fn awaited(&self) -> impl Iterator<Item = &Id> {
        let was_labelled = |id| self.asked.get(id).is_some_and(|lead| lead.was_labelled);
        self.unread.iter().filter(move |(id, error)| !error.is_forbidden || was_labelled(*id)).map(|(id, _)| id)
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.awaited().next().is_some()
    }

    /// Whether every labelled workload that has pods has been found, as far as the operator's rights allow.
    pub(super) fn is_complete(&self) -> bool {
        self.has_looked && !self.is_awaited()
    }

    /// The records of the unread workloads stay as they are, so that a change is noticed once they can be read again.
    pub(super) fn unread_records(&self, old: &Workloads) -> impl Iterator<Item = (String, WorkloadRecord)> {
        self.unread.keys().filter_map(|id| Some((id.key(), old.get(&id.key())?.clone())))
    }

    pub(super) fn findings(&self) -> impl Iterator<Item = Finding> {
        self.unread.iter().take(MAX_FINDINGS).map(|(id, WorkloadError { message, is_forbidden })| {
            let fix = if *is_forbidden { ". Give the operator the rights that its chart lists" } else { "" };
            Reason::RolloutBlocked.because(format!("{message}; {UNREAD} {id}{fix}"))
        })
    }
}

impl Observed {
    /// Asks for the workloads that the ring has a record of, and that the caller did not find.
    pub(crate) fn read_remembered_workloads(&mut self, ring: &Ring) -> Vec<Action> {
        let ids = ring.workloads().keys().filter_map(|key| Id::from_key(key, &Kind::WORKLOADS));
        // Whoever can edit the ring must not be able to have the operator read workloads just anywhere.
        let ids = ids.filter(|id| self.outputs.awaited().any(|output| output.id.namespace() == id.namespace()));
        let leads = ids.map(|id| (id, Lead { was_labelled: true, oldest_pod: None })).collect();
        self.ask(leads)
    }

    /// Asks for the owners of pods that may be labelled. The owners in `stale` are among those, because a template may
    /// have got the label after its pods were made, and a paused workload then keeps those pods. The workloads in
    /// `one_key` are asked for too, since they may say that their pods only sign.
    pub(crate) fn read_owners(&mut self, look: &PodLook, stale: &[Holder], one_key: &[Id]) -> Vec<Action> {
        self.search.has_looked = look.failure.is_none();
        let mut leads = BTreeMap::<Id, Lead>::new();
        for (id, pod) in look.pods.iter().filter_map(|pod| Some((pod.workload()?, pod))) {
            let lead = leads.entry(id).or_default();
            lead.was_labelled |= pod.is_labelled();
            let created = pod.termination().map_or(pod.created_at(), |_| UnixTime::MAX);
            lead.oldest_pod = Some(lead.oldest_pod.map_or(created, |oldest| oldest.min(created)));
        }
        let is_stale = |id: &Id| {
            stale
                .iter()
                .any(|it| it.kind == id.kind.names().1 && it.namespace == id.namespace() && it.name == id.name())
        };
        leads.retain(|id, lead| lead.was_labelled || id.kind == Kind::Rollout || is_stale(id) || one_key.contains(id));
        self.ask(leads)
    }

    fn ask(&mut self, mut leads: BTreeMap<Id, Lead>) -> Vec<Action> {
        leads.retain(|id, _| !self.search.asked.contains_key(id) && self.consumers.iter().all(|it| it.id != *id));
        let reads = leads.keys().cloned().map(Action::ReadWorkload).collect();
        self.search.asked.append(&mut leads);
        reads
    }

    /// Takes in a workload that was asked for. It is a consumer if it is labelled, and its template reads an output.
    pub(crate) fn add_workload(&mut self, id: Id, workload: Result<Option<Workload>, WorkloadError>) {
        let lead = self.search.asked.get(&id).copied().unwrap_or_default();
        let workload = match workload {
            Ok(Some(workload)) => workload,
            Err(error) if lead.was_labelled || id.kind == Kind::Rollout => {
                self.search.unread.insert(id, error);
                return;
            }
            // The owner of stale pods is named and waited for in any case.
            Ok(None) | Err(_) => return,
        };
        if only_signs(&workload) {
            self.search.signers.insert(id.clone());
        }
        let sources = workload.sources();
        let reads_output = self.outputs.awaited().any(|it| it.refusal.is_none() && sources.contains(&it.id));
        let Some(mut consumer) = Consumer::new(&self.policy.id, id, workload, true).filter(|_| reads_output) else {
            return;
        };
        consumer.since = lead.oldest_pod.or(consumer.since);
        self.consumers.push(consumer);
        self.consumers.sort_by_cached_key(|it| (!it.blocks_rotation, !it.may_sign(&self.outputs), it.id.clone()));
        if self.consumers.len() > MAX_WORKLOADS {
            self.too_many_workloads |= self.consumers.pop().is_some_and(|last| last.blocks_rotation);
        }
        let lenders: Vec<Id> = self.consumers.iter().filter_map(|it| it.workload.reference()).collect();
        for consumer in &mut self.consumers {
            consumer.is_template_only = consumer.may_lend_its_template() && lenders.contains(&consumer.id);
        }
    }

    /// Whether a restart is under way whose progress no watch will report.
    pub(crate) fn has_unwatched_restart(&self, ring: &Ring) -> bool {
        let is_watched = |it: &Consumer| !it.is_rollout() && it.workload.metadata.label(label::RESTART) == Some("true");
        self.consumers.iter().any(|it| !is_watched(it) && it.is_restarting(ring.workloads()))
    }
}
