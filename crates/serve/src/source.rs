//! Reduces a policy or a ConfigMap to what the server needs from it. Neither is trusted: a policy may not match the
//! schema, and a ConfigMap may have been written by someone other than the operator.

use std::collections::BTreeMap;

use axum::body::Bytes;
use keywheel_api::{
    Duration, JwtSecretPolicySpec, Publish,
    names::{annotation, entry, label},
};
use keywheel_keys::{Jwk, Jwks, Material};
use keywheel_ring::SigningTimes;
use serde::Deserialize;
use serde_json::Value;

use super::roster::Roster;

/// The longest `max-age`, unless `publish.maxAge` asks for more. kube-apiserver does not fetch keys, even for an unknown
/// kid, while more than this is left of its last reply's.
const MAX_CACHE_SECONDS: u32 = 30;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct NamespacedName {
    pub namespace: String,
    pub name: String,
}

impl NamespacedName {
    /// Another object in the same namespace.
    pub fn beside(&self, name: &str) -> Self {
        Self { namespace: self.namespace.clone(), name: name.into() }
    }
}

/// A policy or a ConfigMap, as a watch receives it. The spec is left untyped, so that a policy that was stored under a
/// looser schema cannot fail to decode and stop the watch.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct RawObject {
    metadata: SourceMeta,
    spec: Value,
    status: Roster,
    data: BTreeMap<String, String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct SourceMeta {
    namespace: String,
    name: String,
    resource_version: String,
    generation: i64,
    labels: BTreeMap<String, String>,
    annotations: BTreeMap<String, String>,
}

impl RawObject {
    pub fn name(&self) -> NamespacedName {
        NamespacedName { namespace: self.metadata.namespace.clone(), name: self.metadata.name.clone() }
    }

    /// The name of the policy that it is labelled for.
    pub fn policy(&self) -> Option<&str> {
        self.metadata.labels.get(label::POLICY).map(String::as_str)
    }

    pub fn resource_version(&self) -> &str {
        &self.metadata.resource_version
    }
}

/// What a policy that sets `spec.publish.issuer` asks to have served.
#[derive(PartialEq)]
pub struct Publication {
    pub issuer: String,
    pub config_map: String,
    pub max_age: u32,
    /// Empty if the policy does not ask for the route `/verify`.
    pub audiences: Vec<String>,
    pub roster: Roster,
}

impl Publication {
    /// Returns `None` if the policy does not ask to be served. Each field that matters is read by itself,
    /// because a fault in another must not take the keys away from verifiers.
    pub fn of(RawObject { metadata, spec, status, .. }: &RawObject) -> Option<Self> {
        let text = |field: &str| Option::<String>::deserialize(&spec["publish"][field]).ok();
        let publish = Publish { config_map: text("configMap")?, issuer: text("issuer")?, ..Default::default() };
        let known = JwtSecretPolicySpec { publish: Some(publish), ..Default::default() };
        // If a duration cannot be parsed, no cache lifetime is known to be safe, so caching is turned off.
        let seconds =
            |value: &Value| (!value.is_null()).then(|| Duration::deserialize(value).map_or(0, |it| it.seconds()));
        let delay = seconds(&spec["propagationDelay"]).unwrap_or(known.propagation_delay.seconds());
        Some(Self {
            config_map: known.config_map_name(&metadata.name)?,
            issuer: known.publish?.issuer?,
            audiences: Vec::deserialize(&spec["publish"]["verify"]["audiences"]).unwrap_or_default(),
            max_age: seconds(&spec["publish"]["maxAge"])
                .map_or((delay / 2).min(MAX_CACHE_SECONDS), |age| age.min(delay)),
            roster: status.clone().of_policy(metadata.generation, &metadata.annotations, spec),
        })
    }
}

/// The public keys in a ConfigMap.
pub struct PublicKeys {
    pub jwks: Bytes,
    pub signing_times: Option<SigningTimes>,
}

impl PublicKeys {
    /// Whoever may write the ConfigMap can put a secret in it, so its bytes are never passed on: each key is encoded
    /// anew from its public half.
    pub fn of(RawObject { metadata, data, .. }: &RawObject) -> Option<Self> {
        let warn = |what| tracing::warn!(namespace = metadata.namespace, configmap = metadata.name, "{what}");
        // The parser's message is not logged, because it could quote a key.
        let Ok(Jwks { keys: found }) = serde_json::from_str(data.get(entry::JWKS)?) else {
            warn("jwks.json is not a key set, so it is not served");
            return None;
        };
        let count = found.len();
        let keys: Vec<_> = found.into_iter().filter_map(public_half).collect();
        if keys.len() < count {
            warn("jwks.json has keys that are secret or malformed, and those are not served");
        }
        let jwks = serde_json::to_vec(&Jwks { keys }).expect("a JWK has only strings in it").into();
        let times = metadata.annotations.get(annotation::SIGNING_TIMES);
        Some(Self { jwks, signing_times: times.and_then(|text| SigningTimes::from_json(text)) })
    }
}

fn public_half(jwk: Jwk) -> Option<Jwk> {
    let (kid, algorithm) = (jwk.kid.clone()?, jwk.algorithm()?);
    // The key's type must fit its `alg`. A verifier could take a public key labelled HS256 for an HMAC secret.
    let material = Material::try_from(jwk).ok().filter(|material| material.family() == algorithm.family())?;
    Some(Jwk::public(material.public()?).named(&kid, algorithm))
}
