//! The owner of one policy, who edits it and makes requests, and remembers what was asked when.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde_json::{Value, json};
use testkit::faults::witness::{Witness, now};
use testkit::{Api, FORCE_ROTATE};

const ALGORITHMS: [&str; 4] = ["HS256", "HS512", "ES256", "EdDSA"];
/// In seconds. It is shorter than the outages, so a hold that ended at `maxRetention` would lose tokens.
const MAX_RETENTION: u32 = 8;

/// One edit or request.
pub struct Act {
    pub at: f64,
    pub name: &'static str,
    pub detail: String,
}

/// Times are in Unix seconds.
#[derive(Default)]
pub struct User {
    pub policy: String,
    /// Its `propagationDelay`, which stays as it is, since the pods are as slow as they are.
    pub delay: f64,
    /// Each retention, with the time that it was set.
    pub retentions: Vec<(f64, f64)>,
    /// When it gave up the wait before a promotion, by a forced rotation or a revocation.
    pub hurried: Vec<f64>,
    /// When each revoked key should go.
    pub revoked: BTreeMap<String, f64>,
    pub acts: Vec<Act>,
    is_two_key: bool,
    revocations: Vec<Value>,
    /// When to take back a pin or a suspension.
    resume_at: Option<f64>,
}

impl User {
    pub fn create(api: &Api, index: usize, random: &mut StdRng) -> Self {
        let (delay, is_two_key) = (random.random_range(2..=3), index % 10 == 9);
        let mut user = Self { policy: format!("p{index}"), delay: delay.into(), is_two_key, ..Self::default() };
        let mut spec = user.timing(random);
        spec["propagationDelay"] = json!(format!("{delay}s"));
        spec["maxRetention"] = json!(format!("{MAX_RETENTION}s"));
        spec["maxKeys"] = json!(if is_two_key { 2 } else { 32 });
        spec["algorithm"] = json!(ALGORITHMS.choose(random));
        user.record(now(), "create", &spec);
        api.policy(&user.policy, spec);
        user
    }

    fn timing(&mut self, random: &mut StdRng) -> Value {
        let (ttl, factor) = (random.random_range(1..=6), *[1.0, 1.0, 1.5, 3.0].choose(random).unwrap());
        self.retentions.push((now(), f64::min((f64::from(ttl) * factor).ceil(), MAX_RETENTION.into())));
        json!({
            "ttl": format!("{ttl}s"), "retentionFactor": factor,
            "cleanupInterval": format!("{}s", random.random_range(5..=30)),
            "rotation": {"interval": format!("{}s", random.random_range(3..=4))},
        })
    }

    pub fn tick(&mut self, api: &Api, witness: &Witness, random: &mut StdRng) {
        let (policy, began) = (&self.policy.clone(), now());
        if self.resume_at.take_if(|at| *at < began).is_some() {
            api.edit(policy, json!({"pin": null, "suspend": false}));
            self.record(began, "resume", "");
        }
        if !random.random_ratio(1, 120) {
            return;
        }
        let Some(kid) = witness.latest(policy).kids.into_iter().choose(random) else { return };
        let nonce = self.acts.len().to_string();
        let (act, spec) = match random.random_range(0..12) {
            0..=3 => ("timing", self.timing(random)),
            4 if !self.is_two_key => ("algorithm", json!({"algorithm": ALGORITHMS.choose(random)})),
            5 => ("trigger", json!({"rotation": {"trigger": nonce}})),
            6 => ("suspend", json!({"suspend": true})),
            7 => ("pin", json!({"pin": kid})),
            8 | 9 if !self.revoked.contains_key(&kid) => ("revoke", self.revoke(kid, random)),
            // With two keys it would evict one that is live, as it says it will.
            10 if !self.is_two_key => {
                self.hurried.push(began);
                api.annotate(policy, FORCE_ROTATE, &nonce);
                return self.record(began, "force-rotate", "");
            }
            11 => {
                let deleted = api.request("DELETE", &api.path("Secret", &format!("{policy}-keyring")), &Value::Null);
                if deleted.is_ok() {
                    self.record(began, "delete the ring", "");
                }
                return;
            }
            _ => return,
        };
        if ["suspend", "pin"].contains(&act) {
            self.resume_at = Some(began + 4.0);
        }
        self.record(began, act, &spec);
        api.edit(policy, spec);
    }

    fn record(&mut self, at: f64, name: &'static str, detail: impl ToString) {
        self.acts.push(Act { at, name, detail: detail.to_string() });
    }

    fn revoke(&mut self, kid: String, random: &mut StdRng) -> Value {
        let at = jiff::Timestamp::from_second(now() as i64 + 3).ok().filter(|_| random.random());
        self.revocations.push(at.map_or(json!({"kid": kid}), |at| json!({"kid": kid, "at": at})));
        self.revoked.insert(kid, at.map_or(now(), |at| at.as_second() as f64));
        self.hurried.push(now());
        json!({"revoke": self.revocations[self.revocations.len().saturating_sub(10)..]})
    }
}
