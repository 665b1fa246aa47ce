//! Tokens that go from every running instance of a program to every other, and the rule for which must be accepted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::{Entries, items};
use serde_json::Value;

use super::jwt;
use super::kubelet::Instance;
use super::recipe::{Recipe, TTL_SECONDS};
use super::software::Software;

/// A key, told apart by its material, because `publish.flushCaches` can give one key several kids.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(String);

impl Key {
    pub fn current(secret: &Entries) -> Self {
        Self(secret["current.key"].clone())
    }
}

fn jwks(secret: &Entries) -> Value {
    serde_json::from_str(&secret["jwks.json"]).unwrap()
}

pub fn has_kid(secret: &Entries, kid: &str) -> bool {
    items(&jwks(secret)["keys"]).iter().any(|jwk| jwk["kid"] == kid)
}

struct Token {
    text: String,
    key: Key,
    /// The end of the policy's `ttl`. The token's own expiry is much later.
    valid_until: Instant,
}

#[derive(Default)]
pub struct Traffic {
    /// The newest token of each kid.
    tokens: BTreeMap<String, Token>,
    /// The key of each accepted token, paired with the key that was Current when the accepting instance started.
    crossings: BTreeSet<(Key, Key)>,
    pub revoked: Option<Key>,
    pub accepted: usize,
}

impl Traffic {
    /// Has each instance issue a token, and shows each instance every valid token. `as_of` is a time before `instances` were
    /// listed and `secret` was read. A token's life is counted from then, so that a stall of the test cannot lengthen it.
    pub fn round(
        &mut self,
        recipe: &Recipe,
        software: &impl Software,
        instances: &[&Instance],
        secret: &Entries,
        as_of: Instant,
    ) {
        for issuer in instances {
            let text = software.issue(issuer.address(), secret);
            let signed_with = version_that_signed(&text, issuer, secret);
            let valid_until = as_of + Duration::from_secs(TTL_SECONDS);
            let token = Token { text, key: Key::current(signed_with), valid_until };
            self.tokens.insert(signed_with["current.kid"].clone(), token);
        }
        for (kid, token) in &self.tokens {
            let is_valid = |secret: &Entries| Instant::now() < token.valid_until || has_kid(secret, kid);
            if self.revoked.as_ref() == Some(&token.key) || !is_valid(secret) {
                continue;
            }
            for instance in instances {
                let started_with = &instance.container.started_with;
                if software.accepts(instance.address(), &token.text) {
                    self.crossings.insert((token.key.clone(), Key::current(started_with)));
                    self.accepted += 1;
                    continue;
                }
                // A revocation waits for no pod, so the key that takes over may be one that an old pod lacks.
                let is_excused = self.revoked.is_some() && !has_kid(started_with, kid);
                assert!(
                    is_excused || !is_valid(&recipe.secret()),
                    "a valid token of {kid} was refused by the instance that started while {} was Current",
                    started_with["current.kid"]
                );
            }
        }
    }

    /// Whether instances from both sides of a rotation have accepted a token of the other side's key.
    pub fn has_crossed(&self, old: &Key, new: &Key) -> bool {
        [(old, new), (new, old)]
            .iter()
            .all(|&(token, instance)| self.crossings.contains(&(token.clone(), instance.clone())))
    }

    #[track_caller]
    pub fn assert_refused(&self, software: &impl Software, instances: &[&Instance], dead: &Key) {
        let tokens: Vec<_> = self.tokens.iter().filter(|(_, token)| token.key == *dead).collect();
        assert!(!tokens.is_empty() && !instances.is_empty());
        for (kid, token) in tokens {
            for instance in instances {
                assert!(!software.accepts(instance.address(), &token.text), "the dead key {kid} is still accepted");
            }
        }
    }
}

/// The version of the Secret whose Current key signed a token. That is the one that its issuer started with, unless the
/// token is a JWT that names the present one. A JWT must also verify by its kid against that version's `jwks.json`.
fn version_that_signed<'a>(token: &str, issuer: &'a Instance, secret: &'a Entries) -> &'a Entries {
    let started_with = &issuer.container.started_with;
    let Some(kid) = jwt::kid(token) else { return started_with };
    let version = [started_with, secret].into_iter().find(|version| version["current.kid"] == kid);
    let version = version.unwrap_or_else(|| panic!("the token's kid is {kid}, not {}", started_with["current.kid"]));
    assert!(jwt::verifies(token, &jwks(version)), "the token of {kid} does not verify against jwks.json");
    version
}
