//! docs/gitops.md and examples/gitops, under the code with which Flux and Argo CD apply, compare and judge health.
//!
//! The programs in crates/cluster-tests/tests/interop/tools/flux and crates/cluster-tests/tests/interop/tools/argocd run that code one step at a time. No controller
//! of either tool runs, so a test says when they reconcile.

mod health;
mod life;
mod ownership;
mod tool;
