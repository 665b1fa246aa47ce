//! The floor: a client that watches and reads nothing, and makes only the four writes that a new policy needs.

use std::time::Instant;

use serde_json::{Value, json};
use testkit::{Api, Cluster, Namespace, SYSTEM_NAMESPACE};

use crate::load::{self, Call};

/// What the operator wrote for one policy, so that the floor writes objects of the same size.
pub struct Sample {
    keyring: Value,
    secret: Value,
    status: Value,
    note: Value,
}

impl Sample {
    pub fn of(namespace: &Namespace) -> Self {
        let name = load::name(0);
        Self {
            keyring: namespace.get("Secret", &format!("{name}-keyring")).unwrap(),
            secret: namespace.get("Secret", &name).unwrap(),
            status: namespace.status(&name),
            note: namespace.events(&name)[0]["message"].clone(),
        }
    }

    fn calls(&self, api: &Api, name: &str) -> Vec<Call> {
        let secret = |like: &Value, name: &str| {
            let metadata = json!({"name": name, "labels": like["metadata"]["labels"], "annotations": like["metadata"]["annotations"]});
            Call::create(api, "Secret", &json!({"metadata": metadata, "type": like["type"], "data": like["data"]}))
        };
        let event = json!({
            "metadata": {"name": name}, "eventTime": "2027-01-01T00:00:00.000000Z", "type": "Normal",
            "reason": "KeysCreated", "action": "Reconcile", "note": self.note,
            "regarding": {"apiVersion": "keywheel.dev/v1", "kind": "JwtSecretPolicy", "namespace": api.name(), "name": name},
            "reportingController": "keywheel.dev/operator", "reportingInstance": "floor",
        });
        let events = format!("/apis/events.k8s.io/v1/namespaces/{}/events", api.name());
        vec![
            secret(&self.keyring, &format!("{name}-keyring")),
            secret(&self.secret, name),
            Call { method: "POST", path: events, body: event.to_string() },
            Call::patch(api.path("JwtSecretPolicy", name) + "/status", &json!({"status": self.status})),
        ]
    }

    /// The seconds that it takes for `count` policies, on a new cluster and as the operator's ServiceAccount.
    pub fn floor(&self, count: usize, at_once: usize) -> f64 {
        let cluster = Cluster::without_controllers();
        let namespace = cluster.namespace();
        load::create_policies(&namespace, 0..count, &load::spec());
        let token = cluster.token(SYSTEM_NAMESPACE, "keywheel");
        let api = Api::connect(&cluster.write_kubeconfig(cluster.server(), &token, namespace.name()));
        let jobs: Vec<_> = (0..count).map(|index| self.calls(&api, &load::name(index))).collect();
        let started = Instant::now();
        load::run(&api, at_once, jobs);
        started.elapsed().as_secs_f64()
    }
}
