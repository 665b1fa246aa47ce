//! One policy with all of its objects, and the namespaces in which they are put back.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::clock;
use crate::proxy::Proxy;
use crate::support::{Cluster, Namespace, Operator, Request, items, text, wait_until};

/// The name of every scene's policy, and of its Secret unless the spec says otherwise.
pub const POLICY: &str = "auth";
pub const RING: &str = "auth-keyring";
/// The policy comes first, since it can own the others.
const KINDS: [&str; 4] = ["JwtSecretPolicy", "Secret", "ConfigMap", "Deployment"];

/// A file in `tests/fixtures/v1/cluster`.
#[derive(Serialize, Deserialize)]
pub struct Scene {
    /// The time on the operator's clock. Nothing falls due in the hour after it.
    pub time: Timestamp,
    pub objects: Vec<Value>,
}

impl Scene {
    pub fn policy(&self) -> &Value {
        &self.objects[0]
    }

    pub fn status(&self) -> &Value {
        &self.policy()["status"]
    }

    /// The Secrets and ConfigMaps that the operator delivered keys to.
    pub fn outputs(&self) -> impl Iterator<Item = &Value> {
        self.objects.iter().filter(|object| is_output(object))
    }
}

fn is_output(object: &Value) -> bool {
    object["metadata"]["annotations"]["keywheel.dev/managed"].is_string()
}

pub fn kind(object: &Value) -> &str {
    object["kind"].as_str().unwrap()
}

pub fn name(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap()
}

/// A scene's namespaces. Key rings and policies mention them, so they have the same names at every run.
pub struct Stage {
    /// The policy's namespace.
    pub home: Namespace,
    /// For a subscriber to the whole Secret.
    pub signer: Namespace,
    /// For a subscriber to the public keys.
    pub verifier: Namespace,
    proxy: Proxy,
}

impl Stage {
    pub fn new(cluster: &Cluster, scene: &str) -> Self {
        let namespace = |suffix| cluster.namespace_named(&format!("{}{suffix}", scene.replace('_', "-")));
        Self {
            home: namespace(""),
            signer: namespace("-signer"),
            verifier: namespace("-verifier"),
            proxy: Proxy::start(cluster),
        }
    }

    fn namespaces(&self) -> [&Namespace; 3] {
        [&self.home, &self.signer, &self.verifier]
    }

    pub fn namespace_of(&self, object: &Value) -> &Namespace {
        self.namespaces().into_iter().find(|ns| object["metadata"]["namespace"] == ns.name()).unwrap()
    }

    /// Every object as it is now, the policy first.
    pub fn objects(&self) -> Vec<Value> {
        let all = KINDS.into_iter().flat_map(|kind| self.namespaces().into_iter().flat_map(move |ns| ns.list(kind)));
        all.filter(|object| name(object) != "kube-root-ca.crt").collect()
    }

    /// The present version of one of a scene's objects.
    pub fn find(&self, object: &Value) -> Option<Value> {
        self.namespace_of(object).get(kind(object), name(object))
    }

    pub fn delete(&self, object: &Value) {
        self.namespace_of(object).delete(kind(object), name(object));
    }

    /// Replaces whatever is here by the scene. Only what an API server assigns, such as UIDs, differs from the file.
    pub fn load(&self, scene: &Scene) {
        self.objects().iter().for_each(|object| self.delete(object));
        let policy = self.restore(scene.policy().clone());
        for mut object in scene.objects[1..].iter().cloned() {
            if let Some(owner) = object.pointer_mut("/metadata/ownerReferences/0") {
                owner["uid"] = policy["metadata"]["uid"].clone();
            }
            self.restore(object);
        }
    }

    fn restore(&self, mut object: Value) -> Value {
        let ns = self.namespace_of(&object);
        let status = object.as_object_mut().unwrap().remove("status");
        let manager = if is_output(&object) || name(&object) == RING { "keywheel" } else { "test" };
        // An older Kubernetes may not know every field of a Deployment, but a policy must lose none.
        let validation = if kind(&object) == "Deployment" { "Ignore" } else { "Strict" };
        let options = format!("fieldManager={manager}&fieldValidation={validation}");
        let created = ns.request("POST", &format!("{}?{options}", ns.path(kind(&object), "")), &object).unwrap();

        let Some(mut status) = status else { return created };
        // A new object counts its generations from 1 again.
        let generation = &created["metadata"]["generation"];
        status["observedGeneration"] = generation.clone();
        for condition in status["conditions"].as_array_mut().unwrap() {
            if let Some(observed) = condition.get_mut("observedGeneration") {
                *observed = generation.clone();
            }
        }
        let path = format!("{}/status?{options}", ns.path(kind(&object), name(&object)));
        ns.request("PATCH", &path, &json!({"status": status})).unwrap()
    }

    /// Starts an operator to which both its own clock and the API server's say `time`.
    pub fn operator(&self, time: Timestamp) -> Operator {
        let launch = self.home.operator().watch(self.signer.name()).watch(self.verifier.name()).server(&self.proxy.url);
        let offset = clock::offset_to(time);
        self.proxy.move_clock_by(offset);
        clock::moved_by(offset).into_iter().fold(launch, |launch, (name, value)| launch.env(name, value)).start()
    }

    /// Runs an operator until it has opened the key ring and finished a pass over the policy. Returns its writes.
    pub fn visit(&self, time: Timestamp) -> Vec<Request> {
        let mut operator = self.operator(time);
        wait_until("a pass over the policy", || {
            let metrics = operator.metrics();
            // A pass is counted when it ends, and this policy is the only one that the operator sees.
            metrics.get("keywheel_reconciles_total", &[]) >= Some(1.0)
                && metrics.get("jwt_secrets_active_count", &[("policy", POLICY)]).is_some()
        });
        operator.signal("TERM");
        assert!(operator.wait().success());
        assert!(!operator.requests().is_empty(), "the audit log does not show this operator, so it proves nothing");
        operator.writes()
    }

    /// The states of the policy's keys, such as `Current Next Retired`.
    pub fn states(&self) -> String {
        let status = self.home.status(POLICY);
        items(&status["keys"]).iter().map(|key| text(&key["state"])).collect::<Vec<_>>().join(" ")
    }
}
