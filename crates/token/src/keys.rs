//! [`Keys`], the handle through which apps sign and verify, and the thread that keeps it up to date.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};
use std::{fmt, thread};

use arc_swap::ArcSwap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::directory::Snapshot;
use super::{Checks, KeySet, LoadError, SignError, Signed, Verified, VerifyError};

/// The directory is polled instead of watched, because polling works on every file system and reading a few small files
/// costs very little.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The keys in a directory: a mounted Secret or ConfigMap, or the output of `keywheel local`.
///
/// A background thread rereads the directory four times a second, until the last clone is dropped. Signing and
/// verifying do no I/O and never wait for that thread, so async code can call them.
#[derive(Clone)]
pub struct Keys(Arc<KeysInner>);

struct KeysInner {
    dir: PathBuf,
    set: ArcSwap<KeySet>,
    status: ArcSwap<Status>,
    /// The entries that `set` was parsed from. The mutex stays locked for a whole reload, so that a slow reload cannot
    /// overwrite the result of a later one.
    source: Mutex<Snapshot>,
}

/// How reloading is going, for a readiness probe.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// When the keys in use were last seen to be those in the directory.
    pub last_reload: SystemTime,
    /// What was wrong at the latest attempt, if anything.
    pub last_error: Option<LoadError>,
    /// How many keys are accepted.
    pub accepted_keys: usize,
    /// Whether there is a key to sign with.
    pub can_sign: bool,
}

impl Status {
    fn of(set: &KeySet) -> Self {
        Self {
            last_reload: SystemTime::now(),
            last_error: if set.accepted.is_empty() { Some(LoadError::NoKeys) } else { set.signing_error.clone() },
            accepted_keys: set.accepted.len(),
            can_sign: set.signer.is_some(),
        }
    }
}

impl Keys {
    /// Loads the keys in `dir`, and follows them from then on.
    ///
    /// `jwks.json` is enough to verify. Signing also needs `current.jwk` and `ttl`.
    ///
    /// # Errors
    ///
    /// If there is no usable key, or the signing entries are there and faulty.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, LoadError> {
        // The path is made absolute, so that reloads still find it if the process changes its working directory.
        let dir = std::path::absolute(&dir).unwrap_or_else(|_| dir.as_ref().into());
        let source = Snapshot::read(&dir)?;
        let set = source.parse()?;
        let status = Status::of(&set);
        if let Some(error) = status.last_error {
            return Err(error);
        }
        let (set, status) = (ArcSwap::from_pointee(set), ArcSwap::from_pointee(status));
        let shared = Arc::new(KeysInner { dir, set, status, source: Mutex::new(source) });

