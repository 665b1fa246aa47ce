//! Parses one version of a Secret's entries into the accepted keys and the key that signs.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::LoadError;
use super::jwk::{ParsedJwk, VerifyingKey};
use super::sign::{PrivateHalf, Signer};

pub(super) const JWKS: &str = "jwks.json";
pub(super) const CURRENT_JWK: &str = "current.jwk";
pub(super) const CURRENT_KID: &str = "current.kid";
pub(super) const CURRENT_TRANSIT: &str = "current.transit";
pub(super) const TTL: &str = "ttl";

/// The keys from one version of a Secret. A set never changes once it is shared, so threads use it without a lock.
#[derive(Default)]
#[doc(hidden)]
pub struct KeySet {
    pub(super) accepted: Vec<VerifyingKey>,
    by_kid: HashMap<Arc<str>, usize>,
    pub(super) current: Option<Arc<str>>,
    pub(super) signer: Option<Arc<Signer>>,
    /// Why the signing entries, though present, cannot be used.
    pub signing_error: Option<LoadError>,
}

#[derive(Deserialize)]
struct ParsedJwks<'a> {
    #[serde(borrow)]
    keys: Vec<&'a RawValue>,
}

impl KeySet {
    /// Parses a Secret's data, given a way to get an entry by name.
    ///
    /// This fails only if `jwks.json` is absent or is not a key set. After an error the caller keeps its old keys,
    /// which may include a revoked one, so nothing else may be an error: the set may be empty, a key that cannot be
    /// used is skipped (RFC 7517, section 5), and a fault in the signing entries is only recorded in `signing_error`.
    pub fn from_entries<'a>(entry: impl Fn(&str) -> Option<&'a [u8]>) -> Result<Self, LoadError> {
        let jwks = entry(JWKS).ok_or_else(|| LoadError::entry(JWKS, "is absent; use a keywheel policy's Secret"))?;
        let jwks: ParsedJwks = parse(JWKS, "a JWK set", jwks)?;

        let mut set = Self::default();
        for (position, jwk) in jwks.keys.iter().enumerate() {
            let Some(key) = serde_json::from_str::<ParsedJwk>(jwk.get()).ok().and_then(|jwk| jwk.verifying_key())
            else {
                continue;
            };
            // keywheel lists the Current key first. A directory with only `jwks.json` has no other way to tell which
            // key is Current.
            if position == 0 && entry(TTL).is_none() {
                set.current = Some(key.kid.clone());
            }
            set.by_kid.entry(key.kid.clone()).or_insert(set.accepted.len());
            set.accepted.push(key);
        }
        if let Some(kid) = entry(CURRENT_KID) {
            set.current = Some(String::from_utf8_lossy(kid).into());
        }
        let in_transit = || entry(CURRENT_TRANSIT).map(|name| set.read_transit_signer(name, entry(TTL)));
        match entry(CURRENT_JWK).map(|jwk| set.read_signer(jwk, entry(TTL))).or_else(in_transit) {
            Some(Ok(signer)) => {
                set.current = Some(signer.kid.clone());
                set.signer = Some(Arc::new(signer));
            }
            Some(Err(error)) => set.signing_error = Some(error),
            None => {}
        }
        Ok(set)
    }

    fn read_signer(&self, jwk: &[u8], ttl: Option<&[u8]>) -> Result<Signer, LoadError> {
        let ttl = read_ttl(ttl, CURRENT_JWK)?;
        let jwk: ParsedJwk = parse(CURRENT_JWK, "a JWK with kid and alg", jwk)?;
        let key = jwk.signing_key().ok_or_else(|| LoadError::entry(CURRENT_JWK, "is not a private key"))?;
        let signer = Signer::new(PrivateHalf::Here(key), jwk.kid.as_ref().into(), jwk.alg, ttl);
        if !self.accepts(&signer) {
            return Err(LoadError::entry(CURRENT_JWK, "holds a key that is not in jwks.json"));
        }
        Ok(signer)
    }

    fn read_transit_signer(&self, name: &[u8], ttl: Option<&[u8]>) -> Result<Signer, LoadError> {
        let ttl = read_ttl(ttl, CURRENT_TRANSIT)?;
        // The name becomes part of a URL that a Vault token is sent to.
        let is_plain = |name: &&str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let name =
            str::from_utf8(name).ok().map(str::trim).filter(|name| name.starts_with("keywheel_")).filter(is_plain);
        let name =
            name.ok_or_else(|| LoadError::entry(CURRENT_TRANSIT, "is not the name of one of keywheel's keys"))?;
        let key = self.current.as_ref().and_then(|kid| self.get(kid));
        let key =
            key.ok_or_else(|| LoadError::entry(CURRENT_KID, "names no accepted key; mount it beside current.transit"))?;
        Ok(Signer::new(PrivateHalf::InTransit(name.into()), key.kid.clone(), key.algorithm, ttl))
    }

    /// Goes on signing as `earlier` did if the new signing entries are faulty, unless that key is no longer accepted.
    pub(super) fn fall_back_on(&mut self, earlier: &Self) {
        if self.signing_error.is_some() {
            self.signer = earlier.signer.clone().filter(|signer| self.accepts(signer));
        }
    }

    fn accepts(&self, signer: &Signer) -> bool {
        self.get(&signer.kid).is_some_and(|key| signer.pairs_with(key))
    }

    pub(super) fn get(&self, kid: &str) -> Option<&VerifyingKey> {
        self.accepted.get(*self.by_kid.get(kid)?)
    }
}

fn read_ttl(ttl: Option<&[u8]>, beside: &str) -> Result<u32, LoadError> {
    let ttl = ttl.ok_or_else(|| LoadError::entry(TTL, format!("is absent; mount it beside {beside}")))?;
    let ttl = str::from_utf8(ttl).ok().and_then(|text| text.trim().parse::<u32>().ok()).filter(|&ttl| ttl > 0);
    ttl.ok_or_else(|| LoadError::entry(TTL, "is not a number of seconds, such as 3600"))
}

/// Parses an entry as JSON. An error gives only the line and column, because serde's own message can quote a key.
fn parse<'a, T: Deserialize<'a>>(entry: &'static str, expected: &str, json: &'a [u8]) -> Result<T, LoadError> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    serde_json::from_slice(json).map_err(|error| {
        let (line, column) = (error.line(), error.column());
        LoadError::entry(entry, format!("is not {expected} in UTF-8 (line {line}, column {column})"))
    })
}
