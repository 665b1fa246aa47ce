//! The harness of the integration tests: a real control plane, the real chart and the real binary.
//!
//! ```ignore
//! #[test]
//! fn a_policy_rotates() {
//!     let ns = testkit::namespace();
//!     let operator = ns.operator().start();
//!     ns.policy("auth", json!({"propagationDelay": "1s", "rotation": {"interval": "3s"}}));
//!     let first = ns.ready("auth")["currentKid"].clone();
//!     testkit::wait_until("a rotation", || ns.status("auth")["currentKid"] != first);
//!     assert!(ns.entries("auth").contains_key("jwks.json"));
//! }
//! ```
//!
//! Everything is synchronous, and panics where a test would only `unwrap`; the `try_` methods return the refusal
//! instead. A failing test prints its operators' logs and its policies' status.

pub mod answer;
pub mod cli;
pub mod client;
pub mod faults;
pub mod fixture;
pub mod http;
pub mod imports;
pub mod pods;
pub mod program;
pub mod release;
pub mod sharing;
pub mod signers;
pub mod steps;
pub mod traffic;
pub mod vault;
pub mod verifiers;
pub mod volume;
pub mod workload;

mod api;
mod audit;
mod cluster;
mod invariants;
mod namespace;
mod operator;
mod policy;
mod process;
mod relay;
mod wait;

pub use self::http::{Metrics, http_get, http_get_within};
pub use api::{Api, Refusal, block_on, runtime};
pub use audit::Request;
pub use cluster::{Cluster, SYSTEM_NAMESPACE};
pub use namespace::{Namespace, namespace};
pub use operator::{Launch, Operator};
pub use policy::{Entries, FORCE_ROTATE, ROTATE, policy_object};
pub use process::{Background, Output, Run, binary, command, hack, keywheel, repository, tool};
pub use relay::Relay;
pub use wait::{eventually, eventually_within, next_second, wait_until};

/// The items of a JSON array. Anything else, such as an absent field, has none.
pub fn items(array: &serde_json::Value) -> &[serde_json::Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

#[track_caller]
pub fn text(value: &serde_json::Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).into()
}

#[track_caller]
pub fn assert_says(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in:\n{message}");
    }
}
