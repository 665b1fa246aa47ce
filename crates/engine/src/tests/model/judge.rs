//! Judges the promises from what consumers could see. It takes no time and no state from the ring.
//!
//! Each output has mounted consumers that lag by anything up to `propagationDelay`, and they sign and verify all the time.
//! Every write of an operator is judged as it lands. What a person did to an object is not keywheel's fault, but keywheel
//! must not be silent about it, so each reconcile that has seen the whole truth is judged too.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use keywheel_api::names::{annotation, condition, entry};
use serde_json::Value;

use super::{
    cluster::{Cluster, PodKind, Slot, Stored},
    operator::Memo,
};
use crate::{
    resource::Object,
    tests::{START, key_of, text_of},
};

type Kid = Arc<str>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Breach {
    TokenRefused,
    KeyOverdue,
    DeadKeyCached,
    TwoSigners,
    NotStored,
    RevokedKeyReturned,
    Silent,
    Stuck,
}

/// Something that shows how far a search has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Milestone {
    Rotated,
    Renamed,
    Expired,
    Revoked,
    Rebuilt,
    Held,
    Conflict,
    Restarted,
    PodNamed,
    WriteConflicted,
}

/// What one version of a Secret shows. For the ring's Secret, it has only the accepted kids.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct View {
    pub signer: Option<Kid>,
    pub kids: Vec<Kid>,
    ttl: i64,
    revision: u64,
    by_operator: bool,
}

impl View {
    pub fn of(object: &Object, by_operator: bool) -> Self {
        let text = |name| object.entry(name).as_ref().map(text_of);
        let json = |name| text(name).map(|text| serde_json::from_str::<Value>(&text).unwrap()).unwrap_or_default();
        let (jwks, ring) = (json(entry::JWKS), json(entry::KEYRING));
        let lists =
            [&jwks["keys"], &ring["newNames"], &ring["retired"]].into_iter().filter_map(Value::as_array).flatten();
        let keys = lists.chain([&ring["current"], &ring["next"]]);
        Self {
            signer: text(entry::CURRENT_KID).map(Into::into),
            kids: keys.filter_map(|key| key["kid"].as_str()).map(Into::into).collect(),
            ttl: text(entry::TTL).map_or(0, |ttl| ttl.parse().unwrap()),
            revision: object.metadata.annotation(annotation::REVISION).map_or(0, |it| it.parse().unwrap()),
            by_operator,
        }
    }

