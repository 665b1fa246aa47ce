//! The `JwtSecretPolicy` custom resource.
//!
//! Doc comments on its fields are what `kubectl explain` shows. Install the CRD that `keywheel crd` prints: it adds
//! defaults and rules that `CustomResourceExt::crd` does not.

mod algorithm;
mod cron;
mod duration;
mod formats;
pub(crate) mod names;
pub(crate) mod reason;
pub(crate) mod recipients;
pub(crate) mod schedule;
pub(crate) mod schema;
mod severity;
pub(crate) mod shell;
mod spec;
mod status;
pub(crate) mod validate;
pub(crate) mod windows;

pub use algorithm::Algorithm;
pub(crate) use algorithm::Family;
pub use duration::{Duration, DurationError};
pub use formats::{EntryFormat, HmacEncoding, KeyStore, KidFormat, PrivateKeys};
pub use spec::{
    DeletionPolicy, Escrow, Import, ImportEntry, JwtSecretPolicy, JwtSecretPolicySpec, Placeholder, Publish, ReplicaOf,
    Revoke, Rotation, SecretOutput, Share, Verify, Window,
};
pub use status::{
    HistoryEntry, Holder, JwtSecretPolicyStatus, KeyState, KeyStatus, KeyringStatus, OtherKid, ReplicaStatus,
    Unclaimed, WaitingForWindow,
};
