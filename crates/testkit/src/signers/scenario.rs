//! What every program goes through under steady traffic: a rotation, an expiry, a second rotation and a revocation.
//!
//! The recipe's Deployment is real, and so are its rollouts. The operator sees each process as a pod and waits for it, so a
//! slow start makes the test longer and changes nothing else.

use std::time::Instant;

use crate::{Entries, ROTATE, eventually_within, next_second};
use serde_json::json;

use super::kubelet::Kubelet;
use super::recipe::Recipe;
use super::software::{Software, WAIT_LIMIT};
use super::traffic::{Key, Traffic, has_kid};

pub fn rotate_expire_and_revoke<S: Software>(software: S) {
    let began = Instant::now();
    let mut scenario = Scenario::start(software);
    let first = scenario.recipe.secret();

    scenario.rotate();
    scenario.await_refusal("the expiry", &first);
    scenario.rotate();

    let last = scenario.recipe.secret();
    scenario.traffic.revoked = Some(Key::current(&last));
    scenario.recipe.ns.edit(&scenario.recipe.name, json!({"revoke": [{"kid": last["current.kid"]}]}));
    scenario.await_refusal("the revocation", &last);

    let (starts, accepted) = (scenario.kubelet.starts, scenario.traffic.accepted);
    println!("{}: {starts} starts and {accepted} accepted tokens in {:.0?}", S::RECIPE, began.elapsed());
}

struct Scenario<S> {
    kubelet: Kubelet,
    traffic: Traffic,
    software: S,
    recipe: Recipe,
}

impl<S: Software> Scenario<S> {
    fn start(software: S) -> Self {
        let recipe = Recipe::apply(S::RECIPE);
        recipe.assert_works_as_shipped();
        // Start times are whole seconds, and a pod from the same second as the keys would be restarted for nothing.
        next_second();
        recipe.deploy();
        let mut scenario = Self { kubelet: Kubelet::default(), traffic: Traffic::default(), software, recipe };
        scenario.await_rollout("the first pod", |_| true);
        scenario
    }

    /// Keeps traffic flowing until the Secret is as wanted and a pod that has it is the only one left. Returns that Secret.
    #[track_caller]
    fn await_rollout(&mut self, what: &str, is_wanted: impl Fn(&Entries) -> bool) -> Entries {
        eventually_within(WAIT_LIMIT, what, || {
            let as_of = Instant::now();
            let secret = self.kubelet.sync(&self.recipe, &self.software);
            self.traffic.round(&self.recipe, &self.software, &self.kubelet.serving(), &secret, as_of);
            (is_wanted(&secret) && self.kubelet.has_rolled_out(&secret)).then_some(secret)
        })
    }

    #[track_caller]
    fn rotate(&mut self) {
        let before = self.recipe.secret();
        let old = Key::current(&before);
        self.recipe.ns.annotate(&self.recipe.name, ROTATE, &before["current.kid"]);
        let after = self.await_rollout("a rotation", |secret| Key::current(secret) != old);
        assert!(self.traffic.has_crossed(&old, &Key::current(&after)), "no tokens crossed between old and new pods");
    }

    /// Waits until the key that was Current in `earlier` has been removed, and checks that its tokens are then refused.
    #[track_caller]
    fn await_refusal(&mut self, what: &str, earlier: &Entries) {
        self.await_rollout(what, |secret| !has_kid(secret, &earlier["current.kid"]));
        self.traffic.assert_refused(&self.software, &self.kubelet.serving(), &Key::current(earlier));
    }
}