    fn has(&self, kid: &Kid) -> bool {
        self.kids.contains(kid)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Judge {
    pub breach: Option<Breach>,
    /// The versions that have been replaced and that lagging consumers still have, each with the last second of that.
    lagging: BTreeSet<(i64, View)>,
    /// When the last token of each key stops being valid, leaving aside the consumers that sign with it now.
    tokens: BTreeMap<Kid, i64>,
    /// Until when consumers may still lag by the `propagationDelay` from before an edit.
    lowered_until: Option<i64>,
    stored: BTreeSet<Kid>,
    have_signed: BTreeSet<Kid>,
    /// When a reconcile first found that nothing signs with each of those any more.
    stopped: BTreeMap<Kid, i64>,
    revoked: BTreeSet<Kid>,
    /// The keys that an operator has taken out of an output.
    removed: BTreeSet<Kid>,
    /// A person has destroyed keys or history, so new keys may have to sign before every consumer has them.
    has_lost_keys: bool,
}

impl Judge {
    pub fn fail_unless(&mut self, holds: bool, breach: Breach) {
        self.breach = self.breach.or((!holds).then_some(breach));
    }

    fn lag(&self, cluster: &Cluster) -> i64 {
        self.lowered_until.map_or(0, |until| until - cluster.time).max(cluster.spec.delay())
    }

    /// What consumers have now, leaving out whatever a person wrote.
    fn views<'a>(&'a self, cluster: &'a Cluster) -> impl Iterator<Item = &'a View> {
        let present = cluster.outputs().chain(cluster.deployment.as_ref().map(|deployment| &deployment.pod_read));
        let all = present.map(|stored| &stored.view).chain(self.lagging.iter().map(|(_, view)| view));
        all.filter(|view| view.by_operator && !view.kids.is_empty())
    }

    pub fn revoke(&mut self, kid: Kid) {
        self.revoked.insert(kid);
    }

    /// Whether the key is revoked, under any of its kids.
    pub fn is_revoked(&self, kid: &Kid) -> bool {
        self.revoked.iter().any(|revoked| key_of(revoked) == key_of(kid))
    }

    /// The kids of the tokens that are still valid, leaving aside the consumers that sign now.
    pub fn valid_tokens(&self) -> impl Iterator<Item = Kid> {
        self.tokens.keys().cloned()
    }

    pub fn lower_settings(&mut self, cluster: &Cluster) {
        self.lowered_until = Some(cluster.time + cluster.spec.delay());
    }

    pub fn pass_time(&mut self, cluster: &mut Cluster, seconds: i64) {
        cluster.time += seconds;
        self.lagging.retain(|(until, _)| *until >= cluster.time);
        self.tokens.retain(|_, until| *until > cluster.time);
        self.lowered_until.take_if(|until| *until < cluster.time);
    }

    /// Notes that `view` has been replaced at `time`, and that consumers go on with it for `lag` seconds.
    pub fn stop_using(&mut self, view: &View, time: i64, lag: i64) {
        if let Some(signer) = view.signer.clone().filter(|_| view.by_operator) {
            let until = self.tokens.entry(signer).or_default();
            *until = (time + lag + view.ttl).max(*until);
            self.lagging.extend((lag > 0).then(|| (time + lag, view.clone())));
        }
    }

    pub fn ring_stored(&mut self, ring: &Stored) {
        self.stored.extend(ring.view.kids.iter().cloned());
    }

    /// `cluster` is as it was just before the write.
    pub fn output_written(&mut self, cluster: &Cluster, old: Option<&Stored>, new: &Stored, memo: &Memo) {
        let (old, new) = (old.map(|stored| stored.view.clone()).unwrap_or_default(), &new.view);
        let added = || new.kids.iter().filter(|kid| !old.has(kid));
        self.fail_unless(added().all(|kid| self.stored.contains(kid)), Breach::NotStored);
        let has_returned = |kid: &Kid| self.is_revoked(kid) && self.removed.contains(kid) && old.by_operator;
        self.fail_unless(!added().any(has_returned), Breach::RevokedKeyReturned);
        let has_one_signer =
            new.signer.as_ref() == new.kids.first() || old.signer.as_ref().is_none_or(|it| self.is_revoked(it));
        let goes_back = old.by_operator && new.revision < old.revision && !self.has_lost_keys;
        self.fail_unless(has_one_signer && !goes_back, Breach::TwoSigners);

        for kid in old.kids.iter().filter(|kid| !new.has(kid)) {
            let has_tokens =
                self.tokens.contains_key(kid) || self.views(cluster).any(|view| view.signer.as_ref() == Some(kid));
            self.fail_unless(!has_tokens || self.is_revoked(kid), Breach::TokenRefused);
            self.removed.insert(kid.clone());
            memo.reach(if self.is_revoked(kid) { Milestone::Revoked } else { Milestone::Expired });
        }
        if let Some(signer) = new.signer.clone().filter(|signer| !self.have_signed.contains(signer)) {
            // A revoked signer is replaced at once, so a consumer that is from before the revocation may lack its successor.
            let is_ready = |view: &View| view.has(&signer) || view.kids.iter().any(|kid| self.is_revoked(kid));
            self.fail_unless(self.has_lost_keys || self.views(cluster).all(is_ready), Breach::TokenRefused);
            self.have_signed.insert(signer);
            if self.have_signed.len() > 1 {
                memo.reach(Milestone::Rotated);
            }
        }
        self.stop_using(&old, cluster.time, self.lag(cluster));
    }

    /// A person has deleted or restored objects. What no object knows any more, no operator can be asked to keep.
    pub fn tampered(&mut self, before: &Cluster, after: &Cluster) {
        if let Some(secret) = before.secret.as_ref().filter(|_| before.secret != after.secret) {
            self.stop_using(&secret.view, after.time, self.lag(after));
        }
        let is_latest = |stored: &Slot| stored.as_ref().is_some_and(|stored| stored.view.by_operator);
        if !is_latest(&after.keyring) && !is_latest(&after.secret) {
            self.has_lost_keys = true;
            self.lagging.clear();
            let in_copy = |kid: &Kid| after.copy.as_ref().map(|copy| copy.view.has(kid));
            self.tokens.retain(|kid, _| in_copy(kid) == Some(true));
            let in_status = |kid: &Kid| {
                after.status.history.iter().any(|it| it.action == "KeyRevoked" && it.kid.as_deref() == Some(kid))
            };
            self.revoked.retain(|kid| after.spec.revoke.contains(kid) || in_status(kid) || in_copy(kid) == Some(false));
        }
        self.stopped.clear();
    }

    /// An operator has reported on the cluster as it is now. `succeeded` says that none of its requests failed.
    pub fn reconciled(&mut self, cluster: &Cluster, succeeded: bool, memo: &Memo) {
        let (status, now) = (&cluster.status, cluster.time);
        let has_reason = |reason: &str| status.conditions.iter().any(|it| it.reason == reason);
        let milestones = [
            (status.history.iter().any(|it| it.action == "KeyringRecovered"), Milestone::Rebuilt),
            (status.holders.iter().any(|it| it.signing_kid.is_some()), Milestone::Held),
            (status.history.iter().any(|it| it.action == "KeyRenamed"), Milestone::Renamed),
            (has_reason("KeyringConflict"), Milestone::Conflict),
            (has_reason("StaleConsumer"), Milestone::PodNamed),
        ];
        milestones.into_iter().filter(|(is_reached, _)| *is_reached).for_each(|(_, milestone)| memo.reach(milestone));

        // A revocation that is in the spec reaches every output, whatever else is wrong.
        let is_listed = |kid: &Kid| cluster.spec.revoke.iter().any(|listed| key_of(listed) == key_of(kid));
        let has_listed_key = cluster.outputs().any(|output| output.view.kids.iter().any(is_listed));
        self.fail_unless(!succeeded || !has_listed_key, Breach::KeyOverdue);
        if !status.is_true(condition::READY) || status.is_true(condition::DEGRADED) {
            return self.stopped.clear();
        }
        // The policy says that all is well, so it must be.
        let Some(secret) = cluster.secret.as_ref().map(|stored| &stored.view) else {
            return self.fail_unless(false, Breach::Silent);
        };
        let has_signer = |view: &View| view.signer == secret.signer || cluster.spec.publishing.is_some();
        let agree = cluster.outputs().all(|output| output.view.kids == secret.kids && has_signer(&output.view));
        self.fail_unless(agree, Breach::Silent);
        self.fail_unless(!secret.kids.iter().any(|kid| self.is_revoked(kid)), Breach::RevokedKeyReturned);
        let mut signers = vec![&secret.signer];
        if let Some(deployment) = &cluster.deployment {
            let (pod, is_restarting) = (&deployment.pod_read.view, !deployment.is_rolled_out());
            let lacks_signer = secret.signer.as_ref().is_some_and(|signer| !pod.has(signer));
            let has_dead_key = pod.kids.iter().any(|kid| !secret.has(kid));
            // keywheel restarts a labelled workload. It lists any other, and names it once another tool has had its chance.
            let last_change = status.history.last().map_or(0, |entry| entry.at.0.as_second() - START);
            let is_in_grace = !status.holders.is_empty() && !lacks_signer && now <= last_change + self.lag(cluster);
            let is_handled = if deployment.kind == PodKind::Labelled { is_restarting } else { is_in_grace };
            self.fail_unless(!(lacks_signer || has_dead_key) || is_handled, Breach::Silent);
            // Nobody can tell whether a pod that started in the second of a change has the keys from before it.
            let is_in_doubt = status.history.iter().any(|it| it.at.0.as_second() - START == deployment.pod_started);
            if is_restarting || is_in_doubt {
                return self.stopped.clear();
            }
            signers.push(&pod.signer);
        }
        let signs = |kid: &Kid| signers.iter().any(|signer| signer.as_ref() == Some(kid));
        self.stopped.retain(|kid, _| secret.has(kid) && !signs(kid));
        for kid in secret.kids.iter().filter(|kid| self.have_signed.contains(*kid) && !signs(kid)) {
            self.stopped.entry(kid.clone()).or_insert(now);
        }
        // The lag, the ttl, and the second by which each clock is rounded up, under the longest settings that there were.
        let retention = 2 * cluster.backup[1].as_ref().map_or(secret.ttl, |it| it.view.ttl);
        self.fail_unless(self.stopped.values().all(|stopped| now < stopped + retention), Breach::KeyOverdue);
    }
}
