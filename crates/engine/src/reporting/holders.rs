//! Lists who is behind the ring, which is what proves a revocation: a key is gone once no holder has it.

use std::{cmp::Reverse, collections::BTreeSet};

use keywheel_api::{
    Holder,
    names::label,
    reason::{Finding, Reason, clip},
    validate::MAX_KID_LENGTH,
};
use keywheel_ring::UnixTime;

use crate::resource::Id;
use crate::{
    Observed, Output, Role, State, Step,
    identity::Conflict,
    pods::{PodLook, Survey},
    windows::DeferredRestarts,
};

/// The status has at most this many holders, and this many removed kids and pods for each.
pub const MAX_HOLDERS: usize = 50;
pub const MAX_KIDS_OF_A_HOLDER: usize = 10;
pub const MAX_PODS_OF_A_HOLDER: usize = 5;
/// A condition has the reason of its first finding only, so the command line knows this finding by its words.
pub const PODS_UNAVAILABLE: &str = "no key is promoted or expires until the pods can be listed";
/// Each finding is also an Event, so only this many owners of stale pods get one.
const MAX_FINDINGS: usize = 8;

impl Observed {
    /// Adds the holders to `step`, with findings for those that need a person.
    pub(crate) fn report_holders(
        &self,
        step: &mut Step,
        conflicts: &[Conflict],
        pods: Option<(&PodLook, &Survey)>,
        deferred: &DeferredRestarts,
        now: UnixTime,
    ) {
        let Some(state) = &step.state else { return };
        let ring = &state.ring;
        for output in self.outputs.iter() {
            let conflict = conflicts.iter().find(|conflict| conflict.output == output.id);
            if let Some(holder) = output_holder(output, state, conflict) {
                step.findings.extend(unlabelled(&self.policy.id, output, &holder));
                step.holders.push(holder);
            }
        }

        step.pods_unseen = pods.map_or(self.policy.status.pods_unseen, |(look, _)| look.unseen);
        if let Some(why) = pods.and_then(|(look, _)| look.failure.as_ref()) {
            step.findings.push(Reason::PodsUnavailable.because(format!("{why}; {PODS_UNAVAILABLE}")));
            step.holders
                .extend(self.policy.status.holders.iter().filter(|it| !it.is_output() && !it.is_replica()).cloned());
        } else if let Some((_, survey)) = pods {
            let is_restarting =
                |id: &Id| self.consumers.iter().any(|it| it.id == *id && it.is_restarting(ring.workloads()));
            let owners = survey.stale_owners(ring, |id| is_restarting(id) || deferred.contains_key(id));
            let (named, later): (Vec<_>, Vec<_>) =
                owners.iter().filter_map(|it| it.finding.clone()).partition(|(at, _)| *at <= now);
            step.findings.extend(named.into_iter().take(MAX_FINDINGS).map(|(_, finding)| finding));
            step.upcoming.wake_by(later.into_iter().map(|(at, _)| at));
            step.holders.extend(owners.into_iter().map(|owner| owner.holder));
        }

        step.overdue_keys = count_overdue_keys(&step.holders);
        step.stale_consumers = step.holders.iter().filter(|holder| !holder.is_output() && !holder.wildcard).count();

        // The list is cut, so it starts with those that a revocation which was just made is waiting for.
        let recency = |kid: &String| ring.history().iter().rposition(|record| record.kid.as_ref() == Some(kid));
        for holder in &mut step.holders {
            holder.removed_kids.sort_by_cached_key(|kid| Reverse(recency(kid)));
            holder.removed_kids.truncate(MAX_KIDS_OF_A_HOLDER);
        }
        step.holders.sort_by_cached_key(|it| {
            (it.wildcard, !it.is_output(), !it.unknown_keys, Reverse(it.removed_kids.first().map(recency)))
        });
        step.holders.truncate(MAX_HOLDERS);
        // A long hold is the result of what the other findings name, so their reasons come first.
        step.findings.sort_by_key(|finding| finding.reason == Reason::KeyHeld);
    }
}

/// Whether `holder`, which is one of `listed`, may stand for removed keys that it does not name. A list that has been cut
/// may have left out the very thing that matters, so it proves nothing.
pub fn may_hold_any_key(holder: &Holder, listed: &[Holder]) -> bool {
    let is_cut = listed.len() >= MAX_HOLDERS
        && listed.last().is_some_and(|last| !last.wildcard && !last.removed_kids.is_empty());
    holder.unknown_keys || is_cut || holder.removed_kids.len() >= MAX_KIDS_OF_A_HOLDER
}

/// Anyone can put any kid in a placeholder that only "*" lets in. Those are left out, so that they cannot page the
/// policy's owner.
fn count_overdue_keys(holders: &[Holder]) -> usize {
    let outputs = holders.iter().filter(|holder| holder.is_output() && !holder.wildcard);
    outputs.flat_map(|holder| &holder.removed_kids).collect::<BTreeSet<_>>().len()
}

fn output_holder(output: &Output, State { ring, rendered }: &State, conflict: Option<&Conflict>) -> Option<Holder> {
    if matches!(output.role, Role::Withdrawn | Role::Escrow | Role::Replica) || output.is_up_to_date(rendered) {
        return None;
    }
    let kids = output.kids();
    let is_removed = |kid: &&String| match conflict {
        Some(conflict) => conflict.dead.contains(*kid),
        // Anyone can write anything in an object that is not trusted, so only the policy's own kids count there.
        None => !ring.accepts_key_named(kid) && (output.role.is_trusted() || ring.knows(kid)),
    };
    let current = ring.current().filter(|key| output.role.gets(key));
    let holder = Holder {
        kind: output.id.kind.to_string(),
        namespace: output.id.namespace().into(),
        name: output.id.name().into(),
        pods: Vec::new(),
        removed_kids: kids.iter().filter(is_removed).map(|kid| clip(kid, MAX_KID_LENGTH)).collect(),
        signing_kid: output.signing_kid().filter(|kid| ring.retired().iter().any(|key| key.kid() == kid)),
        missing_kid: current
            .map(|key| key.kid().to_owned())
            .filter(|kid| !kids.is_empty() && !kids.contains(kid) && !output.role.is_emptied()),
        unknown_keys: output.refusal.is_some()
            || (output.failure.is_some() && kids.is_empty() && output.may_have_keys()),
        wildcard: output.role == Role::WildcardSubscriber,
    };
    let is_behind = !holder.removed_kids.is_empty() || holder.signing_kid.is_some() || holder.missing_kid.is_some();
    (is_behind || holder.unknown_keys).then_some(holder)
}

/// Names a copy that keywheel may no longer write, once it has fallen behind in a way that matters to a token.
fn unlabelled(policy: &Id, output: &Output, holder: &Holder) -> Option<Finding> {
    let problem = match (holder.removed_kids.first(), &holder.missing_kid, &holder.signing_kid) {
        _ if output.role != Role::Unlabelled => return None,
        (Some(kid), ..) => format!("still holds the removed key {kid}"),
        (_, Some(kid), _) => format!("lacks the signing key {kid}"),
        (.., Some(kid)) => format!("still signs with the Retired key {kid}"),
        _ => format!("cannot be checked ({})", output.failure.as_ref()?),
    };
    let Holder { kind, namespace, name, .. } = holder;
    let labels = [(label::POLICY, policy.name()), (label::FROM, policy.namespace())];
    let command = crate::label_command(kind, namespace, name, &labels);
    let message = format!("{holder} has lost its labels and {problem}; delete it, or have its owner run: {command}");
    Some(Reason::OutputUnlabelled.because(message))
}
