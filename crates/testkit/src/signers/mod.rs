//! The harness for programs that sign with keywheel's keys, or that read them from files.
//!
//! A [`software::Software`] says how to start a program, how to get a token from it, and how to show it one. `scenario`
//! does the rest.

pub mod curl;
pub mod jwt;
pub mod pods;
pub mod recipe;
pub mod scenario;
pub mod software;
