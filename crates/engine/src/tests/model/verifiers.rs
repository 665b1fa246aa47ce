//! Two verifiers that fetch the published keys by URL. Each is sent tokens whenever time is about to pass.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    TICK,
    cluster::Cluster,
    judge::{Breach, Judge},
};
use crate::tests::key_of;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Verifiers {
    /// This one fetches only when it meets a kid that it lacks.
    lazy: Vec<Arc<str>>,
    /// This one never does that. Its cache lasts for `propagationDelay`, which is a second less than a tick.
    expiring: Vec<Arc<str>>,
    /// When each key that one of them has was first missing from the published set.
    dead_since: BTreeMap<Arc<str>, i64>,
}

fn published(cluster: &Cluster) -> Vec<Arc<str>> {
    cluster.copy.as_ref().unwrap().view.kids.clone()
}

impl Verifiers {
    pub fn new(cluster: &Cluster) -> Self {
        Self { lazy: published(cluster), expiring: published(cluster), dead_since: BTreeMap::new() }
    }

    /// A token with a made-up kid has the lazy one fetch, at any moment.
    pub fn fetch(&mut self, cluster: &Cluster) {
        self.lazy = published(cluster);
    }

    /// The expiring one fetches as early as it can, which leaves it as far behind as it can be.
    pub fn time_passed(&mut self, cluster: &Cluster) {
        self.expiring = published(cluster);
    }

    /// Sends both a new token and every one that is still valid, and then checks which keys they have.
    pub fn send_tokens(&mut self, cluster: &Cluster, judge: &mut Judge) {
        let (published, signer) = (published(cluster), cluster.secret.as_ref().unwrap().view.signer.clone());
        for kid in judge.valid_tokens().chain(signer).collect::<Vec<_>>() {
            if !self.lazy.contains(&kid) {
                self.lazy.clone_from(&published);
            }
            // A revoked signer is replaced at once, so a cache from before the revocation may lack its successor.
            let is_excused = self.expiring.iter().any(|kid| judge.is_revoked(kid));
            let is_accepted = self.lazy.contains(&kid) && (self.expiring.contains(&kid) || is_excused);
            judge.fail_unless(is_accepted || judge.is_revoked(&kid), Breach::TokenRefused);
        }

        let is_dead = |kid: &&Arc<str>| published.iter().all(|other| key_of(other) != key_of(kid));
        let dead = self.lazy.iter().chain(&self.expiring).filter(is_dead);
        self.dead_since = dead.map(|kid| (kid.clone(), *self.dead_since.get(kid).unwrap_or(&cluster.time))).collect();
        // A new kid waits one tick after a revocation and three after an expiry, and a rotation can start that wait again.
        let limit = |kid: &Arc<str>| if judge.is_revoked(kid) { 2 * TICK } else { 6 * TICK };
        let is_in_time = self.dead_since.iter().all(|(kid, since)| cluster.time < since + limit(kid));
        judge.fail_unless(is_in_time, Breach::DeadKeyCached);
    }
}
