//! Chooses the keys that are served for a policy. Its status says which they are, and its ConfigMap has their material.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use axum::body::Bytes;
use keywheel_api::KidFormat;
use keywheel_keys::{Jwk, Jwks, Material};
use keywheel_ring::UnixTime;

use super::roster::{Listed, Roster};

/// For how long a key is still served once the ConfigMap has lost it. The operator normally puts it back at once.
const KEEP_SECONDS: u32 = 300;

pub struct ServedKeys {
    pub jwks: Bytes,
    pub algorithms: BTreeSet<String>,
    /// Whether the key that signs is missing, as it is between a revocation's writes to the ConfigMap and the status.
    pub lacks_signer: bool,
    /// When the choice has to be made again, though neither object has changed.
    pub valid_until: Option<UnixTime>,
    /// The kids that the ConfigMap has lost, each with the time until which it is kept.
    kept: BTreeMap<String, UnixTime>,
}

impl ServedKeys {
    /// `published` is the ConfigMap's key set, and `before` is what was served until now. Returns `None` if there is
    /// nothing to serve, not even an empty set.
    pub fn choose(roster: &Roster, published: Option<&[u8]>, before: Option<&Self>, now: UnixTime) -> Option<Self> {
        let (mut keys, mut kids, mut deadlines) = (Vec::new(), HashSet::new(), Vec::new());
        for (kid, jwk) in parse(published) {
            let listed = roster.keys.get(&kid);
            let revoked_at = listed.and_then(|listed| listed.revoked_at);
            let is_trusted = !roster.is_binding || listed.is_some_and(|listed| matches(listed, &jwk));
            if is_trusted && revoked_at.is_none_or(|at| now < at) && kids.insert(kid) {
                keys.push(jwk);
                deadlines.extend(revoked_at);
            }
        }
        // An editor of the ConfigMap must not take a key away either. But the operator too removes a key there first, so
        // one is kept only while the policy shows no reason to remove it, and only for a while.
        let mut kept = BTreeMap::new();
        for (kid, jwk) in parse(before.map(|before| &before.jwks[..])) {
            let Some(listed) = roster.keys.get(&kid) else { continue };
            let until = before.and_then(|before| before.kept.get(&kid).copied()).unwrap_or(now + KEEP_SECONDS);
            let until = listed.expires_at.map_or(until, |expires_at| expires_at.min(until));
            if !kids.contains(&kid) && !listed.may_be_revoked && now < until && matches(listed, &jwk) {
                kids.insert(kid.clone());
                keys.push(jwk);
                kept.insert(kid, until);
            }
        }
        if published.is_none() && keys.is_empty() {
            return None;
        }
        let is_public = |kid: &&String| roster.keys.get(*kid).is_some_and(|listed| listed.thumbprint.is_some());
        let signer = roster.current_kid.as_ref().filter(is_public);
        if signer.is_some() {
            // Verifiers take the first key for the Current one, and may try only the first few.
            keys.sort_by_key(|key| key.kid.as_ref() != signer);
        }
        Some(Self {
            algorithms: keys.iter().filter_map(|key| key.alg.clone()).collect(),
            jwks: serde_json::to_vec(&Jwks { keys }).expect("a JWK has only strings in it").into(),
            lacks_signer: signer.is_some_and(|kid| !kids.contains(kid)),
            valid_until: deadlines.iter().chain(kept.values()).copied().min(),
            kept,
        })
    }
}

fn parse(jwks: Option<&[u8]>) -> impl Iterator<Item = (String, Jwk)> {
    let jwks = jwks.and_then(|jwks| serde_json::from_slice::<Jwks>(jwks).ok());
    jwks.into_iter().flat_map(|jwks| jwks.keys).filter_map(|jwk| Some((jwk.kid.clone()?, jwk)))
}

fn matches(listed: &Listed, jwk: &Jwk) -> bool {
    let thumbprint = || Material::try_from(jwk.clone()).ok()?.derived_kid(KidFormat::Thumbprint);
    listed.thumbprint.is_some() && jwk.alg.as_ref() == Some(&listed.algorithm) && thumbprint() == listed.thumbprint
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_key_that_the_config_map_has_lost_is_kept_for_five_minutes_however_often_it_is_edited() {
        // The key and its thumbprint are those of RFC 8037, appendix A.
        let x = "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo";
        let jwks = json!({"keys": [{"kty": "OKP", "kid": "a", "alg": "EdDSA", "crv": "Ed25519", "x": x}]}).to_string();
        let thumbprint = "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k";
        let roster = Roster::from(json!({
            "observedGeneration": 1, "conditions": [{"type": "Ready", "status": "True"}],
            "keys": [{"kid": "a", "state": "Current", "algorithm": "EdDSA", "thumbprint": thumbprint}],
        }));
        let roster = roster.of_policy(1, &BTreeMap::new(), &Value::Null);
        let mut served = ServedKeys::choose(&roster, Some(jwks.as_bytes()), None, UnixTime(0));
        for now in [1000, 1200, 1299] {
            served = ServedKeys::choose(&roster, None, served.as_ref(), UnixTime(now));
            assert_eq!(served.as_ref().unwrap().valid_until, Some(UnixTime(1300)));
        }
        assert!(ServedKeys::choose(&roster, None, served.as_ref(), UnixTime(1300)).is_none());
    }
}