        let followed = Arc::downgrade(&shared);
        let follow = move || {
            loop {
                thread::sleep(POLL_INTERVAL);
                let Some(shared) = followed.upgrade() else { return };
                // The result can be ignored, because `reload` also records any error in the status.
                let _ = Self(shared).reload();
            }
        };
        thread::Builder::new().name("keywheel-reload".into()).spawn(follow).map_err(|e| LoadError::Thread(e.into()))?;
        Ok(Self(shared))
    }

    /// Signs `claims` with the Current key, adding `iat`, and an `exp` that is the Secret's `ttl` later.
    ///
    /// # Errors
    ///
    /// If there is no signing key, or `claims` is not a JSON object, sets `iat` or `exp`, or is too large.
    pub fn sign<C: Serialize + ?Sized>(&self, claims: &C) -> Result<Signed, SignError> {
        self.0.set.load().sign(claims, None, SystemTime::now())
    }

    /// Like [`sign`](Self::sign), for `lifetime` in whole seconds or the Secret's `ttl`, whichever is shorter.
    ///
    /// # Errors
    ///
    /// As for `sign`, and if `lifetime` is under a second.
    pub fn sign_for<C: Serialize + ?Sized>(&self, claims: &C, lifetime: Duration) -> Result<Signed, SignError> {
        self.0.set.load().sign(claims, Some(lifetime), SystemTime::now())
    }

    /// Like [`sign_for`](Self::sign_for), but has `vault` make the signature if the Current key is in Transit. An app that
    /// signs in this way works through a change of `keyStore` in either direction. Without a `lifetime`, it is the `ttl`.
    ///
    /// This needs a Tokio runtime, and the entries `jwks.json`, `current.transit`, `current.kid` and `ttl`.
    ///
    /// # Errors
    ///
    /// As for `sign_for`, and if Vault does not sign.
    #[cfg(feature = "transit")]
    pub async fn sign_with<C: Serialize + ?Sized>(
        &self,
        vault: &super::Vault,
        claims: &C,
        lifetime: Option<Duration>,
    ) -> Result<Signed, SignError> {
        self.0.set.load_full().sign_with(vault, claims, lifetime).await
    }

    /// Checks the signature, `exp` and `nbf` of `token`, and returns its claims. A token that has an `aud` is refused:
    /// name your audience with [`verify_with`](Self::verify_with).
    ///
    /// The key is the one named by the header's `kid`, else by a `keyId` claim. With neither, every accepted key is
    /// tried. An unknown name is tried only against keys whose kid starts with `imported-`.
    ///
    /// # Errors
    ///
    /// If the token is refused.
    pub fn verify<C: DeserializeOwned>(&self, token: &str) -> Result<Verified<C>, VerifyError> {
        self.verify_with(token, &Checks::default())
    }

    /// Like [`verify`](Self::verify), with an issuer, an audience or leeway.
    ///
    /// # Errors
    ///
    /// If the token is refused.
    pub fn verify_with<C: DeserializeOwned>(&self, token: &str, checks: &Checks) -> Result<Verified<C>, VerifyError> {
        self.0.set.load().verify(token, checks, SystemTime::now())
    }

    /// The keys as they are now.
    #[doc(hidden)]
    pub fn snapshot(&self) -> Arc<KeySet> {
        self.0.set.load_full()
    }

    /// The last reload and its error.
    #[must_use]
    pub fn status(&self) -> Status {
        Status::clone(&self.0.status.load())
    }

    /// Rereads the directory now, without waiting for the background thread. This blocks on file I/O.
    ///
    /// If `jwks.json` cannot be read or parsed, the last good keys stay in use. A key set that is sound always takes
    /// effect, even an empty one: that is how a revocation arrives.
    ///
    /// # Errors
    ///
    /// What [`Status::last_error`] then holds.
    pub fn reload(&self) -> Result<(), LoadError> {
        let mut source = self.0.source.lock().unwrap_or_else(PoisonError::into_inner);
        let status = match self.0.refresh(&mut source) {
            Ok(()) => Status::of(&self.0.set.load()),
            Err(error) => Status { last_error: Some(error), ..self.status() },
        };
        let outcome = status.last_error.clone().map_or(Ok(()), Err);
        self.0.status.store(Arc::new(status));
        outcome
    }
}

impl KeysInner {
    fn refresh(&self, source: &mut Snapshot) -> Result<(), LoadError> {
        let snapshot = Snapshot::read(&self.dir)?;
        if !snapshot.same_as(source) {
            let mut set = snapshot.parse()?;
            set.fall_back_on(&self.set.load());
            self.set.store(Arc::new(set));
            *source = snapshot;
        }
        Ok(())
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("dir", &self.0.dir).field("status", &self.status()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::mpsc;

    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn signing_verifying_and_the_status_do_not_wait_for_a_reload_that_hangs() {
        let dir = tempfile::tempdir().unwrap();
        let jwk = json!({"kty": "oct", "alg": "HS256", "kid": "a", "k": "A".repeat(64)});
        for (name, content) in [("jwks.json", json!({"keys": [jwk]})), ("current.jwk", jwk), ("ttl", json!(600))] {
            fs::write(dir.path().join(name), content.to_string()).unwrap();
        }
        let keys = Keys::open(dir.path()).unwrap();
        let (app, (done, outcome)) = (keys.clone(), mpsc::channel());

        let _reloading = keys.0.source.lock().unwrap();
        thread::spawn(move || {
            let verified = app.verify::<Value>(&app.sign(&json!({})).unwrap().token);
            done.send(verified.is_ok() && app.status().can_sign)
        });
        assert_eq!(outcome.recv_timeout(Duration::from_secs(30)), Ok(true));
    }
}
