//! What users of earlier releases have goes on working: their key rings, Secrets and folders, and the names that they use.
//!
//! `tests/fixtures/README.md` describes the fixtures. These tests need libfaketime, and one needs Vault.

mod clock;
mod folder;
mod key_store;
mod proxy;
mod scene;

mod checks;
mod local;
mod names;
mod upgrade;
