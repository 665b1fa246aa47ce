//! One policy with all of its objects, and the namespaces in which they are put back.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use testkit::{Cluster, Entries, Launch, Namespace, Operator, Request, text, wait_until};

use crate::clock;
use crate::key_store::{Backups, KeyStore};
use crate::proxy::Proxy;

/// The name of every scene's policy, and of its Secret unless the spec says otherwise.
pub const POLICY: &str = "auth";
pub const RING: &str = "auth-keyring";
/// A replica's credentials. They are for one run's API server, so they are not part of a scene.
pub const CREDENTIALS: &str = "owner";
/// The policy comes first, since it can own the others.
const KINDS: [&str; 5] = ["JwtSecretPolicy", "Secret", "ConfigMap", "Deployment", "Pod"];

/// A file in `tests/fixtures/SET/cluster`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Scene {
    /// The time on the operator's clock. Nothing falls due in the hour after it.
    pub time: Timestamp,
    pub objects: Vec<Value>,
    /// The age key that opens the escrow.
    #[serde(default)]
    pub escrow_key: Option<String>,
    #[serde(default)]
    pub vault: Backups,
}

impl Scene {
    pub fn policy(&self) -> &Value {
        &self.objects[0]
    }

    pub fn status(&self) -> &Value {
        &self.policy()["status"]
    }

