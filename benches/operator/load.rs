//! Many requests at once, from a client that does nothing else.

use std::ops::Range;

use futures::{StreamExt, stream};
use serde_json::{Value, json};
use testkit::{Api, block_on, policy_object};

pub struct Call {
    pub method: &'static str,
    pub path: String,
    pub body: String,
}

impl Call {
    pub fn create(api: &Api, kind: &str, object: &Value) -> Self {
        Self { method: "POST", path: api.path(kind, ""), body: object.to_string() }
    }

    pub fn patch(path: String, patch: &Value) -> Self {
        Self { method: "PATCH", path, body: patch.to_string() }
    }
}

/// Runs each job's calls in order, with `at_once` jobs under way.
pub fn run(api: &Api, at_once: usize, jobs: impl IntoIterator<Item = Vec<Call>>) {
    let client = api.client();
    block_on(stream::iter(jobs).for_each_concurrent(at_once, async |calls| {
        for Call { method, path, body } in calls {
            let media = if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
            let request = http::Request::builder().method(method).uri(path).header("content-type", media);
            client.request_text(request.body(body.into_bytes()).unwrap()).await.unwrap();
        }
    }));
}

/// The defaults, but with tokens so short that a key expires within the run once it is rotated out.
pub fn spec() -> Value {
    json!({"ttl": "1s", "propagationDelay": "1s"})
}

pub fn name(index: usize) -> String {
    format!("p{index:05}")
}

pub fn create_policies(api: &Api, indices: Range<usize>, spec: &Value) {
    let policy = |index| vec![Call::create(api, "JwtSecretPolicy", &policy_object(&name(index), spec.clone()))];
    run(api, 32, indices.map(policy));
}
