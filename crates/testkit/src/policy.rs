//! Policies, and what the operator makes of them.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{Api, eventually, items};

pub const ROTATE: &str = "keywheel.dev/rotate";
pub const FORCE_ROTATE: &str = "keywheel.dev/force-rotate";

/// A Secret's entries, decoded.
pub type Entries = BTreeMap<String, String>;

/// A policy as an object, to add metadata to or to send with a `try_` method.
pub fn policy_object(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "keywheel.dev/v1", "kind": "JwtSecretPolicy", "metadata": {"name": name}, "spec": spec})
}

impl Api {
    /// Creates a policy, or gives it a whole new spec.
    #[track_caller]
    pub fn policy(&self, name: &str, spec: Value) -> Value {
        self.apply(policy_object(name, spec))
    }

    /// Merges `spec` into a policy's spec.
    #[track_caller]
    pub fn edit(&self, policy: &str, spec: Value) -> Value {
        self.patch("JwtSecretPolicy", policy, json!({"spec": spec}))
    }

    #[track_caller]
    pub fn annotate(&self, policy: &str, annotation: &str, value: &str) -> Value {
        self.patch("JwtSecretPolicy", policy, json!({"metadata": {"annotations": {annotation: value}}}))
    }

    /// A policy's status as it is now, or null.
    #[track_caller]
    pub fn status(&self, policy: &str) -> Value {
        self.get("JwtSecretPolicy", policy).unwrap_or_default()["status"].clone()
    }

    /// A key's entry in the status, or null.
    pub fn key(&self, policy: &str, kid: &str) -> Value {
        items(&self.status(policy)["keys"]).iter().find(|key| key["kid"] == kid).cloned().unwrap_or_default()
    }

    /// The history's entries for one action.
    pub fn history(&self, policy: &str, action: &str) -> Vec<Value> {
        items(&self.status(policy)["history"]).iter().filter(|entry| entry["action"] == action).cloned().collect()
    }

    /// The condition of this type as it is now, true or false.
    #[track_caller]
    pub fn condition(&self, policy: &str, type_: &str) -> Option<Value> {
        find_condition(&self.status(policy), type_).cloned()
    }

    /// Waits until the policy is Ready for its present spec, and returns its status.
    #[track_caller]
    pub fn ready(&self, policy: &str) -> Value {
        self.status_once(policy, "Ready")
    }

    /// [`Self::policy`], and then [`Self::ready`].
    #[track_caller]
    pub fn ready_policy(&self, name: &str, spec: Value) -> Value {
        self.policy(name, spec);
        self.ready(name)
    }

    /// Waits until a condition is True for the policy's present spec, and returns the condition.
    #[track_caller]
    pub fn await_condition(&self, policy: &str, type_: &str) -> Value {
        find_condition(&self.status_once(policy, type_), type_).unwrap().clone()
    }

    #[track_caller]
    fn status_once(&self, policy: &str, type_: &str) -> Value {
        eventually(&format!("{policy} to be {type_}"), || {
            let object = self.get("JwtSecretPolicy", policy)?;
            let status = &object["status"];
            let current = status["observedGeneration"] == object["metadata"]["generation"];
            (current && find_condition(status, type_)?["status"] == "True").then(|| status.clone())
        })
    }

    /// A Secret's entries as they are now, or `None` if it does not exist.
    #[track_caller]
    pub fn secret(&self, name: &str) -> Option<Entries> {
        self.get("Secret", name).as_ref().map(decode)
    }

    /// Waits until a Secret exists, and returns its entries.
    #[track_caller]
    pub fn entries(&self, secret: &str) -> Entries {
        eventually(&format!("the Secret {secret}"), || self.secret(secret))
    }

    /// The kids in a Secret's `jwks.json`, in its order. Empty if there is none.
    #[track_caller]
    pub fn accepted_kids(&self, secret: &str) -> Vec<String> {
        let jwks = self.secret(secret).and_then(|mut entries| entries.remove("jwks.json"));
        jwks.as_deref().map(crate::sharing::kids_in).unwrap_or_default()
    }

    /// The Events about objects of this name, oldest first, in the core form: `type`, `reason`, `message`.
    #[track_caller]
    pub fn events(&self, name: &str) -> Vec<Value> {
        let mut events = self.list("Event");
        events.retain(|event| event["involvedObject"]["name"] == name);
        events.sort_by_key(|event| event["metadata"]["resourceVersion"].as_str().unwrap().parse::<u64>().unwrap());
        events
    }

    /// Waits for an Event with this reason, and returns the first.
    #[track_caller]
    pub fn await_event(&self, name: &str, reason: &str) -> Value {
        eventually(&format!("a {reason} Event about {name}"), || {
            self.events(name).into_iter().find(|event| event["reason"] == reason)
        })
    }
}

fn decode(secret: &Value) -> Entries {
    let bytes = |value: &Value| BASE64_STANDARD.decode(value.as_str().unwrap_or_default()).unwrap();
    let data = secret["data"].as_object().into_iter().flatten();
    data.map(|(entry, value)| (entry.clone(), String::from_utf8_lossy(&bytes(value)).into_owned())).collect()
}

pub(super) fn find_condition<'a>(status: &'a Value, type_: &str) -> Option<&'a Value> {
    items(&status["conditions"]).iter().find(|condition| condition["type"] == type_)
}
