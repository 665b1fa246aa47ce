//! Signs claims with the Current key, to make a token.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde::Serialize;
use serde_json::{Value, json};

use super::error::unix;
use super::jwk::{SigningKey, VerifyingKey};
use super::{KeySet, MAX_TOKEN_LEN, SignError};

/// A token, with the times that are written in it. Its `Debug` leaves the token out.
#[derive(Clone)]
#[non_exhaustive]
pub struct Signed {
    /// The JWT, in compact form.
    pub token: String,
    /// The key that signed it.
    pub kid: Arc<str>,
    /// Its `iat`.
    pub issued_at: SystemTime,
    /// Its `exp`.
    pub expires_at: SystemTime,
}

impl fmt::Debug for Signed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signed").field("kid", &self.kid).field("expires_at", &self.expires_at).finish_non_exhaustive()
    }
}

pub(super) struct Signer {
    pub kid: Arc<str>,
    algorithm: Algorithm,
    key: PrivateHalf,
    /// The token header, already encoded as base64url.
    header: String,
    ttl: u64,
}

pub(super) enum PrivateHalf {
    Here(SigningKey),
    /// The name of the Transit key.
    InTransit(#[cfg_attr(not(feature = "transit"), allow(dead_code))] String),
}

impl Signer {
    pub fn new(key: PrivateHalf, kid: Arc<str>, algorithm: Algorithm, ttl: u32) -> Self {
        let header = URL_SAFE_NO_PAD.encode(json!({"alg": algorithm, "kid": kid, "typ": "JWT"}).to_string());
        Self { kid, algorithm, key, header, ttl: ttl.into() }
    }

    /// Whether `key` verifies this signer's signatures. Comparing kids is not enough, because an import may reuse a kid
    /// for a different key.
    pub fn pairs_with(&self, key: &VerifyingKey) -> bool {
        let probe = b"keywheel";
        key.algorithm == self.algorithm
            && match &self.key {
                PrivateHalf::Here(own) => own.sign(probe).is_some_and(|signature| key.verifies(probe, &signature)),
                // Each of its signatures is checked when Vault has made it.
                PrivateHalf::InTransit(_) => true,
            }
    }
}

impl KeySet {
    /// Signs `claims` for the Secret's `ttl`, or for `lifetime` if that is shorter.
    pub fn sign<C: Serialize + ?Sized>(
        &self,
        claims: &C,
        lifetime: Option<Duration>,
        now: SystemTime,
    ) -> Result<Signed, SignError> {
        let (signer, unsigned) = self.unsigned(claims, lifetime, now)?;
        let PrivateHalf::Here(key) = &signer.key else { return Err(SignError::KeyInTransit) };
        let signature = key.sign(unsigned.token.as_bytes()).ok_or(SignError::Crypto)?;
        unsigned.completed(&signature)
    }

    /// Like [`Self::sign`], but has `vault` make the signature if the key is there.
    #[cfg(feature = "transit")]
    pub async fn sign_with<C: Serialize + ?Sized>(
        &self,
        vault: &super::Vault,
        claims: &C,
        lifetime: Option<Duration>,
    ) -> Result<Signed, SignError> {
        let Some(PrivateHalf::InTransit(name)) = self.signer.as_ref().map(|signer| &signer.key) else {
            return self.sign(claims, lifetime, SystemTime::now());
        };
        let (signer, unsigned) = self.unsigned(claims, lifetime, SystemTime::now())?;
        let signature = vault.sign(name, signer.algorithm, &unsigned.token).await?;
        if !self.get(&signer.kid).is_some_and(|key| key.verifies(unsigned.token.as_bytes(), &signature)) {
            return Err(super::VaultError::wrong_key(name).into());
        }
        unsigned.completed(&signature)
    }

    /// The signer, and a token that still lacks its signature.
    fn unsigned<C: Serialize + ?Sized>(
        &self,
        claims: &C,
        lifetime: Option<Duration>,
        now: SystemTime,
    ) -> Result<(&Signer, Signed), SignError> {
        let signer = self.signer.as_ref().ok_or(SignError::NoSigningKey)?;
        let lifetime = lifetime.map_or(signer.ttl, |asked| asked.as_secs().min(signer.ttl));
        if lifetime == 0 {
            return Err(SignError::LifetimeTooShort);
        }
        let mut claims = match serde_json::to_value(claims) {
            Ok(Value::Object(claims)) => claims,
            Ok(_) => return Err(SignError::Claims("they must be a JSON object".into())),
            Err(error) => return Err(SignError::Claims(error.to_string())),
        };
        let (iat, exp) = (unix(&now), unix(&now) + lifetime);
        for (name, time) in [("iat", iat), ("exp", exp)] {
            if claims.insert(name.into(), time.into()).is_some_and(|given| !given.is_null()) {
                return Err(SignError::Claims(format!("leave out `{name}`, which is set when the token is signed")));
            }
        }

        let mut token = format!("{}.", signer.header);
        URL_SAFE_NO_PAD.encode_string(Value::Object(claims).to_string(), &mut token);
        let time = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
        Ok((signer, Signed { token, kid: signer.kid.clone(), issued_at: time(iat), expires_at: time(exp) }))
    }
}

impl Signed {
    fn completed(mut self, signature: &[u8]) -> Result<Self, SignError> {
        self.token.push('.');
        URL_SAFE_NO_PAD.encode_string(signature, &mut self.token);
        if self.token.len() > MAX_TOKEN_LEN { Err(SignError::TooLarge) } else { Ok(self) }
    }
}
