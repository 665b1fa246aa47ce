//! Credential plugins, under `exec`.

use std::fs::read_to_string;

use jiff::Timestamp;
use serde_json::{Value, json};
use testkit::{Background, SYSTEM_NAMESPACE, binary, imports::merged, steps::*};

use super::certificates::{certificate, ec_key};
use super::proxies::Proxy;
use super::scene::{PASSWORD, Scene};

const V1: &str = "client.authentication.k8s.io/v1";

/// A user whose plugin prints what [`answer`] gave it. It records each run in `runs`, and its input in `input`.
fn plugin(scene: &Scene, changes: Value) -> Value {
    let body = r#"echo "$1 $GREETING $KUBERNETES_EXEC_INFO" >> ~/runs; cat >> ~/input; cat ~/answer"#;
    scene.script("bin/plugin", body);
    let exec = json!({
        "apiVersion": V1, "command": "bin/plugin", "interactiveMode": "IfAvailable",
        "args": ["a"], "env": [{"name": "GREETING", "value": "b"}, {"name": "UNSET", "value": null}],
    });
    json!({"exec": merged(exec, changes)})
}

fn answer(scene: &Scene, status: Value) {
    let answer = json!({"apiVersion": V1, "kind": "ExecCredential", "status": status});
    std::fs::rename(scene.write("answer.new", answer.to_string()), scene.path("answer")).unwrap();
}

fn runs(scene: &Scene) -> Vec<String> {
    let runs = read_to_string(scene.path("runs")).unwrap_or_default();
    runs.lines().filter(|line| !line.is_empty()).map(Into::into).collect()
}

#[test]
fn a_plugin_runs_once_and_is_told_what_kubectl_tells_it() {
    let scene = Scene::new();
    answer(&scene, json!({"token": scene.alice, "expirationTimestamp": null}));
    let extension = json!({"name": "client.authentication.k8s.io/exec", "extension": {"audience": "shop"}});
    let cluster = json!({"tls-server-name": "kubernetes", "extensions": [extension]});
    let user = plugin(&scene, json!({"provideClusterInfo": true}));
    scene.file(scene.config(cluster, user).to_string()).both_are("alice");
    let told = |run: &String| parse(run.strip_prefix("a b ").unwrap());
    let [kubectl, ours] = &runs(&scene).iter().map(told).collect::<Vec<_>>()[..] else { panic!("{:?}", runs(&scene)) };
    assert_eq!(ours, kubectl);
    assert_eq!(ours["spec"]["cluster"]["config"]["audience"], "shop");
}

#[test]
fn a_plugin_may_be_on_the_path_and_may_give_a_certificate() {
    let (scene, key) = (Scene::new(), ec_key());
    answer(&scene, json!({"clientCertificateData": certificate(&scene, 1, "carol", &key), "clientKeyData": key}));
    let path = format!("{}:{}", scene.path("bin").display(), std::env::var("PATH").unwrap());
    scene.user(plugin(&scene, json!({"command": "plugin"}))).env("PATH", path).both_are("carol");
}

#[test]
fn a_plugin_does_not_get_the_input_that_is_piped_to_the_command() {
    let scene = Scene::new();
    answer(&scene, json!({"token": scene.alice}));
    let mut command = scene.user(plugin(&scene, json!({}))).command(binary(), &["status"]);
    assert_says(&command.run_with_input("piped").failure(), &["alice"]);
    assert_eq!(read_to_string(scene.path("input")).unwrap(), "");
    scene.user(plugin(&scene, json!({"interactiveMode": "Always"}))).both_fail(&["is not a terminal"]);
}

#[test]
fn a_failing_plugin_is_heard_and_its_output_is_not_shown() {
    let scene = Scene::new();
    let running = |command: &str| {
        let exec = json!({"command": command, "args": [PASSWORD], "installHint": "Ask for it at the desk."});
        scene.user(plugin(&scene, exec))
    };
    running("no-such-plugin").both_fail(&["no-such-plugin was not found", "Ask for it at the desk."]);
    running(&format!("no-such-plugin --password={PASSWORD}")).both_fail(&["no-such-plugin was not found"]);
    scene.script("fails", "echo $1; echo 'Your session is over.' >&2; exit 3");
    running("./fails").both_fail(&["Your session is over.", "exit status: 3", "log in again"]);
    scene.script("babbles", "echo \"token: $1: [\"");
    running("./babbles").both_fail(&["it is not an ExecCredential"]);
    for (status, problem) in [
        (json!({"clientKeyData": PASSWORD}), "neither a token nor a certificate"),
        (json!({"token": scene.alice, "expirationTimestamp": PASSWORD}), "expirationTimestamp is not"),
    ] {
        answer(&scene, status);
        scene.user(plugin(&scene, json!({}))).both_fail(&[problem]);
    }
}

/// Starts the operator or `serve` behind a SOCKS proxy, with a plugin that gives `first` and then `second`.
fn start(scene: &Scene, program: &str, first: Value, second: Value) -> Background {
    let proxy = Proxy::start(scene, false, None);
    let config = scene.config(json!({"proxy-url": format!("socks5://{}", proxy.address)}), plugin(scene, json!({})));
    let case = scene.files(&[&scene.path("missing"), &scene.write("config", config.to_string())]);
    let args = [program, "--http-addr=127.0.0.1:0", "--watch-namespace", scene.ns.name()];
    answer(scene, first);
    let process = Background::spawn(&mut case.command(binary(), &args), &scene.path("log"));
    wait_until("a request with the first credential", || proxy.take_host().is_some());
    answer(scene, second);
    process
}

#[test]
fn the_operator_gets_a_new_certificate_when_its_own_expires() {
    let (scene, key) = (Scene::new(), ec_key());
    let status = |user: &str, expiry: Option<Timestamp>| {
        let certificate = certificate(&scene, 3, user, &key);
        json!({"clientCertificateData": certificate, "clientKeyData": key, "expirationTimestamp": expiry})
    };
    let operator = format!("system:serviceaccount:{SYSTEM_NAMESPACE}:keywheel");
    let operator = start(&scene, "operator", status("carol", Some(Timestamp::now())), status(&operator, None));
    scene.ns.ready_policy("auth", json!({}));
    assert!(!operator.log().contains("PRIVATE KEY"));
}

#[test]
fn serve_gets_a_new_token_when_its_own_is_refused() {
    let scene = Scene::new();
    let token = scene.ns.cluster().token(SYSTEM_NAMESPACE, "keywheel-serve");
    let serve = start(&scene, "serve", json!({"token": PASSWORD}), json!({"token": token}));
    let audit = scene.ns.cluster().dir().join("audit.log");
    let is_its_request = |line: &str| line.contains(":keywheel-serve\"") && line.contains(scene.ns.name());
    wait_until("a request with the new token", || read_to_string(&audit).unwrap().lines().any(is_its_request));
    assert!(!serve.log().contains(PASSWORD) && !serve.log().contains(&token));
}
