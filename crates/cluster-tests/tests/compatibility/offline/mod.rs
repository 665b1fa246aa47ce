//! The tests that need no Kubernetes and no other tool.

mod coverage;
mod library;
pub mod names;
