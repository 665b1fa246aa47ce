//! The errors of loading keys, signing and verifying. None of them contains key material.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

/// Why the keys could not be loaded.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// A file could not be read.
    #[error("cannot read {}: {cause}", path.display())]
    #[non_exhaustive]
    Read {
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        cause: Arc<io::Error>,
    },
    /// An entry is absent, or is not what keywheel writes.
    #[error("the entry {entry} {problem}")]
    #[non_exhaustive]
    Entry {
        /// The entry's name, such as `jwks.json`.
        entry: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// The entries are sound, and accept no key.
    #[error("no usable key: all were revoked or withdrawn, or this is not a keywheel Secret; see `keywheel status`")]
    NoKeys,
    /// The thread that follows the directory could not be started.
    #[error("cannot start the thread that reloads the keys: {0}")]
    Thread(Arc<io::Error>),
}

impl LoadError {
    pub(super) fn entry(entry: &'static str, problem: impl Into<String>) -> Self {
        Self::Entry { entry, problem: problem.into() }
    }
}

/// Why no token was signed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SignError {
    /// The keys only verify.
    #[error(
        "no signing key: current.jwk or current.transit is not mounted, or its key was revoked and has no successor"
    )]
    NoSigningKey,
    /// The Current key is in Transit, so only `Keys::sign_with` can sign.
    #[error("the signing key is in Vault; use Keys::sign_with, from keywheel's feature `transit`")]
    KeyInTransit,
    /// Vault did not sign.
    #[cfg(feature = "transit")]
    #[error(transparent)]
    Vault(#[from] super::VaultError),
    /// The claims are not a JSON object, or set `iat` or `exp`.
    #[error("cannot sign these claims: {0}")]
    Claims(String),
    /// The lifetime asked for is under a second.
    #[error("a token's lifetime must be at least one second")]
    LifetimeTooShort,
    /// The token would be over 16 KiB, which verifiers refuse.
    #[error("the token would be over 16 KiB; sign fewer claims")]
    TooLarge,
    /// The cryptography library failed.
    #[error("the cryptography library could not make a signature")]
    Crypto,
}

/// Why a token is refused.
///
/// The signature is checked before the claims, so the errors from [`Expired`](Self::Expired) on are about a token that
/// an accepted key did sign.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VerifyError {
    /// The token is over 16 KiB.
    #[error("the token is over 16 KiB")]
    TooLarge,
    /// The text is not a signed JWT.
    #[error("not a signed JWT: {0}")]
    Malformed(&'static str),
    /// The token names a key that is not accepted: expired, revoked, not yet delivered here, or somebody else's.
    #[error("the key {kid:?} is not among the accepted keys")]
    #[non_exhaustive]
    UnknownKey {
        /// The kid in the token, cut to 256 characters. Whoever sent the token chose it.
        kid: String,
    },
    /// The header's `alg` is not the algorithm of the key that the token names, or of any key if it names none.
    #[error("the token's algorithm is not that of its key")]
    WrongAlgorithm,
    /// The key that the token names did not sign it. If it names none, no accepted key did.
    #[error("the signature is not from an accepted key")]
    BadSignature,
    /// The token's `exp` has passed.
    #[error("the token has expired (exp {})", unix(at))]
    #[non_exhaustive]
    Expired {
        /// Its `exp`.
        at: SystemTime,
    },
    /// The token's `nbf` has not come.
    #[error("the token is not valid yet (nbf {})", unix(until))]
    #[non_exhaustive]
    NotYetValid {
        /// Its `nbf`.
        until: SystemTime,
    },
    /// `iss` is absent, or is not an issuer asked for.
    #[error("the token is not from the expected issuer")]
    WrongIssuer,
    /// `aud` names no audience asked for, or is absent though one was. With none asked for, the token has an `aud`.
    #[error("the token is not for the expected audience, which the verifier must name with `Checks::audience`")]
    WrongAudience,
    /// `exp` is absent, or the claims do not have the types that they should.
    #[error("the token's claims are unusable: {0}")]
    Claims(String),
}

pub(super) fn unix(time: &SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl VerifyError {
    #[doc(hidden)]
    pub fn unknown_key(kid: &str) -> Self {
        Self::UnknownKey { kid: kid.into() }
    }
}
