//! JWT signing keys that rotate without rejecting a valid token.
//!
//! Apps use [`token`] to sign and verify with a mounted Secret; with `default-features = false` it is the whole crate.
//! The default feature `operator` adds the `keywheel` binary, and the custom resource's types in `api`.

pub mod token;

#[cfg(feature = "operator")]
pub mod api;
#[cfg(feature = "operator")]
mod cli;
#[cfg(feature = "operator")]
mod engine;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(feature = "operator")]
mod jose;
#[cfg(feature = "operator")]
mod local;
#[cfg(feature = "operator")]
mod manifest;
#[cfg(feature = "operator")]
mod operator;
#[cfg(feature = "operator")]
mod process;
#[cfg(feature = "operator")]
mod render;
#[cfg(feature = "operator")]
mod resource;
#[cfg(feature = "operator")]
mod ring;
#[cfg(feature = "operator")]
mod serve;

/// The binary's entry point. It is not part of the library's interface.
#[cfg(feature = "operator")]
#[doc(hidden)]
pub use cli::main;
