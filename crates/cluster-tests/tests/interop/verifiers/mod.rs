//! Programs that fetch the keys from `keywheel serve`.
//!
//! Each program has a module that starts it from its recipe and shows it a token. `scenario` has the steps that all of
//! them go through.

mod amqp;
mod http;
mod issuer;
mod scenario;
mod signing_key;
mod tls;
mod traffic;

mod gateways;
mod kube_apiserver;
mod oauth2_proxy;
mod rabbitmq;
mod spring;
mod vault;

use serde_json::{Value, json};
use testkit::Background;

/// A running program that checks tokens.
trait Verifier {
    fn process(&mut self) -> &mut Background;

    /// The claims that its recipe asks for, apart from `iss`, `sub` and the times.
    fn claims(&self) -> Value {
        json!({"aud": "api"})
    }

    /// Shows it a token. An error means that it did not judge the token, as happens while it starts.
    fn ask(&self, token: &str) -> anyhow::Result<Answer>;
}

#[derive(Debug, PartialEq)]
enum Answer {
    Accepted,
    /// The text is what the program said.
    Refused(String),
}
