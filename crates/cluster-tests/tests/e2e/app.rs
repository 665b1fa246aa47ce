//! The app in `app/`: two signers and two verifiers on one Secret.

use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::traffic::{Token, Verdict};
use testkit::{Api, http_get_within, wait_until};

pub const ROLES: [&str; 2] = ["signer", "verifier"];
const PORT: u16 = 8080;
/// How long a pod usually goes on working after SIGTERM.
pub const DRAIN: Duration = Duration::from_secs(2);

/// How the pods get their keys.
#[derive(Clone, Copy)]
pub enum Keys {
    Mounted,
    /// Read once at start, so the workloads are labelled for restart.
    Environment,
    /// Read once at start, by workloads that keywheel may not restart.
    UnlabelledEnvironment,
}

/// The spec of a policy that gives the app its two keys in the environment. It rotates only when it is asked to.
pub fn environment_spec(ttl: u64) -> Value {
    let templates = json!({
        "JWT_SECRET": "{{ current.key }}", "JWT_SECRET_PREVIOUS": "{{ secondary.key }}", "JWT_TTL": "{{ ttl }}",
    });
    // The delay is far less than a rollout takes, so only the wait for the pods can keep this pair of keys safe.
    json!({
        "maxKeys": 2, "ttl": format!("{ttl}s"), "retentionFactor": 1, "propagationDelay": "1s",
        "secret": {"templates": templates},
    })
}

#[derive(Clone)]
pub struct App {
    ns: Api,
    secret: String,
}

impl App {
    /// Its pods go on signing and verifying for `drain` after SIGTERM.
    pub fn deploy(ns: &Api, secret: &str, keys: Keys, drain: Duration) -> Self {
        ns.entries(secret);
        let service = ns.create(json!({
            "kind": "Service", "metadata": {"name": format!("{secret}-verifier")},
            "spec": {"selector": {"app": format!("{secret}-verifier")}, "ports": [{"port": 80, "targetPort": PORT}]},
        }));
        for role in ROLES {
            ns.create(deployment(&format!("{secret}-{role}"), secret, keys, drain, &service["spec"]["clusterIP"]));
        }
        Self { ns: ns.clone(), secret: secret.into() }
    }

    /// Waits until each Deployment has rolled out, and has no other pods left.
    pub fn await_ready(&self) {
        for role in ROLES {
            let name = format!("{}-{role}", self.secret);
            wait_until(&name, || {
                let found = self.ns.get("Deployment", &name).unwrap();
                let is_observed = found["status"]["observedGeneration"] == found["metadata"]["generation"];
                let is_rolled_out =
                    ["updatedReplicas", "readyReplicas"].iter().all(|count| found["status"][count] == 2);
                is_observed && is_rolled_out && self.pods(role).len() == 2
            });
        }
    }

    /// Lets keywheel restart one of the Deployments.
    pub fn label(&self, role: &str) {
        let name = format!("{}-{role}", self.secret);
        self.ns.kubectl(&["label", "deployment", &name, "keywheel.dev/restart=true"]).success();
    }

    /// Every pod with an address, those that are starting or stopping included.
    pub fn pods(&self, role: &str) -> Vec<Pod> {
        self.ns.list_labelled("Pod", &format!("app={}-{role}", self.secret)).iter().filter_map(Pod::of).collect()
    }
}

fn deployment(name: &str, secret: &str, keys: Keys, drain: Duration, verifier: &Value) -> Value {
    let mut env = vec![
        json!({"name": "VERIFIER", "value": verifier}),
        json!({"name": "DRAIN_SECONDS", "value": drain.as_secs().to_string()}),
    ];
    let labels = match keys {
        Keys::Environment => json!({"keywheel.dev/restart": "true"}),
        Keys::Mounted | Keys::UnlabelledEnvironment => json!({}),
    };
    let volume = match keys {
        Keys::Mounted => json!({"name": "keys", "secret": {"secretName": secret}}),
        Keys::Environment | Keys::UnlabelledEnvironment => {
            let from_secret = |key| json!({"name": key, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}});
            env.extend(["JWT_SECRET", "JWT_SECRET_PREVIOUS", "JWT_TTL"].map(from_secret));
            json!({"name": "keys", "emptyDir": {}})
        }
    };
    let container = json!({
        "name": "app", "image": "localhost/app:e2e", "imagePullPolicy": "Never", "command": ["/bin/start"], "env": env,
        "volumeMounts": [{"name": "keys", "mountPath": "/keys"}],
        "readinessProbe": {"tcpSocket": {"port": PORT}, "periodSeconds": 1},
        "securityContext": {
            "runAsNonRoot": true, "allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    });
    json!({
        "kind": "Deployment", "metadata": {"name": name, "labels": labels},
        "spec": {
            "replicas": 2, "selector": {"matchLabels": {"app": name}},
            "template": {"metadata": {"labels": {"app": name}}, "spec": {"containers": [container], "volumes": [volume]}},
        },
    })
}

pub struct Pod {
    pub name: String,
    pub address: SocketAddr,
    pub is_terminating: bool,
}

impl Pod {
    pub fn of(pod: &Value) -> Option<Self> {
        let address = SocketAddr::new(pod["status"]["podIP"].as_str()?.parse().unwrap(), PORT);
        let is_terminating = pod["metadata"]["deletionTimestamp"].is_string();
        Some(Self { name: pod["metadata"]["name"].as_str()?.into(), address, is_terminating })
    }

    /// A new token, and the verdict that the signer got for it from the verifiers' Service. `None` is no answer.
    pub fn sign(&self) -> Option<(Token, Option<Verdict>)> {
        let reply = self.call("sign")?;
        assert!(!reply.starts_with("cannot sign"), "{}: {reply}", self.name);
        let (token, rest) = reply.split_once('\n')?;
        Some((parse_token(&self.name, token), verdict(rest)))
    }

    pub fn verify(&self, token: &Token) -> Option<Verdict> {
        verdict(&self.call(&format!("verify?{}", token.body))?)
    }

    fn call(&self, path: &str) -> Option<String> {
        // A pod that has just ended answers nothing at all, and waiting for it would pause the traffic.
        let timeouts = (Duration::from_millis(300), Duration::from_secs(4));
        Some(http_get_within(timeouts, self.address, &format!("/cgi-bin/{path}")).ok()?.1)
    }
}

fn verdict(reply: &str) -> Option<Verdict> {
    match reply.trim() {
        "" => None,
        "accepted" => Some(Ok(())),
        why => Some(Err(why.into())),
    }
}

fn parse_token(signer: &str, token: &str) -> Token {
    let part = |index| -> Value {
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap()).unwrap()
    };
    let expires = UNIX_EPOCH + Duration::from_secs(part(1)["exp"].as_u64().unwrap());
    Token { signer: signer.into(), key: part(0)["kid"].as_str().unwrap().into(), expires, body: token.into() }
}
