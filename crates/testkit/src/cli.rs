//! Steps that go through the command line.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Api, Namespace, Output, Run, binary, keywheel, steps::POLICY, tool};
pub use crate::{assert_says, steps::running};

pub const HEAD: &str = "apiVersion: keywheel.dev/v1\nkind: JwtSecretPolicy\nmetadata: {name: auth}\n";
pub const START: &str = "2027-01-15T00:00:00Z";

/// Runs a command line whose arguments hold no spaces.
pub fn run(api: &Api, line: &str) -> Output {
    api.keywheel(&line.split(' ').collect::<Vec<_>>())
}

/// A folder to put on the PATH, with keywheel and kubectl.
pub fn programs() -> TempDir {
    let dir = TempDir::new().unwrap();
    std::os::unix::fs::symlink(binary(), dir.path().join("keywheel")).unwrap();
    std::os::unix::fs::symlink(tool("kubectl"), dir.path().join("kubectl")).unwrap();
    dir
}

/// The policy `auth` as it is now.
pub fn live(api: &Api) -> Value {
    api.get(POLICY, "auth").unwrap()
}

/// The kid in a field of the status of `auth`.
pub fn kid(api: &Api, field: &str) -> String {
    api.status("auth")[field].as_str().unwrap().into()
}

pub fn sign(api: &Api) -> String {
    run(api, "sign auth").success().trim().into()
}

pub fn accepts(api: &Api, token: &str) -> bool {
    let output = run(api, &format!("verify auth {token}"));
    assert!(output.status.success() || output.stdout.starts_with("Refused"), "{output:?}");
    output.status.success()
}

/// The last entry of the history of `auth` with this action.
pub fn last(api: &Api, action: &str) -> Value {
    api.history("auth", action).pop().unwrap()
}

/// A user who may do this to policies, and nothing to Secrets.
pub fn user(ns: &Namespace, name: &str, verbs: &[&str]) -> Api {
    ns.user(name, json!([{"apiGroups": ["keywheel.dev"], "resources": ["jwtsecretpolicies"], "verbs": verbs}]))
}

/// `plan` from a fixed time, with the file on standard input.
pub fn plan(file: impl AsRef<[u8]>, more: &[&str]) -> Output {
    keywheel().args(["plan", "-f", "-", "--at", START]).args(more).run_with_input(file)
}

pub fn json_of(output: Output) -> Value {
    serde_json::from_str(&output.success()).unwrap()
}
