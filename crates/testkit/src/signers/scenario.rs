//! What every program goes through under steady traffic: a rotation, an expiry, a second rotation and a revocation.
//!
//! The recipe's Deployment is real, and so are its rollouts. The operator sees each process as a pod and waits for it, so a
//! slow start makes the test longer and changes nothing else.

use std::time::{Duration, Instant};

use serde_json::json;

use super::jwt;
use super::pods::{Instance, Pods};
use super::recipe::{Recipe, TTL_SECONDS};
use super::software::{Software, WAIT_LIMIT};
use crate::sharing::kids_in;
use crate::steps::parse;
use crate::traffic::{Token, Traffic, much_later, verdict};
use crate::{Entries, ROTATE, eventually_within, next_second};

pub fn rotate_expire_and_revoke<S: Software>(software: S) {
    let began = Instant::now();
    let mut scenario = Scenario::start(software);
    let first = scenario.recipe.secret();

    scenario.rotate();
    scenario.await_refusal("the expiry", &first);
    scenario.rotate();

    let last = scenario.recipe.secret();
    scenario.traffic.revoke(current_key(&last));
    scenario.recipe.ns.edit(&scenario.recipe.name, json!({"revoke": [{"kid": last["current.kid"]}]}));
    scenario.await_refusal("the revocation", &last);

    let (starts, accepted) = (scenario.pods.kubelet.starts, scenario.traffic.tally.accepted);
    println!("{}: {starts} starts and {accepted} accepted tokens in {:.0?}", S::RECIPE, began.elapsed());
}

/// A token or a session. It outlives the test, and is valid until the policy's `ttl` has passed and its kid is gone.
struct Issued {
    text: String,
    ttl_ends: Instant,
}

struct Scenario<S> {
    pods: Pods,
    /// A token's `signer` is its kid.
    traffic: Traffic<Issued>,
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
        let mut scenario = Self { pods: Pods::of(&recipe), traffic: Traffic::default(), software, recipe };
        scenario.await_rollout("the first pod", |_| true);
        scenario
    }

    /// Keeps traffic flowing until the Secret is as wanted and a pod that has it is the only one left. Returns that Secret.
    #[track_caller]
    fn await_rollout(&mut self, what: &str, is_wanted: impl Fn(&Entries) -> bool) -> Entries {
        eventually_within(WAIT_LIMIT, what, || {
            let as_of = Instant::now();
            let secret = self.pods.sync(&self.recipe, &self.software);
            self.exchange_tokens(&secret, as_of);
            (is_wanted(&secret) && self.pods.has_rolled_out(&secret)).then_some(secret)
        })
    }

    /// Has each instance issue a token, and shows each instance every valid token. `as_of` is a time before the pods were
    /// listed and `secret` was read.
    fn exchange_tokens(&mut self, secret: &Entries, as_of: Instant) {
        let instances = self.pods.serving();
        for issuer in &instances {
            let text = self.software.issue(issuer.address(), secret);
            let version = version_that_signed(&text, issuer, secret);
            let (signer, key) = (version["current.kid"].clone(), current_key(version).into());
            let body = Issued { text, ttl_ends: as_of + Duration::from_secs(TTL_SECONDS) };
            self.traffic.issue(Token { signer, key, expires: much_later(), body });
        }
        let has_revocation = self.traffic.has_revocation();
        for instance in instances {
            let started_with = &instance.container.started_with;
            let name = format!("the instance that started while {} was Current", started_with["current.kid"]);
            self.traffic.show(&name, Some(current_key(started_with)), |Token { signer: kid, body, .. }| {
                let is_valid = |secret: &Entries| Instant::now() < body.ttl_ends || has_kid(secret, kid);
                if !is_valid(secret) {
                    return None;
                }
                let is_accepted = self.software.accepts(instance.address(), &body.text);
                // A revocation waits for no pod, so the key that takes over may be one that an old pod lacks.
                let is_excused = has_revocation && !has_kid(started_with, kid);
                (is_accepted || (!is_excused && is_valid(&self.recipe.secret()))).then(|| verdict(is_accepted))
            });
        }
        self.traffic.tally.assert_none_refused();
    }

    #[track_caller]
    fn rotate(&mut self) {
        let before = self.recipe.secret();
        let old = current_key(&before);
        self.recipe.ns.annotate(&self.recipe.name, ROTATE, &before["current.kid"]);
        let after = self.await_rollout("a rotation", |secret| current_key(secret) != old);
        let new = current_key(&after);
        let has_crossed = self.traffic.has_crossed(old, new) && self.traffic.has_crossed(new, old);
        assert!(has_crossed, "no tokens crossed between old and new pods");
    }

    /// Waits until the key that was Current in `earlier` has been removed, and checks that its tokens are then refused.
    #[track_caller]
    fn await_refusal(&mut self, what: &str, earlier: &Entries) {
        self.await_rollout(what, |secret| !has_kid(secret, &earlier["current.kid"]));
        let tokens: Vec<_> = self.traffic.tokens_of(current_key(earlier)).collect();
        let instances = self.pods.serving();
        assert!(!tokens.is_empty() && !instances.is_empty());
        for Token { signer: kid, body, .. } in tokens {
            for instance in &instances {
                assert!(!self.software.accepts(instance.address(), &body.text), "the dead key {kid} is still accepted");
            }
        }
    }
}

/// Keys are told apart by their material, because `publish.flushCaches` can give one key several kids.
fn current_key(secret: &Entries) -> &str {
    &secret["current.key"]
}

fn has_kid(secret: &Entries, kid: &str) -> bool {
    kids_in(&secret["jwks.json"]).iter().any(|accepted| accepted == kid)
}

/// The version of the Secret whose Current key signed a token. That is the one that its issuer started with, unless the
/// token is a JWT that names the present one. A JWT must also verify by its kid against that version's `jwks.json`.
fn version_that_signed<'a>(token: &str, issuer: &'a Instance, secret: &'a Entries) -> &'a Entries {
    let started_with = &issuer.container.started_with;
    let Some(kid) = jwt::kid(token) else { return started_with };
    let version = [started_with, secret].into_iter().find(|version| version["current.kid"] == kid);
    let version = version.unwrap_or_else(|| panic!("the token's kid is {kid}, not {}", started_with["current.kid"]));
    let jwks = parse(&version["jwks.json"]);
    assert!(jwt::verifies(token, &jwks), "the token of {kid} does not verify against jwks.json");
    version
}
