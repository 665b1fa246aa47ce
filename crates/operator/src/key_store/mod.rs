//! Keys that are kept outside the cluster.
//!
//! [`KeyService`] is all that the operator needs of such a place, and `transit` implements it for Vault and OpenBao.
//! `jobs` runs its requests in the background, so that a service which is slow or gone holds no reconcile up.

mod jobs;
mod transit;

use futures::future::BoxFuture;
pub use jobs::ExternalKeyStore;
use keywheel_keys::{KeyKind, Material};
pub use transit::{Transit, TransitOptions};

/// Every request can be repeated, because the operator may have been cut off in the middle of it.
pub trait KeyService: Send + Sync {
    /// Makes a key whose private half cannot be exported, unless there is one of this name. Returns its public half, or
    /// `None` if the key that has the name is not such a key.
    fn create<'a>(&'a self, name: &'a str, kind: KeyKind) -> BoxFuture<'a, Result<Option<Material>, ServiceError>>;

    fn exists<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<bool, ServiceError>>;

    /// Succeeds if the key is gone afterwards.
    fn delete<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<(), ServiceError>>;
}

#[derive(Clone, Debug, PartialEq)]
pub struct ServiceError {
    /// The cause and the fix, in words that are safe to show.
    pub message: String,
    /// A request for any other key would fail too.
    pub is_general: bool,
}
