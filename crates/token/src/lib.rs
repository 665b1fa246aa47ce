//! Sign and verify tokens with a mounted keywheel Secret, following its rotations. Apps use this as `keywheel::token`.

#![warn(missing_docs)]

mod directory;
mod error;
mod jwk;
mod keys;
mod set;
mod sign;
#[cfg(feature = "transit")]
#[doc(hidden)]
pub mod vault;
mod verify;

pub use error::{LoadError, SignError, VerifyError};
pub use keys::{Keys, Status};
#[doc(hidden)]
pub use set::KeySet;
pub use sign::Signed;
#[cfg(feature = "transit")]
pub use vault::{Vault, VaultError};
pub use verify::{Checks, Verified};

/// The longest token, in bytes, that is signed or verified.
const MAX_TOKEN_LEN: usize = 16 * 1024;
