//! The harness for programs that fetch the keys from `keywheel serve`.
//!
//! A [`Verifier`] starts a program from its recipe and shows it a token. `scenario` has the steps that all go through.

pub mod http;
pub mod issuer;
pub mod scenario;
pub mod signing_key;
pub mod tls;
pub mod traffic;

use serde_json::{Value, json};

use crate::Background;

/// A running program that checks tokens.
pub trait Verifier {
    fn process(&mut self) -> &mut Background;

    /// The claims that its recipe asks for, apart from `iss`, `sub` and the times.
    fn claims(&self) -> Value {
        json!({"aud": "api"})
    }

    /// Shows it a token. An error means that it did not judge the token, as happens while it starts.
    fn ask(&self, token: &str) -> anyhow::Result<Answer>;
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    Accepted,
    /// The text is what the program said.
    Refused(String),
}
