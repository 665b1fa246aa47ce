//! The forms in which a policy can have its kids and keys kept and written.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How a new key's kid is made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum KidFormat {
    /// The time of its creation and a random word.
    #[default]
    Dated,
    /// The SHA-256 thumbprint of its JWK, by RFC 7638.
    Thumbprint,
    /// The SHA-256 of its public key in DER, as Kubernetes computes it.
    SpkiSha256,
    /// The key id of libtrust, as Docker registry 2 computes it.
    Libtrust,
}

/// How an app turns the text of its HMAC secret into bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum HmacEncoding {
    /// The text itself is the secret.
    #[default]
    Text,
    /// Standard base64, with padding.
    Base64,
    /// URL-safe base64, without padding.
    Base64Url,
    /// Lower-case hexadecimal.
    Hex,
}

/// What an imported entry is, where that cannot be told from looking at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum EntryFormat {
    /// An HMAC secret, even if it looks like JSON or a key file.
    Text,
}

/// Whose private halves the templates see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PrivateKeys {
    /// Only the Current key's.
    #[default]
    Current,
    /// Those of the Next and Retired keys too.
    All,
}

/// Where private keys are made and kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum KeyStore {
    /// In the key ring's Secret.
    #[default]
    Secret,
    /// In the Transit engine of Vault or OpenBao, which they never leave.
    Transit,
}

impl KeyStore {
    pub fn is_secret(&self) -> bool {
        *self == Self::Secret
    }
}
