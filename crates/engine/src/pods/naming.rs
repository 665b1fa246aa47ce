//! Tells the user about stale pods: every one in the status, and those that need a person in a finding too.

use keywheel_api::{
    Holder,
    names::annotation,
    reason::{Finding, Reason, clip},
};
use keywheel_ring::{Ring, UnixTime};

use super::{PodGroup, Survey};
use crate::{
    reporting::holders::MAX_PODS_OF_A_HOLDER,
    resource::{Id, Kind},
    restart::{ROLLOUT_TIMEOUT, restart_label_command},
};

/// A workload or a pod that is behind the ring.
pub struct StaleOwner {
    pub holder: Holder,
    /// What to tell the user, and from when. This is absent while keywheel is itself restarting the workload.
    pub finding: Option<(UnixTime, Finding)>,
}

impl Survey {
    /// `is_restarting` says whether a restart of a labelled workload is under way.
    pub fn stale_owners(&self, ring: &Ring, is_restarting: impl Fn(&Id) -> bool) -> Vec<StaleOwner> {
        let stale = self.groups.iter().filter_map(|((namespace, kind, name), group)| {
            let verdict = &group.verdict;
            let stale_since = verdict.stale_since?;
            let mut removed_kids: Vec<String> = verdict.removed.iter().cloned().collect();
            removed_kids.sort_by_key(|kid| std::cmp::Reverse(self.removed_at.get(kid)));
            let holder = Holder {
                kind: clip(kind, 63),
                namespace: namespace.clone(),
                name: clip(name, 253),
                pods: group.stale_pods.iter().take(MAX_PODS_OF_A_HOLDER).cloned().collect(),
                removed_kids,
                signing_kid: verdict.retired_signer.clone(),
                missing_kid: verdict.lacks_current.clone().or(verdict.lacks_next.first().cloned()),
                unknown_keys: verdict.unknown,
                wildcard: false,
            };
            let finding =
                Reason::StaleConsumer.because(format!("{holder} {}; {}", problem(&holder), fix(&holder, group)));
            let finding = (named_at(group, stale_since, ring), finding);
            Some(StaleOwner {
                holder,
                finding: Some(finding).filter(|_| !group.labelled.as_ref().is_some_and(&is_restarting)),
            })
        });
        stale.collect()
    }
}

/// Another tool may be about to restart the pods, so they get `propagationDelay` before they need a person. There is no
/// such wait if a token may be being refused, or is going to be.
fn named_at(group: &PodGroup, stale_since: UnixTime, ring: &Ring) -> UnixTime {
    let verdict = &group.verdict;
    let mut at = stale_since + ring.settings().propagation_delay;
    if !group.has_running_stale_pod {
        // Pods that are shutting down are the end of an ordinary rollout, unless they take very long.
        at = at
            .max(group.drained_at.unwrap_or(at).min(stale_since + ROLLOUT_TIMEOUT) + ring.settings().propagation_delay);
    } else if verdict.lacks_current.is_some() || verdict.unknown {
        at = stale_since;
    }
    let signer = verdict.retired_signer.as_ref().and_then(|kid| ring.find(kid));
    signer.and_then(|(_, key)| key.hold_limit(ring.settings())).map_or(at, |limit| at.min(limit))
}

fn problem(holder: &Holder) -> String {
    match (holder.removed_kids.first(), &holder.signing_kid, &holder.missing_kid) {
        (Some(kid), ..) => format!("still holds the removed key {kid}"),
        _ if holder.unknown_keys => "started with keys that may not be the key ring's".into(),
        (_, Some(kid), _) => format!("still signs with the Retired key {kid}, which stays accepted until it stops"),
        (.., kid) => format!("lacks the key {}", kid.as_deref().unwrap_or_default()),
    }
}

fn fix(holder: &Holder, group: &PodGroup) -> String {
    let Holder { kind, namespace, name, .. } = holder;
    let reloads = format!("If its pods reload their keys, annotate them {}=true", annotation::RELOADS);
    if !group.has_running_stale_pod {
        "its old pods are still terminating; wait for them, or see what keeps them".into()
    } else if let Some(item) = &group.verdict.missing_item {
        format!(
            "the kubelet updates none of its volume while the item {} is missing; make the volume optional",
            clip(item, 253)
        )
    } else if group.labelled.is_some() {
        format!("it has been restarted already; delete its old pods. {reloads}")
    } else if let Some(kind) = Kind::workload(kind) {
        let command = restart_label_command(&Id::new(kind, namespace, name));
        format!("restart it, or have keywheel do that from now on: {command}")
    } else {
        format!("keywheel cannot restart this kind, so replace its pods. {reloads}")
    }
}
