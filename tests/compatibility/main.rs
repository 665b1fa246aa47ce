//! What users of earlier releases have goes on working: their key rings, Secrets and folders, and the names that they use.
//!
//! `tests/fixtures/README.md` describes the fixtures. The tests in `offline` need no Kubernetes and no other tool.

#[path = "../support/mod.rs"]
mod support;

mod capture;
mod clock;
mod fixture;
mod folder;
mod proxy;
mod scene;

mod local;
mod names;
mod offline;
mod upgrade;
