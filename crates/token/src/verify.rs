//! Verifies a token: finds its key, checks the signature, and then checks the claims.
//!
//! jsonwebtoken checks the signature, but the claims are checked here. That crate applies a `Validation` only inside
//! `decode`, which does not fit, for these reasons:
//!
//! - `decode` uses the process-wide crypto provider, whose default panics in an app that enables both of the crate's
//!   back ends.
//!
//! - `decode` takes one key. Finding that key from `kid` or `keyId` would parse the token an extra time, and so would
//!   each key that is tried for a token that names none.
//!
//! - Its rules differ. It rounds times to whole seconds, still accepts a token during the second of its `exp`, and
//!   accepts a list as `iss`. It also reads the system clock itself, and its errors do not carry `exp` or `nbf`.

use std::borrow::Cow;
use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use serde_json::value::RawValue;

use super::jwk::VerifyingKey;
use super::{KeySet, MAX_TOKEN_LEN, VerifyError};

/// The start of the kid that keywheel gives to an imported key that had none. Tokens from before the import may carry
/// any kid, so a token with an unknown kid is tried against these keys.
const IMPORTED_KID_PREFIX: &str = "imported-";

/// What to check beyond the signature, `exp` and `nbf`. The default takes any issuer, refuses a token that has an `aud`, and
/// has no leeway.
#[derive(Clone, Debug, Default)]
pub struct Checks {
    issuers: Vec<String>,
    audiences: Vec<String>,
    takes_any_audience: bool,
    leeway: Duration,
    /// The most keys to try for a token that names none of them.
    #[doc(hidden)]
    pub max_keys_tried: Option<usize>,
}

impl Checks {
    /// Like the default, but takes a token whatever its `aud` is, unless [`audience`](Self::audience) then names one. A
    /// token that was issued for another purpose, such as a password reset, passes too.
    #[must_use]
    pub fn any_audience() -> Self {
        Self { takes_any_audience: true, ..Self::default() }
    }

    /// Requires `iss` to be this, or that of another call.
    #[must_use]
    pub fn issuer(mut self, issuer: impl Into<String>) -> Self {
        self.issuers.push(issuer.into());
        self
    }

    /// Requires `aud` to name this, or that of another call.
    #[must_use]
    pub fn audience(mut self, audience: impl Into<String>) -> Self {
        self.audiences.push(audience.into());
        self
    }

    /// Allows for this much clock skew in `exp` and `nbf`.
    #[must_use]
    pub fn leeway(mut self, leeway: Duration) -> Self {
        self.leeway = leeway;
        self
    }

    fn apply(&self, claims: &RegisteredClaims, now: SystemTime) -> Result<SystemTime, VerifyError> {
        let expires_at = date("exp", claims.exp)?.ok_or_else(|| VerifyError::Claims("`exp` is absent".into()))?;
        if now.duration_since(expires_at).is_ok_and(|late| late >= self.leeway) {
            return Err(VerifyError::Expired { at: expires_at });
        }
        if let Some(until) = date("nbf", claims.nbf)?
            && until.duration_since(now).is_ok_and(|early| early > self.leeway)
        {
            return Err(VerifyError::NotYetValid { until });
        }
        if !self.issuers.is_empty() && !parse_claim(claims.iss).is_some_and(|iss| self.issuers.contains(&iss)) {
            return Err(VerifyError::WrongIssuer);
        }
        if !self.takes_audience(claims.aud) {
            return Err(VerifyError::WrongAudience);
        }
        Ok(expires_at)
    }

    fn takes_audience(&self, aud: Option<&RawValue>) -> bool {
        if self.audiences.is_empty() {
            // RFC 7519, section 4.1.3: whoever is not named in a token's `aud` must refuse it.
            return self.takes_any_audience || aud.is_none();
        }
        // `aud` is one string or a list of strings. Anything else names no audience, so the token is refused.
        let named = parse_claim(aud).map(|one| vec![one]).or_else(|| parse_claim(aud)).unwrap_or_default();
        named.iter().any(|aud| self.audiences.contains(aud))
    }
}

/// An accepted token.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verified<C> {
    /// Its claims.
    pub claims: C,
    /// The key that verified it.
    pub kid: Arc<str>,
    /// Whether that is the Current key. If not, it is Retired, or Next and signing in a pod that is ahead of this one.
    pub is_current: bool,
    /// Its `exp`.
    pub expires_at: SystemTime,
}

#[derive(Deserialize)]
struct Header<'a> {
    #[serde(borrow)]
    alg: Cow<'a, str>,
    kid: Option<Value>,
    crit: Option<IgnoredAny>,
}

