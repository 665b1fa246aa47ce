//! The keys that a policy's status accepts. Only the operator writes the status, whereas many may edit a ConfigMap.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keywheel_api::names::{annotation, condition};
use keywheel_ring::UnixTime;
use serde::Deserialize;
use serde_json::Value;

/// It decodes from any JSON, so that a status that was stored under a looser schema cannot stop the watch.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(from = "Value")]
pub struct Roster {
    /// False while the status cannot tell which keys are the policy's, as just after an upgrade or a restore.
    pub is_binding: bool,
    /// The accepted keys, under each of their accepted kids.
    pub keys: BTreeMap<String, Listed>,
    pub current_kid: Option<String>,
    /// Absent unless the policy is Ready.
    observed_generation: Option<i64>,
    observed_revoke_all: Option<String>,
}

#[derive(Clone, PartialEq)]
pub struct Listed {
    pub algorithm: String,
    pub thumbprint: Option<String>,
    pub expires_at: Option<UnixTime>,
    pub revoked_at: Option<UnixTime>,
    /// Whether the operator may have revoked the key since it wrote this status.
    pub may_be_revoked: bool,
    /// Every kid that the key has had, since a revocation may name any of them.
    kids: Vec<String>,
}

impl From<Value> for Roster {
    fn from(status: Value) -> Self {
        let mut keys = BTreeMap::new();
        for key in items(&status["keys"]) {
            let names = || std::iter::once(key).chain(items(&key["otherKids"]));
            for name in names().filter(|name| name["state"] != "Expired") {
                let listed = Listed {
                    algorithm: text(&key["algorithm"]).unwrap_or_default(),
                    thumbprint: text(&key["thumbprint"]),
                    expires_at: time(&name["expiresAt"]),
                    revoked_at: time(&key["revokedAt"]),
                    may_be_revoked: true,
                    kids: names().filter_map(|name| text(&name["kid"])).collect(),
                };
                keys.extend(text(&name["kid"]).map(|kid| (kid, listed)));
            }
        }
        // A status whose accepted keys are all HMAC keys lacks no thumbprint. It says that nothing is to be published.
        let describes_ring = !items(&status["keys"]).is_empty() || status["keyring"].is_object();
        let is_binding = keys.values().any(|key| key.thumbprint.is_some())
            || describes_ring && keys.values().all(|key| key.algorithm.starts_with("HS"));
        let is_ready = |found: &Value| found["type"] == condition::READY && found["status"] == "True";
        let is_ready = items(&status["conditions"]).iter().any(is_ready);
        Self {
            is_binding,
            keys,
            current_kid: text(&status["currentKid"]),
            observed_generation: if is_ready { status["observedGeneration"].as_i64() } else { None },
            observed_revoke_all: text(&status["observedRevokeAll"]),
        }
    }
}

impl Roster {
    /// Marks the keys that no revocation can have reached unseen, given the rest of the policy.
    pub fn of_policy(mut self, generation: i64, annotations: &BTreeMap<String, String>, spec: &Value) -> Self {
        // A replica's revocations come from its owner, so its own policy shows no sign of them.
        let is_up_to_date = self.observed_generation == Some(generation)
            && annotations.get(annotation::REVOKE_ALL).is_none_or(|all| self.observed_revoke_all.as_ref() == Some(all))
            && spec["replicaOf"].is_null();
        let requests = annotations.iter().filter(|(name, _)| name.starts_with(annotation::REVOCATION_PREFIX));
        let requests: Vec<Value> = requests.filter_map(|(_, list)| serde_json::from_str(list).ok()).collect();
        let is_requested = |kid: &String| requests.iter().flat_map(items).any(|request| request["kid"] == *kid);
        for key in self.keys.values_mut() {
            key.may_be_revoked = !is_up_to_date || key.revoked_at.is_some() || key.kids.iter().any(is_requested);
        }
        self
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(Into::into)
}

fn time(value: &Value) -> Option<UnixTime> {
    value.as_str()?.parse::<Timestamp>().ok().map(Into::into)
}
