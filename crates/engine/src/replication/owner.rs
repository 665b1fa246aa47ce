//! The owner's side: what each replica's acknowledgement means for delivery, and for the status.

use keywheel_api::{
    Holder, ReplicaStatus,
    names::{annotation, entry},
    reason::{Finding, Reason},
    shell::revoke_command,
};
use keywheel_keys::digest;
use keywheel_ring::{Delivery, Key, Ring, Shortage, UnixTime, is_earlier_form_of};

use super::acknowledgement::Acknowledgement;
use crate::{Observed, Output, Role, State, Step, render::Entries, reporting::holders::MAX_HOLDERS};

/// A replica is reported once it has been behind for `propagationDelay`, but never sooner than this many seconds.
const MIN_REPORTED_LAG_SECONDS: u32 = 5;

/// A replica, as its placeholder shows it.
struct Region<'a> {
    placeholder: &'a Output,
    /// It is absent if the replica has never answered.
    answer: Option<Acknowledgement>,
    /// Whether `answer` acknowledges the snapshot of the stored ring, and not an earlier one.
    is_current: bool,
}

impl State {
    /// The entries of a replica's placeholder.
    pub(crate) fn replica_entries(&self) -> Entries {
        let mut entries = self.rendered.entries.clone();
        entries.insert(entry::SNAPSHOT.into(), self.ring.snapshot().to_json());
        entries
    }
}

impl Output {
    /// `entries`, with this placeholder's own snapshot if an earlier release wrote the same one in other bytes.
    pub(crate) fn keeping_equal_snapshot(&self, mut entries: Entries) -> Entries {
        if let Some((wanted, found)) = entries.get_mut(entry::SNAPSHOT).zip(self.entry(entry::SNAPSHOT))
            && is_earlier_form_of(&found, wanted)
        {
            *wanted = found;
        }
        entries
    }
}

impl Observed {
    pub(crate) fn has_replicas(&self) -> bool {
        self.outputs.others.iter().any(|output| output.role == Role::Replica)
    }

    fn regions(&self) -> impl Iterator<Item = Region<'_>> {
        self.outputs.others.iter().filter(|output| output.role == Role::Replica).map(|placeholder| {
            let text = placeholder.object.as_ref().and_then(|it| it.metadata.annotation(annotation::ACKNOWLEDGED));
            let answer = text.and_then(Acknowledgement::parse);
            let snapshot = placeholder.prepared.as_ref().and_then(|entries| entries.get(entry::SNAPSHOT));
            let is_current =
                answer.as_ref().zip(snapshot).is_some_and(|(it, own)| it.snapshot == digest([own.expose()]));
            Region { placeholder, answer, is_current }
        })
    }

    /// Adds what the replicas lack of `ring`, and what they sign with, to `delivery`.
    pub(crate) fn await_replicas(&self, ring: &Ring, delivery: &mut Delivery) {
        for Region { placeholder, answer, is_current } in self.regions() {
            let Some(answer) = answer else {
                delivery.mark_all_missing(ring);
                delivery.reached_signers = false;
                continue;
            };
            delivery.reached_signers &= is_current && (answer.delivered || answer.reached_signers);
            delivery.replica_flushes |= answer.flush;
            delivery.tainted_at_replicas.extend(answer.tainted.map(|version| format!("{} {version}", placeholder.id)));
            delivery.has_fixed_slots |= answer.fixed_slots;
            delivery.complete &= is_current && answer.delivered;
            let kids = ring.accepted_kids();
            delivery.missing_kids.extend(kids.filter(|kid| !answer.kids.contains(*kid)).map(str::to_owned));
            delivery.signing_kids.extend(answer.signers);
            delivery.pods_lack.extend(answer.lacks);
            delivery.shortages.extend(answer.room.map(|room| Shortage {
                room,
                message: format!(
                    "an app of the replica {} has too few slots for another key; `keywheel consumers` in that cluster \
                     names the entry and the fix",
                    placeholder.id.path()
                ),
            }));
        }
    }

    /// Gives `planned` a new revision if only its snapshot has changed. A placeholder that has the ring's revision and
    /// other contents would seem to have been edited.
    pub(crate) fn revise_for_replicas(&self, stored: &Ring, planned: &mut Ring) {
        let is_unrevised_change = self.has_replicas() && planned.revision() == stored.revision() && *planned != *stored;
        if is_unrevised_change && planned.snapshot() != stored.snapshot() {
            planned.revise();
        }
    }

    /// Lists the replicas in `step`, with a holder for each that is behind and a finding once that has lasted.
    pub(crate) fn report_replicas(&self, step: &mut Step, now: UnixTime) {
        let Some(State { ring, .. }) = step.state.as_deref() else { return };
        for region in self.regions() {
            let (namespace, name) = (region.placeholder.id.namespace(), region.placeholder.id.name());
            let holder = region.holder(ring);
            let lacks = region.lacks(&holder);
            let before = self.policy.status.replicas.iter().find(|it| it.namespace == namespace && it.name == name);
            let since = before.and_then(|it| it.behind_since.as_ref()).map_or(now, |since| since.0.into());
            let behind_since = (!lacks.is_empty()).then(|| since.into());
            let status = ReplicaStatus { namespace: namespace.into(), name: name.into(), behind_since, lacks };
            step.findings.extend(region.divergence(self, ring));
            let reported_at = since + ring.settings().propagation_delay.max(MIN_REPORTED_LAG_SECONDS);
            if status.behind_since.is_some() {
                step.holders.push(holder);
                if reported_at <= now {
                    step.findings.push(Reason::ReplicaBehind.because(format!(
                        "{status}. Rotation waits for it. See the replica's own status, or if its cluster is gone for good, \
                         delete {}",
                        region.placeholder
                    )));
                } else {
                    step.upcoming.wake_by([reported_at]);
                }
            }
            step.replicas.push(status);
        }
        step.findings.extend(self.unnamed_replica_findings(ring));
        if step.replicas.len() > MAX_HOLDERS {
            step.replicas.sort_by_key(|replica| replica.behind_since.is_none());
            step.replicas.truncate(MAX_HOLDERS);
        }
    }
}

