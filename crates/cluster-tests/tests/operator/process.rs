//! The process: logs, probes, start-up and shutdown.

use serde_json::json;
use testkit::{Background, Cluster, SYSTEM_NAMESPACE, keywheel, steps::*};

#[test]
fn every_json_log_line_is_an_object_and_sigterm_ends_it_cleanly() {
    let ns = namespace();
    let mut operator = ns.operator().args(&["--log-level=debug"]).start();
    ns.ready_policy("auth", json!({}));
    assert_eq!([operator.get("/healthz").0, operator.get("/readyz").0, operator.get("/").0], [200, 200, 404]);

    operator.signal("TERM");
    assert!(operator.wait().success());
    for line in operator.log().lines().map(parse) {
        assert!(["timestamp", "level", "message"].iter().all(|field| line[field].is_string()), "{line}");
    }
    assert!(operator.logs().iter().any(|line| line["level"] == "DEBUG"));
    assert!(!operator.log().contains(&ns.entries("auth")["current.key"]));
}

#[test]
fn logs_are_plain_text_by_default_and_a_reason_cannot_add_a_line() {
    let ns = namespace();
    let cluster = ns.cluster();
    let kubeconfig =
        cluster.write_kubeconfig(cluster.server(), &cluster.token(SYSTEM_NAMESPACE, "keywheel"), ns.name());
    let mut command = keywheel();
    command.args(["operator", "--http-addr=127.0.0.1:0", "--watch-namespace", ns.name()]).env("KUBECONFIG", kubeconfig);
    let operator = Background::spawn(&mut command, &cluster.scratch("text.log"));
    ns.policy("auth", json!({}));
    let first = text(&ns.ready("auth")["currentKid"]);
    let request = json!({ROTATE: "1", "keywheel.dev/reason": "first\nsecond \u{1b}[31m"});
    ns.patch(POLICY, "auth", json!({"metadata": {"annotations": request}}));
    let second = ns.successor("auth", &first);

    let log = operator.log();
    let line = log.lines().find(|line| line.contains("KeyRotated")).expect(&log);
    assert_says(line, &[" INFO ", "auth", &second, "first", "second"]);
    assert!(!line.starts_with('{') && !log.contains('\u{1b}') && !log.contains("DEBUG"), "{log}");
}

#[test]
fn without_the_crd_it_says_how_to_install_it_and_starts_once_that_is_done() {
    let cluster = Cluster::empty();
    let values = "--set=crd.install=false,operator.replicas=0";
    cluster
        .helm(&["install", "keywheel", "charts/keywheel", "-n", SYSTEM_NAMESPACE, "--create-namespace", values])
        .success();
    let ns = cluster.namespace();
    let mut operator = ns.operator().cluster_wide().spawn();
    wait_until("the advice", || operator.log().contains("keywheel crd | kubectl apply -f -"));
    assert_eq!([operator.get("/healthz").0, operator.get("/readyz").0], [200, 503]);

    cluster.kubectl_apply(keywheel().arg("crd").run().success()).success();
    cluster.await_crd();
    operator.await_ready();
    ns.ready_policy("auth", json!({}));
}
