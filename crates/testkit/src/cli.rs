//! What the tests of this binary share.

use serde_json::{Value, json};

pub use crate::assert_says;
use crate::{Api, Namespace, Operator, Output, Run, items, keywheel, namespace};

pub const HEAD: &str = "apiVersion: keywheel.dev/v1\nkind: JwtSecretPolicy\nmetadata: {name: auth}\n";
pub const START: &str = "2027-01-15T00:00:00Z";

/// A namespace with a running operator, and the Ready policy `auth`.
pub fn running(spec: Value) -> (Namespace, Operator) {
    let ns = namespace();
    let operator = ns.operator().start();
    ns.policy("auth", spec);
    ns.ready("auth");
    (ns, operator)
}

/// Runs a command line whose arguments hold no spaces.
pub fn run(api: &Api, line: &str) -> Output {
    api.keywheel(&line.split(' ').collect::<Vec<_>>())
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
    items(&api.status("auth")["history"]).iter().rfind(|entry| entry["action"] == action).unwrap().clone()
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
