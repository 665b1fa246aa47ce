//! The harness for programs that fetch the keys from `keywheel serve`.
//!
//! A [`Verifier`] starts a program from its recipe and shows it a token. `scenario` has the steps that all go through.

pub mod caller;
pub mod issuer;
pub mod scenario;
pub mod signing_key;
pub mod tls;

pub use caller::Caller;
pub use issuer::Issuer;
pub use scenario::*;
pub use signing_key::{SigningKey, unix_now};

use serde_json::{Value, json};

use crate::{Background, http::Reply};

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

impl Reply {
    /// What this reply says of a token, from a program that refuses tokens with the status `refusal`.
    pub fn answer(self, refusal: u16) -> anyhow::Result<Answer> {
        match self.status {
            200 => Ok(Answer::Accepted),
            status if status == refusal => Ok(Answer::Refused(format!("{}\n{}", self.head, self.body))),
            _ => anyhow::bail!("an unexpected reply: {self:?}"),
        }
    }
}
