//! The harness for programs that sign with keywheel's keys, or that read them from files.
//!
//! A [`software::Software`] says how to start a program, how to get a token from it, and how to show it one. `scenario`
//! does the rest.

pub mod curl;
pub mod jwt;
pub mod pods;
pub mod recipe;
pub mod scenario;
pub mod scripts;
pub mod software;

pub use curl::Request;
pub use pods::{Container, Instance, MOUNT_PATH, Pods};
pub use recipe::{Recipe, manifest};
pub use scenario::rotate_expire_and_revoke;
pub use software::*;
