//! The Argo CD health check, in Lua 5.1 as Argo CD runs it, on statuses that the operator wrote.

use serde_json::{Value, json};
use testkit::{hack, repository, steps::*};

const SCRIPT: &str = "examples/gitops/argocd/health.lua";

fn install_lua() {
    hack("apt.sh").args(["lua5.1", "lua-check"]).run().success();
}

fn to_lua(value: &Value) -> String {
    let quote = |text: &str| format!("\"{}\"", text.bytes().map(|byte| format!("\\{byte:03}")).collect::<String>());
    let table = |fields: Vec<String>| format!("{{{}}}", fields.join(","));
    match value {
        Value::Null => "nil".into(),
        Value::String(text) => quote(text),
        Value::Array(items) => table(items.iter().map(to_lua).collect()),
        Value::Object(members) => table(members.iter().map(|(k, v)| format!("[{}]={}", quote(k), to_lua(v))).collect()),
        other => other.to_string(),
    }
}

/// "STATUS: MESSAGE". Argo CD withholds most of the standard library, so the script gets only `ipairs`.
fn health(policy: &Value) -> String {
    let program = format!(
        "local health = setfenv(assert(loadfile({})), {{obj = {}, ipairs = ipairs}})()
         io.write(health.status, ': ', health.message)",
        to_lua(&json!(repository(SCRIPT))),
        to_lua(policy),
    );
    command("lua5.1").arg("-").run_with_input(program).success()
}

#[test]
fn the_health_check_passes_luacheck() {
    install_lua();
    command("luacheck").arg("--std=lua51").arg(repository(SCRIPT)).run().success();
}

#[test]
fn the_health_check_follows_a_policy_through_its_conditions() {
    install_lua();
    let (ns, _operator) = start();
    let present = || health(&ns.get(POLICY, "auth").unwrap());
    assert_says(&health(&ns.policy("auth", json!({}))), &["Progressing: "]);
    ns.ready("auth");
    assert_says(&present(), &["Healthy: "]);

    for (edit, type_, reason, expected) in [
        (json!({"suspend": true, "rotation": {"trigger": "1"}}), "RotationPending", "Suspended", "Healthy"),
        (json!({"revoke": [{"kid": "mistyped"}]}), "Degraded", "UnknownKid", "Degraded"),
        (json!({"rotation": {"schedule": "never"}}), "Stalled", "InvalidSpec", "Degraded"),
    ] {
        // The reply to an edit still has the status of the spec before.
        assert_says(&health(&ns.edit("auth", edit)), &["Progressing: "]);
        let message = ns.because("auth", type_, reason);
        assert_eq!(present(), format!("{expected}: {message}"));
    }
}
