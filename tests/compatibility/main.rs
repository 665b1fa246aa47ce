//! What users of earlier releases have goes on working: their key rings, Secrets and folders, and the names that they use.
//!
//! `tests/fixtures/README.md` describes the fixtures. The tests in `offline` need no Kubernetes and no other tool.

#[path = "../support/mod.rs"]
mod support;
// Only the scene with Transit uses these two, and not all of them.
#[allow(dead_code)]
#[path = "../interop/program.rs"]
mod program;
#[allow(dead_code)]
#[path = "../interop/vault.rs"]
mod vault;

mod capture;
mod clock;
mod fixture;
mod folder;
mod key_store;
mod proxy;
mod scene;

mod checks;
mod local;
mod names;
mod offline;
mod upgrade;
