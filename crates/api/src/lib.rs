//! The `JwtSecretPolicy` custom resource.
//!
//! Doc comments on its fields are what `kubectl explain` shows. Install the CRD that `keywheel crd` prints: it adds
//! defaults and rules that `CustomResourceExt::crd` does not.
//!
//! Later releases add fields and variants. So build these types from their defaults or from JSON, and end each `match` with `_`.

#![warn(missing_docs)]

mod cron;
mod duration;
#[doc(hidden)]
pub mod names;
#[doc(hidden)]
pub mod reason;
#[doc(hidden)]
pub mod recipients;
#[doc(hidden)]
pub mod schedule;
#[doc(hidden)]
pub mod schema;
mod severity;
#[doc(hidden)]
pub mod shell;
mod spec;
mod status;
#[doc(hidden)]
pub mod validate;
#[doc(hidden)]
pub mod windows;

pub use duration::{Duration, DurationError};
#[doc(hidden)]
pub use keywheel_formats::Family;
pub use keywheel_formats::{Algorithm, EntryFormat, HmacEncoding, KeyStore, KidFormat, PrivateKeys};
pub use spec::{
    DeletionPolicy, Escrow, Import, ImportEntry, JwtSecretPolicy, JwtSecretPolicySpec, Placeholder, Publish, ReplicaOf,
    Revoke, Rotation, SecretOutput, Share, Verify, Window,
};
pub use status::{
    HistoryEntry, Holder, JwtSecretPolicyStatus, KeyState, KeyStatus, KeyringStatus, OtherKid, ReplicaStatus,
    Unclaimed, WaitingForWindow,
};
