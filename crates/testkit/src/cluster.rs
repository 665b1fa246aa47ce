//! A control plane from `hack/control-plane.sh`. It has no kubelet, so pods stay Pending.

use std::io::{BufRead, BufReader, Write};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

use serde_json::{Value, json};

use super::{Api, Namespace, hack, wait_until};

/// Where the chart's release, `keywheel`, lives, with its ServiceAccounts `keywheel` and `keywheel-serve`.
pub const SYSTEM_NAMESPACE: &str = "keywheel-system";

/// A handle on a control plane, which ends with the last handle. It is also the administrator's [`Api`] for `default`.
#[derive(Clone)]
pub struct Cluster {
    api: Api,
    plane: Arc<ControlPlane>,
}

impl Cluster {
    /// The one that this binary's tests share, with the chart installed.
    pub fn shared() -> Self {
        static SHARED: LazyLock<Cluster> = LazyLock::new(Cluster::private);
        SHARED.clone()
    }

    /// One for a test that disturbs the whole cluster, with the chart installed. It costs seconds of CPU.
    pub fn private() -> Self {
        Self::empty().with_chart()
    }

    /// Like [`Self::private`], but with no garbage collection, quotas or ReplicaSets to take CPU from a measurement.
    pub fn without_controllers() -> Self {
        Self::start(&["--no-controller-manager"]).with_chart()
    }

    /// One with no chart and no CRD.
    pub fn empty() -> Self {
        Self::start(&[])
    }

    fn start(flags: &[&str]) -> Self {
        // Only the name is wanted: the script makes the folder and removes it.
        let dir = tempfile::Builder::new().prefix("keywheel-").tempdir().unwrap().path().to_owned();
        let mut script = hack("control-plane.sh");
        let mut script = script.args(flags).arg(&dir).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let server = answer(&mut script);
        let api = Api::connect(&dir.join("kubeconfig"));
        Self { api, plane: Arc::new(ControlPlane { script: Mutex::new(script), dir, server }) }
    }

    fn with_chart(self) -> Self {
        let values = "--set=serve.enabled=true,serve.replicas=0,operator.replicas=0";
        self.helm(&["install", "keywheel", "charts/keywheel", "-n", SYSTEM_NAMESPACE, "--create-namespace", values])
            .success();
        self.await_crd();
        self
    }

    /// Waits until policies are served.
    pub fn await_crd(&self) {
        wait_until("the CRD", || self.request("GET", &self.path("JwtSecretPolicy", ""), &Value::Null).is_ok());
    }

    /// A new namespace, named after the running test.
    pub fn namespace(&self) -> Namespace {
        let thread = std::thread::current();
        let test = thread.name().unwrap_or("test").rsplit("::").next().unwrap();
        let words: String = test.chars().take(24).map(|c| if c.is_ascii_lowercase() { c } else { '-' }).collect();
        self.namespace_named(format!("t{}-{words}", unique()).trim_end_matches('-'))
    }

    /// A new namespace, for a test that must know the name beforehand.
    pub fn namespace_named(&self, name: &str) -> Namespace {
        Namespace::create(self, name)
    }

    /// The administrator's client for a namespace that exists.
    pub fn in_namespace(&self, namespace: &str) -> Api {
        Api::connect(&self.write_kubeconfig(self.server(), &self.admin_token(), namespace))
    }

    /// `https://127.0.0.1:PORT`
    pub fn server(&self) -> &str {
        &self.plane.server
    }

    /// The PEM file to trust for [`Self::server`].
    pub fn ca_file(&self) -> PathBuf {
        self.dir().join("apiserver.crt")
    }

    pub fn admin_token(&self) -> String {
        std::fs::read_to_string(self.dir().join("token")).unwrap().trim().into()
    }

    /// A new token of a ServiceAccount.
    pub fn token(&self, namespace: &str, account: &str) -> String {
        let path = format!("/api/v1/namespaces/{namespace}/serviceaccounts/{account}/token");
        let reply = self.request("POST", &path, &json!({"spec": {"expirationSeconds": 7 * 86400}})).unwrap();
        reply["status"]["token"].as_str().unwrap().into()
    }

    /// Writes a kubeconfig whose one context is `test`. `server` may be a plain-HTTP proxy.
    pub fn write_kubeconfig(&self, server: &str, token: &str, namespace: &str) -> PathBuf {
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": namespace}}],
            "clusters": [{"name": "test", "cluster": {"server": server, "certificate-authority": self.ca_file()}}],
            "users": [{"name": "test", "user": {"token": token}}],
        });
        let path = self.scratch("kubeconfig");
        std::fs::write(&path, config.to_string()).unwrap();
        path
    }

    /// The folder that `hack/control-plane.sh` describes.
    pub fn dir(&self) -> &Path {
        &self.plane.dir
    }

    /// An unused path, which is removed with the cluster.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.dir().join(format!("{}-{name}", unique()))
    }

    /// Kills the API server. Not for the shared cluster.
    pub fn stop_api_server(&self) {
        self.plane.tell("stop");
    }

    /// Starts it again on the same port and data, and waits until it serves.
    pub fn start_api_server(&self) {
        self.plane.tell("start");
        self.await_crd();
    }
}

impl Deref for Cluster {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

struct ControlPlane {
    script: Mutex<Child>,
    dir: PathBuf,
    server: String,
}

impl ControlPlane {
    fn tell(&self, command: &str) {
        let mut script = self.script.lock().unwrap();
        writeln!(script.stdin.as_ref().unwrap(), "{command}").unwrap();
        answer(&mut script);
    }
}

impl Drop for ControlPlane {
    fn drop(&mut self) {
        // Waiting closes the script's input, which ends it. For the shared cluster, the binary's exit does that.
        if let Ok(script) = self.script.get_mut() {
            let _ = script.wait();
        }
    }
}

fn answer(script: &mut Child) -> String {
    let line = BufReader::new(script.stdout.as_mut().unwrap()).lines().next();
    line.expect("hack/control-plane.sh failed, and said why above").unwrap()
}

fn unique() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
