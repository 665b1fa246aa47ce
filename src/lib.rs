//! JWT signing keys that rotate without rejecting a valid token.
//!
//! Apps use [`token`] to sign and verify with a mounted Secret; with `default-features = false` it is the whole crate.
//! The default feature `operator` adds the `keywheel` binary, and the custom resource's types in `api`.
//!
//! ```no_run
//! use keywheel::token::Keys;
//! use serde_json::{Value, json};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let keys = Keys::open("/var/run/keys")?;
//! let signed = keys.sign(&json!({"sub": "user-1"}))?;
//! let verified = keys.verify::<Value>(&signed.token)?;
//! assert_eq!(verified.claims["sub"], "user-1");
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "operator")]
#[doc(inline)]
pub use keywheel_api as api;
#[doc(inline)]
pub use keywheel_token as token;

#[cfg(feature = "operator")]
mod cli;
#[cfg(feature = "operator")]
mod local;
#[cfg(feature = "operator")]
mod manifest;

/// The binary's entry point. It is not part of the library's interface.
#[cfg(feature = "operator")]
#[doc(hidden)]
pub use cli::main;
