//! Works out who still holds the keys of a revocation, from the holders that the operator lists in the status.

use anyhow::{Context, Result, bail};
use keywheel_api::{Holder, JwtSecretPolicy, JwtSecretPolicyStatus};
use keywheel_engine::may_hold_any_key;

use super::change::{Goal, list_kids};
use crate::cli::{cluster::Cluster, consumers, screen::inline};

/// Those who hold a revoked key, each in words.
#[derive(Default)]
pub struct Holders {
    pub outputs: Vec<String>,
    pub pods: Vec<String>,
    /// Those in namespaces that only `"*"` lets in. Anyone can make one, so they change no exit status.
    pub wildcard: Vec<String>,
}

impl Goal {
    /// Whether `status` shows that each revoked key has gone, or has the deadline that was asked for.
    pub fn is_stored(&self, status: &JwtSecretPolicyStatus) -> bool {
        let mut still_in_ring = status.keys.iter().filter(|key| key.kids().any(|kid| self.revoked.contains(kid)));
        let has_seen_all = self.revoke_all.is_none() || self.revoke_all == status.observed_revoke_all;
        has_seen_all
            && still_in_ring
                .all(|key| key.expires_at.as_ref().zip(self.deadline).is_some_and(|(at, by)| at.0 <= by.timestamp()))
    }

    /// Whether something that has these removed keys, and maybe `unknown` others, has one of those that are revoked.
    fn is_held<'a>(&self, mut removed: impl Iterator<Item = &'a String>, unknown: bool) -> bool {
        unknown || removed.any(|kid| self.revoke_all.is_some() || self.revoked.contains(kid))
    }
}

impl Holders {
    pub fn of(goal: &Goal, status: &JwtSecretPolicyStatus) -> Self {
        let mut holders = Self::default();
        for holder in &status.holders {
            if goal.is_held(holder.removed_kids.iter(), may_hold_any_key(holder, &status.holders)) {
                let list = match holder {
                    Holder { wildcard: true, .. } => &mut holders.wildcard,
                    _ if holder.is_output() => &mut holders.outputs,
                    _ => &mut holders.pods,
                };
                list.push(describe(holder));
            }
        }
        holders
    }

    /// Adds the pods that the caller can see, for when the operator may not look at them.
    pub async fn add_own_look(&mut self, cluster: &Cluster, policy: &JwtSecretPolicy, goal: &Goal) -> Result<()> {
        let unproved = "no output holds the keys, but neither the operator nor you may list pods, so there is no telling whether one does";
        let found = consumers::find(cluster, policy).await.context(unproved)?;
        if let Some(left_out) = found.left_out.iter().find(|left_out| left_out.is_awaited()) {
            bail!("{unproved}: {left_out}");
        }
        self.add(found.consumers.iter(), goal);
        Ok(())
    }

    /// Adds the pods that the caller can see in the namespaces that only `"*"` lets in. The operator does not look there.
    pub async fn add_wildcard_pods(&mut self, cluster: &Cluster, policy: &JwtSecretPolicy, goal: &Goal) {
        if policy.spec.share.as_ref().is_some_and(|share| share.public_keys.iter().any(|it| it == "*")) {
            let found = consumers::find(cluster, policy).await.unwrap_or_default();
            self.add(found.consumers.iter().filter(|consumer| consumer.is_wildcard), goal);
        }
    }

    fn add<'a>(&mut self, consumers: impl Iterator<Item = &'a consumers::ContainerUse>, goal: &Goal) {
        for consumer in consumers.filter(|it| goal.is_held(it.verdict.removed.iter(), it.verdict.unknown)) {
            let list = if consumer.is_wildcard { &mut self.wildcard } else { &mut self.pods };
            let pod = format!("Pod {}/{}", consumer.namespace, consumer.pod);
            if !list.contains(&pod) {
                list.push(pod);
            }
        }
    }
}

fn describe(holder: &Holder) -> String {
    let pods = match holder.pods.as_slice() {
        [] => String::new(),
        _ if holder.kind == "Pod" => String::new(),
        pods => format!(" (pods {})", list_kids(pods)),
    };
    inline(format!("{holder}{pods}"))
}
