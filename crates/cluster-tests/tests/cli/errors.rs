//! Every command that needs a cluster, when something that it needs is missing.

use serde_json::json;
use testkit::{Cluster, Output, cli::*, steps::*};

const READERS: [&str; 5] = ["status auth", "history auth", "consumers auth", "sign auth", "verify auth a.b.c"];
const REQUESTS: [&str; 5] = ["rotate auth", "revoke auth --all", "rollback auth", "suspend auth", "resume auth"];

#[track_caller]
fn each_fails(run: impl Fn(&str) -> Output, parts: &[&str]) {
    for line in READERS.into_iter().chain(REQUESTS) {
        let output = run(line);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert_says(&output.stderr, parts);
    }
}

#[test]
fn with_no_crd_each_says_to_install_it_and_with_the_server_down_each_names_it() {
    let cluster = Cluster::empty();
    let api = cluster.in_namespace("default");
    each_fails(|line| run(&api, line), &["has no JwtSecretPolicy CRD", "Helm chart"]);
    assert_says(&run(&api, "status").failure(), &["has no JwtSecretPolicy CRD"]);
    cluster.stop_api_server();
    each_fails(|line| run(&api, line), &["cannot reach the cluster at", cluster.server()]);
}

#[test]
fn with_no_such_policy_each_names_the_namespace() {
    let ns = namespace();
    each_fails(|line| run(&ns, line), &[&format!("no policy auth in the namespace {}", ns.name())]);
}

#[test]
fn with_no_rights_each_names_the_right_that_is_missing() {
    let (ns, _operator) = running(json!({}));
    run(&ns, "rotate auth --wait").success();
    let stranger = user(&ns, "stranger", &["watch"]);
    each_fails(|line| run(&stranger, line), &["cannot get resource \"jwtsecretpolicies\"", "administrator"]);

    let viewer = user(&ns, "viewer", &["get"]);
    for line in REQUESTS {
        assert_says(&run(&viewer, line).failure(), &["cannot patch resource \"jwtsecretpolicies\""]);
    }
    assert_says(&run(&viewer, "sign auth").failure(), &["cannot get resource \"secrets\""]);
    assert_says(&run(&viewer, "consumers auth").failure(), &["cannot list resource \"pods\""]);
}

#[test]
fn before_the_operator_has_ever_run_there_are_no_keys_and_it_is_said_why() {
    let ns = namespace();
    ns.policy("auth", json!({}));
    for line in ["status auth", "history auth", "consumers auth"] {
        let output = run(&ns, line);
        assert_says(&output.stderr, &["the operator seems not to be running"]);
        output.success();
    }
    for line in ["sign auth", "verify auth a.b.c", "rotate auth", "revoke auth --all", "rollback auth"] {
        assert_says(&run(&ns, line).failure(), &["no keys yet", "the operator seems not to be running"]);
    }
}

#[test]
fn with_the_operator_down_a_wait_fails_and_the_request_acts_when_it_is_back() {
    let (ns, mut operator) = running(json!({}));
    let before = ns.accepted_kids("auth");
    operator.kill();
    for line in ["rotate auth --wait", "suspend auth --wait", "resume auth --wait"] {
        assert_says(&run(&ns, &format!("{line} --timeout 1s")).failure(), &["not done", "seems not to be running"]);
    }
    assert_says(&run(&ns, "revoke auth --all --timeout 1s").failure(), &["the keys are still accepted"]);
    operator.restart();
    ns.ready("auth");
    assert!(ns.accepted_kids("auth").iter().all(|kid| !before.contains(kid)));
}

#[test]
fn a_stalled_policy_refuses_a_safe_rotation_and_still_takes_a_revocation() {
    let (ns, _operator) = running(json!({}));
    ns.edit("auth", json!({"rotation": {"schedule": "whenever"}}));
    ns.await_condition("auth", "Stalled");
    assert_says(&run(&ns, "status auth").success(), &["Stalled (InvalidSpec)", "spec.rotation.schedule"]);
    assert_says(&run(&ns, "rotate auth --wait").failure(), &["is Stalled", "spec.rotation.schedule"]);
    assert_says(&run(&ns, "revoke auth --all").success(), &["Done"]);
}