impl Region<'_> {
    fn holder(&self, ring: &Ring) -> Holder {
        let answer = self.answer.clone().unwrap_or_default();
        // A replica that is cut off drops an expired key by itself, so only a revoked one is sure to be there still.
        let revoked = answer.kids.iter().filter(|kid| ring.revoked_at(kid).is_some());
        let is_removed = |kid: &&String| !ring.accepts_key_named(kid) && ring.knows(kid);
        let mut removed_kids: Vec<String> = revoked.chain(&answer.removed).filter(is_removed).cloned().collect();
        removed_kids.sort_unstable();
        removed_kids.dedup();
        let mut signers = ring.current().into_iter().chain(ring.next()).chain(ring.new_names()).map(Key::kid);
        let missing_kid = signers.find(|kid| !answer.kids.contains(*kid) || answer.lacks.contains(*kid));
        let signing_kid = ring.retired().iter().map(Key::kid).find(|kid| answer.signers.contains(*kid));
        Holder {
            kind: Holder::REPLICA.into(),
            namespace: self.placeholder.id.namespace().into(),
            name: self.placeholder.id.name().into(),
            removed_kids,
            signing_kid: signing_kid.map(str::to_owned),
            missing_kid: missing_kid.map(str::to_owned),
            // A replica that has not answered the latest snapshot may have keys from any snapshot since its last answer.
            unknown_keys: !self.is_current || answer.unknown,
            pods: if self.is_current { answer.pods } else { Vec::new() },
            wildcard: false,
        }
    }

    fn lacks(&self, holder: &Holder) -> Vec<String> {
        let Some(answer) = &self.answer else { return vec!["has yet to acknowledge any keys".into()] };
        let lacks = [
            holder.removed_kids.first().map(|kid| format!("still has the removed key {kid}")),
            holder.missing_kid.as_ref().map(|kid| format!("lacks the key {kid}")),
            holder.signing_kid.as_ref().map(|kid| format!("still signs with {kid}")),
            (!self.is_current).then(|| "has yet to acknowledge the last change".into()),
            (self.is_current && !answer.delivered).then(|| "has yet to deliver the keys in its own cluster".into()),
            (self.is_current && answer.unknown).then(|| "has a pod or an output whose keys are unknown".into()),
        ];
        lacks.into_iter().flatten().collect()
    }

    fn divergence(&self, Observed { policy, .. }: &Observed, ring: &Ring) -> Option<Finding> {
        let answer = self.answer.as_ref().filter(|_| self.is_current)?;
        let (region, name, namespace) = (self.placeholder.id.path(), policy.id.name(), policy.id.namespace());
        let is_unrevoked = |kid: &&String| ring.accepts(kid) && ring.revoked_at(kid).is_none();
        let message = match answer.revoked.iter().find(is_unrevoked) {
            Some(kid) => format!(
                "the replica {region} says that {kid} was revoked there, and refuses its tokens; check its history, then \
                 run: {}",
                revoke_command(namespace, name, kid)
            ),
            None if answer.extra > 0 => format!(
                "the replica {region} has signed with keys that this key ring lacks, so their tokens are refused here; \
                 the replica's own status says how to bring them over"
            ),
            None => return None,
        };
        Some(Reason::ReplicaDiverged.because(message))
    }
}
