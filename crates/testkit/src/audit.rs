//! The API server's own record of what a client asked for.

use std::fs::File;
use std::io::{BufRead, BufReader};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use super::Cluster;

/// One request. Fields that do not apply to it are empty.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// `get`, `list`, `watch`, `create`, `update`, `patch` or `delete`.
    pub verb: String,
    /// As RBAC spells it: `secrets`, `jwtsecretpolicies/status`.
    pub resource: String,
    pub namespace: String,
    pub name: String,
    pub uri: String,
    pub code: u16,
    pub received: jiff::Timestamp,
}

impl Request {
    pub fn is_write(&self) -> bool {
        !["get", "list", "watch"].contains(&self.verb.as_str())
    }
}

/// The requests made with one ServiceAccount token. The log names each token by its `jti`.
pub(super) fn requests(cluster: &Cluster, token: &str) -> Vec<Request> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap();
    let credential = format!("JTI={}", serde_json::from_slice::<Value>(&claims).unwrap()["jti"].as_str().unwrap());
    let lines = BufReader::new(File::open(cluster.dir().join("audit.log")).unwrap()).lines().map_while(Result::ok);
    // The last line may be half written.
    let records = lines.filter(|line| line.contains(&credential)).filter_map(|line| serde_json::from_str(&line).ok());
    // A watch is logged when it starts and again when it ends.
    records
        .filter(|record: &Value| (record["verb"] == "watch") == (record["stage"] == "ResponseStarted"))
        .map(parse)
        .collect()
}

fn parse(record: Value) -> Request {
    let text = |pointer| record.pointer(pointer).and_then(Value::as_str).unwrap_or_default().to_owned();
    Request {
        verb: text("/verb"),
        resource: format!("{}/{}", text("/objectRef/resource"), text("/objectRef/subresource"))
            .trim_end_matches('/')
            .into(),
        namespace: text("/objectRef/namespace"),
        name: text("/objectRef/name"),
        uri: text("/requestURI"),
        code: record["responseStatus"]["code"].as_u64().unwrap_or_default() as u16,
        received: text("/requestReceivedTimestamp").parse().unwrap(),
    }
}