/// The claims that verification reads. They are left as raw JSON, so that a claim of an unexpected type causes an error
/// only if it is actually checked.
#[derive(Deserialize)]
struct RegisteredClaims<'a> {
    #[serde(borrow)]
    exp: Option<&'a RawValue>,
    nbf: Option<&'a RawValue>,
    iss: Option<&'a RawValue>,
    aud: Option<&'a RawValue>,
    #[serde(rename = "keyId")]
    key_id: Option<&'a RawValue>,
}

impl KeySet {
    pub fn verify<C: DeserializeOwned>(
        &self,
        token: &str,
        checks: &Checks,
        now: SystemTime,
    ) -> Result<Verified<C>, VerifyError> {
        use VerifyError::Malformed;
        if token.len() > MAX_TOKEN_LEN {
            return Err(VerifyError::TooLarge);
        }
        let shape = || Malformed("it must be three base64url parts joined by dots");
        let (message, signature) = token.rsplit_once('.').ok_or_else(shape)?;
        let (header, payload) = message.split_once('.').ok_or_else(shape)?;
        let decode = |part| URL_SAFE_NO_PAD.decode(part).map_err(|_| shape());
        let (header, payload, signature) = (decode(header)?, decode(payload)?, decode(signature)?);

        let header: Header = object(&header).ok_or(Malformed("its header is not a JSON object with one `alg`"))?;
        if header.crit.is_some() {
            return Err(Malformed("its header has `crit`, and no extension is supported"));
        }
        let registered: RegisteredClaims = object(&payload).ok_or(Malformed("its claims are not a JSON object"))?;
        // RFC 9864 names EdDSA on this curve "Ed25519".
        let name = if header.alg == "Ed25519" { "EdDSA" } else { &header.alg };
        let algorithm = name.parse().map_err(|_| VerifyError::WrongAlgorithm)?;
        let kid = header.kid.or_else(|| parse_claim(registered.key_id)).map(|kid| match kid {
            Value::String(kid) => kid,
            // Apps that number their keys write the kid as a JSON number.
            other => other.to_string(),
        });

        let tried = Cell::new(0);
        let signed = |key: &VerifyingKey| {
            let may_try = checks.max_keys_tried.is_none_or(|most| tried.replace(tried.get() + 1) < most);
            may_try && key.verifies(message.as_bytes(), &signature)
        };
        let key = self.signer_of(kid.as_deref(), algorithm, signed)?;
        let expires_at = checks.apply(&registered, now)?;
        let claims = serde_json::from_slice(&payload).map_err(|error| VerifyError::Claims(error.to_string()))?;
        Ok(Verified { claims, kid: key.kid.clone(), is_current: self.current.as_ref() == Some(&key.kid), expires_at })
    }

    /// Finds the accepted key that signed a token. The token's `algorithm` is untrusted, so it is used only to rule
    /// keys out. Each key checks the signature with its own algorithm.
    fn signer_of(
        &self,
        kid: Option<&str>,
        algorithm: Algorithm,
        signed: impl Fn(&VerifyingKey) -> bool,
    ) -> Result<&VerifyingKey, VerifyError> {
        let mut fitting = self.accepted.iter().filter(|key| key.algorithm == algorithm);
        let Some(kid) = kid else {
            if !self.accepted.is_empty() && fitting.clone().next().is_none() {
                return Err(VerifyError::WrongAlgorithm);
            }
            return fitting.find(|key| signed(key)).ok_or(VerifyError::BadSignature);
        };
        match self.get(kid) {
            Some(key) if key.algorithm != algorithm => Err(VerifyError::WrongAlgorithm),
            Some(key) if signed(key) => Ok(key),
            Some(_) => Err(VerifyError::BadSignature),
            None => fitting
                .find(|key| key.kid.starts_with(IMPORTED_KID_PREFIX) && signed(key))
                .ok_or_else(|| VerifyError::UnknownKey { kid: kid.chars().take(256).collect() }),
        }
    }
}

/// Parses `json` only if it is a JSON object. Without that check, serde would also fill a struct from an array.
fn object<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Option<T> {
    json.trim_ascii_start().starts_with(b"{").then(|| serde_json::from_slice(json).ok())?
}

fn parse_claim<T: DeserializeOwned>(claim: Option<&RawValue>) -> Option<T> {
    serde_json::from_str(claim?.get()).ok()
}

fn date(name: &str, claim: Option<&RawValue>) -> Result<Option<SystemTime>, VerifyError> {
    if claim.is_none() {
        return Ok(None);
    }
    parse_claim::<f64>(claim)
        .and_then(|seconds| UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds.max(0.0)).ok()?))
        .map(Some)
        .ok_or_else(|| VerifyError::Claims(format!("`{name}` is not a number of seconds since 1970")))
}
