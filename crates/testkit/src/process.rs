//! Child processes, kept away from the user's cluster and proxies.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, Mutex, PoisonError};

use super::eventually;

/// A path in the checkout.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().join(path)
}

/// Fails the test if KEYWHEEL_ONLY_KUBERNETES is set. `make test` sets it, and so installs nothing but Kubernetes.
fn needs_more_than_kubernetes(program: &str) {
    assert!(
        std::env::var_os("KEYWHEEL_ONLY_KUBERNETES").is_none(),
        "this test needs {program}, but KEYWHEEL_ONLY_KUBERNETES is set: move the test to a suite that has \
         `test = false` in crates/cluster-tests/Cargo.toml, such as `interop`"
    );
}

/// A command that inherits no proxy and knows no cluster.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let others = ["age", "go", "java", "javac", "jq", "node", "python", "python3", "sudo"];
    if let Some(other) = others.iter().find(|other| program.as_ref() == **other) {
        needs_more_than_kubernetes(other);
    }
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        let upper = name.to_string_lossy().to_uppercase();
        if upper.ends_with("_PROXY") || upper.starts_with("HELM_") || upper.starts_with("KUBERNETES_") {
            command.env_remove(name);
        }
    }
    // Left unset, it would mean ~/.kube/config.
    command.env("KUBECONFIG", "/dev/null").stdin(Stdio::null());
    command
}

/// The path of the binary under test, which Cargo has built for the package of the running test.
pub fn binary() -> &'static str {
    static PATH: LazyLock<String> = LazyLock::new(|| {
        let path = ["keywheel", "keywheel-under-test"]
            .iter()
            .find_map(|name| std::env::var(format!("CARGO_BIN_EXE_{name}")).ok());
        path.expect("tests must be run through Cargo")
    });
    &PATH
}

/// The binary under test, with no cluster.
pub fn keywheel() -> Command {
    command(binary())
}

/// A script in `hack/`, with its progress shown. It keeps the proxy variables, since it may download packages.
pub fn hack(script: &str) -> Command {
    if !["control-plane.sh", "render-deploy.sh", "tool.sh"].contains(&script) {
        needs_more_than_kubernetes(&format!("hack/{script}"));
    }
    let mut command = Command::new(repository("hack").join(script));
    command.env("KUBECONFIG", "/dev/null").stdin(Stdio::null()).stderr(Stdio::inherit());
    command
}

/// The path of a tool that `hack/tool.sh` knows, which is fetched or built on first need.
pub fn tool(name: &str) -> PathBuf {
    if name == "promtool" {
        needs_more_than_kubernetes(name);
    }
    static FOUND: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    let mut found = FOUND.lock().unwrap_or_else(PoisonError::into_inner);
    found.entry(name.into()).or_insert_with(|| hack("tool.sh").arg(name).run().success().trim().into()).clone()
}

/// Runs a [`Command`] to its end.
pub trait Run {
    fn run(&mut self) -> Output;
    fn run_with_input(&mut self, input: impl AsRef<[u8]>) -> Output;
}

impl Run for Command {
    fn run(&mut self) -> Output {
        let line = format!("{:?} {:?}", self.get_program(), self.get_args().collect::<Vec<_>>());
        let output = self.output().unwrap_or_else(|error| panic!("cannot run {line}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Output { line, status: output.status, stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    fn run_with_input(&mut self, input: impl AsRef<[u8]>) -> Output {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let input = input.as_ref().to_vec();
        // A child may rightly stop reading, so a broken pipe is no failure.
        std::thread::spawn(move || writer.write_all(&input));
        let output = self.stdin(reader).run();
        self.stdin(Stdio::null());
        output
    }
}

/// What a finished command printed.
#[derive(Debug)]
pub struct Output {
    line: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Standard output, of a command that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "{} failed, {}:\n{}{}", self.line, self.status, self.stdout, self.stderr);
        self.stdout
    }

    /// Standard error, of a command that must have failed.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(!self.status.success(), "{} should have failed:\n{}{}", self.line, self.stdout, self.stderr);
        self.stderr
    }
}

/// A process that runs beside a test. Dropping it kills it, and prints the end of its log if the test is failing.
pub struct Background {
    child: Child,
    /// Kills the child if the test binary ends without dropping it: from a static, or by a signal.
    watchdog: Child,
    log: PathBuf,
}

impl Background {
    /// Starts `command`, appending both of its outputs to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start {:?}: {error}", command.get_program()));
        let watchdog = Command::new("sh")
            .args(["-c", &format!("trap '' INT; read -r _; kill -KILL {}", child.id())])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self { child, watchdog, log: log.into() }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Sends a signal by name: `TERM`, `STOP`, `CONT`.
    pub fn signal(&self, name: &str) {
        command("sh").args(["-c", &format!("kill -{name} {}", self.pid())]).run().success();
    }

    /// How it ended, if it has.
    pub fn exited(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().unwrap()?;
        self.kill();
        Some(status)
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process to exit", || self.exited())
    }

    /// SIGKILL. It is gone when this returns.
    pub fn kill(&mut self) {
        // The watchdog goes first, so that it never holds the number of a process that is gone.
        for process in [&mut self.watchdog, &mut self.child] {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- the end of {}\n{}", self.log.display(), lines[lines.len().saturating_sub(60)..].join("\n"));
        }
    }
}
