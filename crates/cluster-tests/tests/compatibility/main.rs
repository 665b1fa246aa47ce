//! What users of earlier releases have goes on working: their key rings, Secrets and folders, and the names that they use.
//!
//! `tests/fixtures/README.md` describes the fixtures. The tests in `offline` need no Kubernetes and no other tool.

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
