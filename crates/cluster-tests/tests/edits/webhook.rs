//! Another namespace's admission webhook hangs, and must not delay a revocation in the policy's own.

use std::io::{ErrorKind, Read};
use std::net::{TcpListener, TcpStream};

use jiff::Timestamp;

use crate::*;

const CONFIGURATIONS: &str = "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations";
const PLACEHOLDERS: usize = 16;

/// A webhook on loopback for the updates of one namespace's ConfigMaps. It takes connections and never answers.
struct Webhook {
    api: Api,
    listener: TcpListener,
}

impl Webhook {
    /// It is in force when this returns.
    fn install(api: &Api) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let webhook = json!({
            "name": "hangs.example.com", "admissionReviewVersions": ["v1"], "sideEffects": "None", "timeoutSeconds": 30,
            "clientConfig": {"url": format!("https://{}", listener.local_addr().unwrap())},
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": api.name()}},
            "rules": [{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["UPDATE"], "resources": ["configmaps"]}],
        });
        api.request("POST", CONFIGURATIONS, &json!({"metadata": {"name": api.name()}, "webhooks": [webhook]})).unwrap();

        api.create(json!({"kind": "ConfigMap", "metadata": {"name": "probe"}}));
        let edit = || api.try_patch("ConfigMap", "probe", json!({"data": {"at": now().to_string()}}));
        std::thread::scope(|scope| {
            let probe = scope.spawn(|| wait_until("the webhook to be called", || edit().is_err()));
            // Closing the probe's connection makes it fail at once.
            wait_until("the probe", || {
                drop(listener.accept());
                probe.is_finished()
            });
        });
        Self { api: api.clone(), listener }
    }

    /// Waits for the API server to call on behalf of a write.
    fn await_call(&self) -> Call {
        let (stream, _) = eventually("a write to hang", || self.listener.accept().ok());
        stream.set_nonblocking(true).unwrap();
        Call(stream)
    }
}

impl Drop for Webhook {
    fn drop(&mut self) {
        let _ = self.api.request("DELETE", &format!("{CONFIGURATIONS}/{}", self.api.name()), &Value::Null);
    }
}

struct Call(TcpStream);

impl Call {
    /// Whether the API server is still waiting for the answer.
    fn is_outstanding(&mut self) -> bool {
        self.0.read_to_end(&mut Vec::new()).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

/// Revokes twice. The first revocation meets an idle operator, and the second one that is in the middle of hung writes.
fn revoke_behind_a_webhook(list: &str) {
    let ([ns, other], operator) = tenants();
    ns.policy("auth", quick(json!({"algorithm": "ES256", "publish": {}, "share": share_through(list, &other)})));
    let names: Vec<_> = (0..PLACEHOLDERS).map(|index| format!("keys-{index}")).collect();
    names.iter().for_each(|name| drop(other.create(placeholder(&ns, "ConfigMap", name))));
    let await_copies = || names.iter().for_each(|name| drop(await_copy(&ns, &other, "ConfigMap", name)));
    await_copies();
    let revoke_signer = || {
        let kid = ns.signer("auth");
        ns.edit("auth", json!({"revoke": [{"kid": kid}]}));
        let published = || ns.get("ConfigMap", "auth-jwks").unwrap()["data"].to_string().contains(&kid);
        wait_until("the policy's own outputs to lose the key", || !ns.accepts("auth", &kid) && !published());
    };

    let webhook = Webhook::install(&other);
    let hung_from = Timestamp::now();
    revoke_signer();
    let mut first = webhook.await_call();
    assert!(first.is_outstanding(), "the revocation waited for another namespace's write");
    let asked_again = Timestamp::now();
    revoke_signer();
    drop((webhook, first));
    await_copies();

    // The operator may abandon the hung writes, and some API servers then hang up on the webhook. So the audit log gives
    // the order here: an operator that sat them out would have tried every placeholder before its own Secret.
    let writes = operator.writes();
    let own = writes.iter().find(|it| it.resource == "secrets" && it.name == "auth" && it.received > asked_again);
    let meanwhile = hung_from..own.unwrap().received;
    let tried = writes.iter().filter(|it| it.namespace == other.name() && meanwhile.contains(&it.received)).count();
    assert!(tried < PLACEHOLDERS, "the revocation waited for the writes of the one before it");
}

#[test]
fn the_own_outputs_lose_a_key_while_the_writes_to_wildcard_subscribers_still_hang() {
    revoke_behind_a_webhook("*");
}

#[test]
fn the_own_outputs_lose_a_key_while_the_writes_to_a_named_subscriber_still_hang() {
    revoke_behind_a_webhook("publicKeys");
}
