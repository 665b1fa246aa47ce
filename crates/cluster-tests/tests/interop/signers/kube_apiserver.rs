//! A second kube-apiserver, as the signer of ServiceAccount tokens. Its instances share an etcd, as replicas do.

use tempfile::TempDir;
use testkit::{Background, http::Reply, tool};

use super::*;

const ACCOUNTS: &str = "/api/v1/namespaces/default/serviceaccounts";

struct ApiServer {
    _etcd: Background,
    dir: TempDir,
    admin_token: String,
}

impl ApiServer {
    fn with_etcd() -> Self {
        let dir = TempDir::new().unwrap();
        let admin_token = format!("{:032x}", rand::random::<u128>());
        std::fs::write(dir.path().join("users.csv"), format!("{admin_token},admin,admin,system:masters\n")).unwrap();
        // As in hack/lib.sh, etcd has no authentication, so it listens on sockets in the folder instead of on ports.
        let mut etcd = command(tool("etcd"));
        etcd.current_dir(&dir).args(["--data-dir=etcd", "--unsafe-no-fsync", "--log-level=warn"]);
        etcd.args(["--listen-client-urls=unix://etcd.sock:0", "--advertise-client-urls=unix://etcd.sock:0"]);
        etcd.arg("--listen-peer-urls=unix://etcd-peer.sock:0");
        Self { _etcd: Background::spawn(&mut etcd, &dir.path().join("etcd.log")), dir, admin_token }
    }

    /// Where the instance at this address writes its self-signed certificate.
    fn cert_dir(&self, address: SocketAddr) -> PathBuf {
        self.dir.path().join(address.port().to_string())
    }

    fn request(&self, address: SocketAddr, path: &str, token: &str) -> Request {
        let certificate = self.cert_dir(address).join("apiserver.crt");
        Request::to(format!("https://{address}{path}")).with("--cacert", certificate.to_str().unwrap()).bearer(token)
    }

    fn post(&self, address: SocketAddr, path: &str, body: Value) -> Reply {
        let request = self.request(address, path, &self.admin_token).with("--header", "Content-Type: application/json");
        request.with("--data", &body.to_string()).send()
    }
}

impl Software for ApiServer {
    const RECIPE: &str = "kube-apiserver-signer";

    fn command(&self, container: &Container) -> Command {
        let dir = self.dir.path().display();
        let mut server = command(tool("kube-apiserver"));
        server.args(&container.args).arg("--cert-dir").arg(self.cert_dir(container.address));
        server.args([format!("--etcd-servers=unix://{dir}/etcd.sock:0"), format!("--token-auth-file={dir}/users.csv")]);
        server.args(["--bind-address=127.0.0.1", &format!("--secure-port={}", container.address.port())]);
        server.args(["--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none"]);
        server.args(["--authorization-mode=RBAC", "--service-cluster-ip-range=10.96.0.0/16"]);
        server
    }

    /// It is ready once it says so and has the ServiceAccount, which the first instance is asked to create.
    fn is_ready(&self, address: SocketAddr) -> bool {
        self.request(address, "/readyz", &self.admin_token).send().status == 200
            && [201, 409].contains(&self.post(address, ACCOUNTS, json!({"metadata": {"name": "app"}})).status)
    }

    fn issue(&self, address: SocketAddr, _: &Entries) -> String {
        text(&self.post(address, &format!("{ACCOUNTS}/app/token"), json!({"spec": {}})).json()["status"]["token"])
    }

    fn accepts(&self, address: SocketAddr, token: &str) -> bool {
        self.request(address, "/api", token).send().is_accepted(401)
    }
}

/// The traffic also has another library verify each token by its kid against keywheel's `jwks.json`.
#[test]
fn kube_apiserver_as_signer_keeps_its_tokens_and_drops_dead_keys() {
    rotate_expire_and_revoke(ApiServer::with_etcd());
}
