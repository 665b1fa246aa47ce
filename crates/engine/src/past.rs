//! Keeps the ring's record of its outputs' past up to date: its gaps, its former entries, and its subscribers' copies.

use std::collections::BTreeSet;

use jiff::Timestamp;
use keywheel_ring::{Gap, GapKind, Ring, UnixTime};

use super::{Observed, Output, Role, State, identity::Conflict, pods::PodLook, was_filled};
use crate::{
    render::entry_slots,
    resource::{Id, Kind},
};

/// These keep the ring inside a Secret's size limit.
const MAX_GAPS: usize = 32;
pub(crate) const MAX_COPIES: usize = 512;
/// A kubelet reports a container's start well within this many seconds, so a look that much later has missed none.
const REPORTING_DELAY: u32 = 600;

impl Observed {
    /// The stored ring's gaps, with one opened for each output that is wrong and one closed for each that is right again.
    /// `started` is when this reconcile began.
    pub(crate) fn track_gaps(
        &self,
        state: &State,
        conflicts: &[Conflict],
        look: Option<&PodLook>,
        (started, now): (Timestamp, Timestamp),
    ) -> Vec<Gap> {
        let mut gaps = state.ring.gaps().to_vec();
        let is_open_in = |gap: &Gap, output: &Output| gap.until.is_none() && gap.output == Some(output.id.key());
        for output in self.outputs.awaited().filter(|output| output.object.as_ref().is_some_and(was_filled)) {
            if output.is_up_to_date(&state.rendered) {
                let written_at = output.written_at().unwrap_or(now.into());
                for gap in gaps.iter_mut().filter(|gap| is_open_in(gap, output)) {
                    gap.until = Some(written_at.max(gap.noticed.into()));
                }
                let has_gap =
                    gaps.iter().any(|gap| gap.output == Some(output.id.key()) && gap.until >= Some(written_at));
                gaps.extend(slow_write(output, &state.ring, look, started).filter(|_| !has_gap));
            } else {
                let gap = opening(output, &state.ring, conflicts.iter().any(|it| it.output == output.id), now);
                let is_known =
                    |open: &Gap| is_open_in(open, output) && (open.kind == gap.kind || open.kind == GapKind::Damaged);
                if !gaps.iter().any(is_known) {
                    gaps.push(gap);
                }
            }
        }
        // No pod can start from an output that is gone, and those of a namespace that was withdrawn do not matter.
        let is_output = |key: &String| self.outputs.awaited().any(|output| output.id.key() == *key);
        for gap in gaps.iter_mut().filter(|gap| gap.until.is_none() && !gap.output.as_ref().is_some_and(is_output)) {
            gap.until = Some(now.into());
        }
        while gaps.len() > MAX_GAPS
            && let Some((first, second)) = two_closed(&gaps)
        {
            let newer = gaps.remove(second);
            gaps[first].widen(&newer);
        }
        gaps
    }

    /// The copies to remember.
    pub(crate) fn track_copies(&self, ring: &Ring) -> BTreeSet<String> {
        let has_our_keys = |output: &Output| output.kids().iter().any(|kid| ring.knows(kid));
        let is_remembered = |output: &&Output| match output.role {
            Role::SharedSecret | Role::SharedPublic | Role::Replica => true,
            Role::Published => {
                ring.copies().contains(&output.id.key()) || output.is_stamped_by(ring) && has_our_keys(output)
            }
            Role::Unlabelled => output.failure.is_some() || has_our_keys(output) || output.is_stamped_by(ring),
            _ => false,
        };
        self.outputs.iter().filter(is_remembered).take(MAX_COPIES).map(|output| output.id.key()).collect()
    }

    /// The remembered copies that are not among the outputs, in namespaces that `spec.share` still names.
    pub(crate) fn missing_copies(&self, ring: &Ring) -> Vec<Id> {
        let is_named = |id: &Id| Role::of_placeholder(&self.policy, id).is_some_and(Role::blocks_rotation);
        let copies = ring.copies().iter().filter_map(|key| Id::from_key(key, &[Kind::Secret, Kind::ConfigMap]));
        copies.filter(|id| is_named(id) && self.outputs.iter().all(|output| output.id != *id)).collect()
    }
}

impl Output {
    /// Whether it is as the operator left it, at an earlier revision of `ring`.
    pub(crate) fn is_only_late(&self, ring: &Ring) -> bool {
        let was_edited = self.object.as_ref().is_some_and(|object| object.metadata.edited_at().is_some());
        self.revision().is_some_and(|revision| revision < ring.revision()) && !self.is_misplaced() && !was_edited
    }
}

/// The gap that begins when `output` is found to be wrong.
fn opening(output: &Output, ring: &Ring, is_in_conflict: bool, now: Timestamp) -> Gap {
    let (key, edited_at) =
        (Some(output.id.key()), output.object.as_ref().and_then(|object| object.metadata.edited_at()));
    if output.is_only_late(ring) && !is_in_conflict {
        let from = ring.changed_at().unwrap_or(ring.created_at());
        return Gap { kind: GapKind::Late, output: key, from: Some(from), until: None, noticed: from.timestamp() };
    }
    let from = edited_at.or(output.written_at()).filter(|_| !is_in_conflict);
    Gap { kind: GapKind::Damaged, output: key, from, until: None, noticed: now }
}

/// The gap left by this reconcile's own write, if that landed in a later second than its decision. It is worth a write of
/// the ring only if there are pods that could have started in between.
fn slow_write(output: &Output, ring: &Ring, look: Option<&PodLook>, started: Timestamp) -> Option<Gap> {
    let from = ring.changed_at().filter(|at| *at >= started.into())?;
    let until = output.written_at().filter(|at| *at > from)?;
    let (key, noticed) = (Some(output.id.key()), from.timestamp());
    let gap = Gap { kind: GapKind::Late, output: key, from: Some(from), until: Some(until), noticed };
    look?.pods.iter().any(|pod| pod.sources().contains(&output.id)).then_some(gap)
}

/// The two oldest closed gaps of one kind.
fn two_closed(gaps: &[Gap]) -> Option<(usize, usize)> {
    let closed = || gaps.iter().enumerate().filter(|(_, gap)| gap.until.is_some());
    closed().find_map(|(first, a)| {
        closed().find(|(second, b)| *second > first && a.kind == b.kind).map(|(second, _)| (first, second))
    })
}

/// Forgets the gaps in which no container that is still there can have started.
pub(crate) fn prune_gaps(ring: &mut Ring, look: &PodLook, now: UnixTime) {
    if look.unseen || look.failure.is_some() {
        return;
    }
    let oldest = look.pods.iter().map(|pod| pod.created_at()).min().unwrap_or(now);
    ring.retain_gaps(|gap| gap.until.is_none_or(|until| until + REPORTING_DELAY >= oldest));
}

/// Remembers what each entry showed that `new` has dropped, or in which it shows other keys.
pub(crate) fn track_former_entries(old: &State, new: &mut State, now: UnixTime) {
    let slots =
        |state: &State, name: &str| entry_slots(name, state.ring.templates(), state.ring.adopted()).unwrap_or_default();
    let mut former = Vec::new();
    for name in old.rendered.entries.keys() {
        let is_dropped = !new.rendered.entries.contains_key(name);
        let is_edited =
            old.ring.templates().get(name) != new.ring.templates().get(name) && slots(old, name) != slots(new, name);
        if is_dropped || is_edited {
            former.push((name.clone(), slots(old, name)));
        }
    }
    new.ring.note_former_entries(former, now);
}
