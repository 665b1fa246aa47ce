//! kube-apiserver, which takes the tokens of an issuer that its `--authentication-config` names.

use std::{fs, net::SocketAddr, path::PathBuf};

use anyhow::ensure;
use serde_json::{Value, json};
use testkit::verifiers::{issuer::POLICY, *};
use testkit::{Background, command, eventually, program::free_address, signers::Request, tool, wait_until};

const RECIPE: &str = "kube-apiserver-verifier";

struct KubeApiserver {
    process: Background,
    address: SocketAddr,
    ca: PathBuf,
}

impl KubeApiserver {
    /// Starts a second API server. It keeps its objects in the test cluster's etcd, under a prefix of its own.
    fn start(issuer: &Issuer) -> Self {
        let ca = fs::read_to_string(&issuer.tls.ca).unwrap().lines().collect::<Vec<_>>().join("\n        ");
        let settings = issuer.settings("authentication-config.yaml", &[("REPLACE WITH THE CA CERTIFICATE", &ca)]);
        let (address, cluster) = (free_address(), issuer.ns.cluster().dir().display());

        let mut server = command(tool("kube-apiserver"));
        server.arg("--authentication-config").arg(settings).args(issuer.tls.flags());
        server.args(["--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none"]);
        server.args(["--authorization-mode=RBAC", "--service-cluster-ip-range=10.96.0.0/16"]);
        server.args(["--service-account-issuer=https://kubernetes.default.svc", "--etcd-compaction-interval=0"]);
        server.args([
            format!("--secure-port={}", address.port()),
            format!("--etcd-servers=unix://{cluster}/etcd.sock:0"),
            format!("--etcd-prefix=/{}", issuer.ns.name()),
            format!("--service-account-key-file={cluster}/service-accounts.key"),
            format!("--service-account-signing-key-file={cluster}/service-accounts.key"),
        ]);
        let process = Background::spawn(&mut server, &issuer.dir.join("kube-apiserver.log"));
        Self { process, address, ca: issuer.tls.ca.clone() }
    }
}

impl Verifier for KubeApiserver {
    fn process(&mut self) -> &mut Background {
        &mut self.process
    }

    fn claims(&self) -> Value {
        json!({"aud": "kubernetes"})
    }

    /// Makes the request that `kubectl auth whoami` makes.
    fn ask(&self, token: &str) -> anyhow::Result<Answer> {
        let review = json!({"apiVersion": "authentication.k8s.io/v1", "kind": "SelfSubjectReview"});
        let url = format!("https://{}/apis/authentication.k8s.io/v1/selfsubjectreviews", self.address);
        let request = Request::to(url).with("--cacert", self.ca.to_str().unwrap()).bearer(token);
        let reply =
            request.with("--header", "Content-Type: application/json").with("--data", &review.to_string()).send();
        if reply.status != 201 {
            ensure!(reply.status == 401, "an unexpected reply: {reply:?}");
            return Ok(Answer::Refused(reply.body));
        }
        let review = reply.json();
        ensure!(review["status"]["userInfo"]["username"] == "keywheel:user", "another user: {review}");
        Ok(Answer::Accepted)
    }
}

#[test]
fn kube_apiserver_takes_every_valid_token_and_drops_dead_keys() {
    let issuer = Issuer::start(RECIPE, &SHORT_DURATIONS);
    rotate_expire_and_revoke("kube-apiserver", &issuer, &mut KubeApiserver::start(&issuer));
}

/// This test keeps the recipe's own durations, because the trap needs a `max-age` of more than 30 s.
#[test]
fn kube_apiserver_follows_revoke_all_at_once_unless_max_age_is_raised() {
    let issuer = Issuer::start(RECIPE, &[]);
    let mut server = KubeApiserver::start(&issuer);
    let traffic = Caller::start(&issuer, &mut server);

    let (old, new) = revoke_all(&issuer);
    assert_eq!(traffic.forge(&new), Answer::Accepted);
    wait_until("the revoked key to be refused", || traffic.forge(&old) != Answer::Accepted);

    // The server learns of the longer max-age at its next fetch, which another revocation brings about.
    issuer.ns.edit(POLICY, json!({"publish": {"maxAge": "5m"}}));
    wait_until("the longer max-age", || issuer.get_jwks().head.contains("max-age=300"));
    let (_, fetched) = revoke_all(&issuer);
    assert_eq!(traffic.forge(&fetched), Answer::Accepted);

    let (old, new) = revoke_all(&issuer);
    assert_ne!(traffic.forge(&new), Answer::Accepted, "it fetched the keys within max-age");
    assert_eq!(traffic.forge(&old), Answer::Accepted);
}

/// Revokes every key. Returns the key that signed before, and the one that signs now, once that is served.
fn revoke_all(issuer: &Issuer) -> (SigningKey, SigningKey) {
    let old = issuer.current_key();
    issuer.ns.keywheel(&["revoke", POLICY, "--all", "--yes", "--wait", "--timeout=90s"]).success();
    let new = eventually("a new key to be served", || {
        Some(issuer.current_key()).filter(|key| key.kid != old.kid && issuer.published().contains_key(&key.kid))
    });
    (old, new)
}
