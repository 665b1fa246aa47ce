//! The real binary as `operator` or `serve`, run on this machine with a ServiceAccount's token and nothing more.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use super::{
    Background, Cluster, Metrics, Namespace, Request, SYSTEM_NAMESPACE, audit, command, eventually, http_get, keywheel,
};

/// How to start an [`Operator`]. [`Namespace::operator`] and [`Namespace::serve`] make one.
#[must_use]
pub struct Launch {
    cluster: Cluster,
    command: Command,
    namespace: String,
    watched: Vec<String>,
    server: String,
    token: String,
}

impl Launch {
    pub(super) fn new(namespace: &Namespace, subcommand: &str, account: &str) -> Self {
        let cluster = namespace.cluster().clone();
        let mut command = keywheel();
        command.args([subcommand, "--http-addr=127.0.0.1:0", "--log-format=json"]);
        // A test that brings its own account may have no such release.
        let installed = cluster.in_namespace(SYSTEM_NAMESPACE).get("ServiceAccount", account).is_some();
        let token = if installed { cluster.token(SYSTEM_NAMESPACE, account) } else { String::new() };
        let namespace = namespace.name().to_owned();
        Self { command, watched: vec![namespace.clone()], namespace, server: cluster.server().into(), token, cluster }
    }

    /// Runs this program in place of the binary under test, such as another build of keywheel.
    pub fn program(mut self, program: impl AsRef<std::ffi::OsStr>) -> Self {
        let mut replacement = command(program);
        replacement.args(self.command.get_args());
        replacement.envs(self.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        self.command = replacement;
        self
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Watches this namespace too. It need not exist yet.
    pub fn watch(mut self, namespace: &str) -> Self {
        self.watched.push(namespace.into());
        self
    }

    /// Passes no `--watch-namespace`. On the shared cluster an operator would then take other tests' policies.
    pub fn cluster_wide(mut self) -> Self {
        self.watched.clear();
        self
    }

    /// Reaches the API server through a proxy at `url`. The requests carry the token, so the proxy need add none.
    pub fn server(mut self, url: &str) -> Self {
        self.server = url.into();
        self
    }

    /// Runs as another ServiceAccount.
    pub fn account(mut self, namespace: &str, name: &str) -> Self {
        self.token = self.cluster.token(namespace, name);
        self
    }

    /// Elects a leader through the Lease `keywheel` in the test's namespace, with a copy of the chart's Role for it.
    pub fn leader_elect(self) -> Self {
        let role = self.cluster.in_namespace(SYSTEM_NAMESPACE).get("Role", "keywheel-lease").unwrap();
        self.cluster.in_namespace(&self.namespace).grant(SYSTEM_NAMESPACE, "keywheel", role["rules"].clone());
        let namespace = self.namespace.clone();
        self.args(&["--leader-elect", "-n", &namespace])
    }

    /// Starts it, and waits until it is ready.
    #[track_caller]
    pub fn start(self) -> Operator {
        let mut operator = self.spawn();
        operator.await_ready();
        operator
    }

    /// Starts it, and waits for nothing.
    pub fn spawn(self) -> Operator {
        let Self { cluster, mut command, namespace, watched, server, token } = self;
        command.args(watched.iter().map(|namespace| format!("--watch-namespace={namespace}")));
        command.arg("--kubeconfig").arg(cluster.write_kubeconfig(&server, &token, &namespace));
        let log = cluster.scratch("keywheel.log");
        Operator { process: Background::spawn(&mut command, &log), command, log, earlier_lines: 0, token, cluster }
    }
}

/// A running `keywheel operator` or `keywheel serve`. It is also a [`Background`]: `log`, `signal`, `kill`, `wait`.
pub struct Operator {
    process: Background,
    command: Command,
    log: PathBuf,
    /// How much of the log is from before the last restart.
    earlier_lines: usize,
    token: String,
    cluster: Cluster,
}

impl Operator {
    /// Its log since the first start, a JSON object a line, with `level`, `message` and the fields at the top.
    pub fn logs(&self) -> Vec<Value> {
        self.log().lines().filter_map(|line| serde_json::from_str(line).ok()).map(flatten).collect()
    }

    /// Where it listens. A restart changes that.
    #[track_caller]
    pub fn address(&self) -> SocketAddr {
        eventually("the log line `listening`", || self.listening())
    }

    fn listening(&self) -> Option<SocketAddr> {
        let line = self.logs().into_iter().skip(self.earlier_lines).find(|line| line["message"] == "listening")?;
        Some(line["address"].as_str().unwrap().parse().unwrap())
    }

    /// The status and body of a GET.
    #[track_caller]
    pub fn get(&self, path: &str) -> (u16, String) {
        http_get(self.address(), path).unwrap()
    }

    #[track_caller]
    pub fn metrics(&self) -> Metrics {
        let (status, text) = self.get("/metrics");
        assert_eq!(status, 200, "{text}");
        Metrics { text }
    }

    /// The metrics of a `serve` that has `--metrics-addr`.
    #[track_caller]
    pub fn token_metrics(&self) -> Metrics {
        let line = self.logs().into_iter().rfind(|line| line["message"] == "listening for metrics").unwrap();
        Metrics { text: http_get(line["address"].as_str().unwrap().parse().unwrap(), "/metrics").unwrap().1 }
    }

    #[track_caller]
    pub fn await_ready(&mut self) {
        eventually("/readyz", || {
            assert_eq!(self.process.exited(), None, "keywheel ended before it was ready");
            http_get(self.listening()?, "/readyz").ok().filter(|(status, _)| *status == 200)
        });
    }

    /// Kills it if it runs, starts it again, and waits until it is ready.
    #[track_caller]
    pub fn restart(&mut self) {
        self.process.kill();
        self.earlier_lines = self.logs().len();
        self.process = Background::spawn(&mut self.command, &self.log);
        self.await_ready();
    }

    /// Its requests since the first start, as the API server's audit log has them, oldest first.
    pub fn requests(&self) -> Vec<Request> {
        audit::requests(&self.cluster, &self.token)
    }

    /// Those that write, or try to, apart from its Lease.
    pub fn writes(&self) -> Vec<Request> {
        self.requests().into_iter().filter(|request| request.is_write() && request.resource != "leases").collect()
    }
}

impl Deref for Operator {
    type Target = Background;

    fn deref(&self) -> &Background {
        &self.process
    }
}

impl DerefMut for Operator {
    fn deref_mut(&mut self) -> &mut Background {
        &mut self.process
    }
}

fn flatten(mut line: Value) -> Value {
    if let Some(line) = line.as_object_mut()
        && let Some(Value::Object(fields)) = line.remove("fields")
    {
        line.extend(fields);
    }
    line
}
