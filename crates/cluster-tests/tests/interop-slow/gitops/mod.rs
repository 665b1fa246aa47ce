//! docs/gitops.md and examples/gitops, under the code with which Flux and Argo CD apply, compare and judge health.
//!
//! The programs in the `interop` suite's tools/flux and tools/argocd run that code one step at a time. No controller
//! of either tool runs, so a test says when they reconcile.

mod health;
mod life;
mod ownership;
mod tool;
