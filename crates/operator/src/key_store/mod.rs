//! Keys that are kept outside the cluster.
//!
//! `transit` makes the requests to Vault or OpenBao. `jobs` runs them in the background, so that a service which is slow or
//! gone holds no reconcile up.

mod jobs;
mod transit;

pub use jobs::ExternalKeyStore;
pub use transit::{Transit, TransitOptions};
