//! The tests that need no Kubernetes.

mod coverage;
mod library;
mod local;
pub mod names;