    /// The policy that is a replica of [`Self::policy`].
    pub fn replica(&self) -> Option<&Value> {
        self.objects.iter().find(|object| object["spec"]["replicaOf"].is_object())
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

/// The entries of a Secret or a ConfigMap. All of those in the fixtures are text.
pub fn entries(object: &Value) -> Entries {
    let decode = |value: &Value| match kind(object) {
        "Secret" => String::from_utf8(BASE64_STANDARD.decode(text(value)).unwrap()).unwrap(),
        _ => text(value),
    };
    object["data"].as_object().into_iter().flatten().map(|(entry, value)| (entry.clone(), decode(value))).collect()
}

/// A scene's namespaces. Key rings and policies mention them, so they have the same names at every run.
pub struct Stage {
    /// The policy's namespace.
    pub home: Namespace,
    /// For a subscriber to the whole Secret, or a replica's placeholder.
    pub signer: Namespace,
    /// For a subscriber to the public keys, or a replica.
    pub verifier: Namespace,
    pub key_store: Option<KeyStore>,
    vault_token: NamedTempFile,
    proxy: Proxy,
    /// How a replica reaches its owner, and the certificate that it meets there.
    remote: (Proxy, String),
}

impl Stage {
    pub fn new(cluster: &Cluster, set: &str, scene: &str) -> Self {
        let home = if set == "v1" { scene.into() } else { format!("{set}-{scene}") }.replace('_', "-");
        let namespace = |suffix| cluster.namespace_named(&format!("{home}{suffix}"));
        Self {
            home: namespace(""),
            signer: namespace("-signer"),
            verifier: namespace("-verifier"),
            key_store: None,
            vault_token: NamedTempFile::new().unwrap(),
            proxy: Proxy::start(cluster),
            remote: Proxy::with_tls(cluster),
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
        all.filter(|object| !["kube-root-ca.crt", CREDENTIALS].contains(&name(object))).collect()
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
        let (rings, others): (Vec<_>, Vec<_>) = scene.objects[1..].iter().partition(|object| name(object) == RING);
        let mut uids: Vec<(String, String)> = Vec::new();
        for mut object in others.into_iter().chain(rings).cloned() {
            if let Some(owner) = object.pointer_mut("/metadata/ownerReferences/0") {
                owner["uid"] = policy["metadata"]["uid"].clone();
            }
            // A ring knows a replica's placeholder by its UID, which an upgrade would leave as it was.
            if name(&object) == RING {
                let ring = entries(&object).remove("keyring.json").unwrap();
                let ring = uids.iter().fold(ring, |ring, (captured, present)| ring.replace(captured, present));
                object["data"]["keyring.json"] = json!(BASE64_STANDARD.encode(ring));
            }
            let captured = object["metadata"]["uid"].as_str().map(str::to_owned);
            let present = text(&self.restore(object)["metadata"]["uid"]);
            uids.extend(captured.map(|captured| (captured, present)));
        }
        if scene.replica().is_some() {
            self.let_replica_in();
        }
    }

    /// Gives the replica's namespace credentials for the placeholder, with the rights of examples/regions.
    fn let_replica_in(&self) {
        let (signer, (proxy, certificate)) = (&self.signer, &self.remote);
        signer.apply(json!({"kind": "ServiceAccount", "metadata": {"name": "replica"}}));
        let verbs = ["get", "list", "watch", "patch"];
        let rule = json!({"apiGroups": [""], "resources": ["secrets"], "resourceNames": [POLICY], "verbs": verbs});
        signer.grant(signer.name(), "replica", json!([rule]));
        let token = signer.cluster().token(signer.name(), "replica");
        let (server, token) = (proxy.url.as_bytes(), token.as_bytes());
        self.verifier.store(
            CREDENTIALS,
            POLICY,
            &[("server", server), ("ca.crt", certificate.as_bytes()), ("token", token)],
        );
    }

    fn restore(&self, mut object: Value) -> Value {
        let ns = self.namespace_of(&object);
        let status = object.as_object_mut().unwrap().remove("status");
        object["metadata"].as_object_mut().unwrap().remove("uid");
        let manager = if is_output(&object) || name(&object) == RING { "keywheel" } else { "test" };
        // An older Kubernetes may not know every field of a workload, but a policy must lose none.
        let validation = if ["Deployment", "Pod"].contains(&kind(&object)) { "Ignore" } else { "Strict" };
        let options = format!("fieldManager={manager}&fieldValidation={validation}");
        let created = ns.request("POST", &format!("{}?{options}", ns.path(kind(&object), "")), &object).unwrap();

        let Some(mut status) = status else { return created };
        // A new object counts its generations from 1 again.
        let generation = &created["metadata"]["generation"];
        status["observedGeneration"] = generation.clone();
        for condition in status.get_mut("conditions").and_then(Value::as_array_mut).into_iter().flatten() {
            if let Some(observed) = condition.get_mut("observedGeneration") {
                *observed = generation.clone();
            }
        }
        let path = format!("{}/status?{options}", ns.path(kind(&object), name(&object)));
        ns.request("PATCH", &path, &json!({"status": status})).unwrap()
    }

    /// Starts an operator to which both its own clock and the API server's say `time`.
    pub fn operator(&self, time: Timestamp) -> Operator {
        self.start(self.home.operator().watch(self.signer.name()).watch(self.verifier.name()), time)
    }

    /// Like [`Self::operator`], but it sees only the replica, and so leaves the owner as its release left it.
    pub fn replica_operator(&self, time: Timestamp) -> Operator {
        self.start(self.verifier.operator(), time)
    }

    fn start(&self, launch: Launch, time: Timestamp) -> Operator {
        let mut launch = launch.server(&self.proxy.url).args(&["--allow-remote", &self.remote.0.url]);
        if let Some(store) = &self.key_store {
            launch = store.give_to(launch, &self.vault_token);
        }
        let offset = clock::offset_to(time);
        self.proxy.move_clock_by(offset);
        self.remote.0.move_clock_by(offset);
        clock::moved_by(offset).into_iter().fold(launch, |launch, (name, value)| launch.env(name, value)).start()
    }

    /// Runs an operator until it has opened each key ring and finished a pass over each policy. Returns its writes.
    pub fn visit(&self, time: Timestamp) -> Vec<Request> {
        let mut operator = self.operator(time);
        let homes: Vec<_> = self.namespaces().into_iter().filter(|ns| ns.get(KINDS[0], POLICY).is_some()).collect();
        wait_until("a pass over each policy", || {
            let metrics = operator.metrics();
            // A pass is counted when it ends, and these policies are the only ones that the operator sees.
            metrics.get("keywheel_reconciles_total", &[]) >= Some(homes.len() as f64)
                && homes.iter().all(|ns| metrics.get("jwt_secrets_active_count", &[("namespace", ns.name())]).is_some())
        });
        operator.signal("TERM");
        assert!(operator.wait().success());
        assert!(!operator.requests().is_empty(), "the audit log does not show this operator, so it proves nothing");
        operator.writes()
    }
}
