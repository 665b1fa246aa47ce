//! What the exit status of `keywheel revoke` proves, and whom it lists.

use testkit::workload::{Workload, reading};

use crate::*;

/// A running pod with no owner, which has read the accepted keys from `secret` once.
fn bare_pod(api: &Api, name: &str, secret: &str) {
    // A pod that starts in the very second of a change counts as holding the keys from before it too.
    wait_past(now() + 1);
    let metadata = json!({"name": name, "labels": {"app": name}});
    api.create(json!({"kind": "Pod", "metadata": metadata, "spec": reading(secret, "jwks.json")}));
    Workload::existing(api, "Pod", name).start_pods();
}

/// Waits until the status lists this holder, and returns the entry.
#[track_caller]
fn holder(ns: &Api, name: &str) -> Value {
    let find = || items(&ns.status("auth")["holders"]).iter().find(|it| it["name"] == name).cloned();
    eventually(&format!("{name} among the holders"), find)
}

/// Revokes a key with a command that must succeed, and returns its standard error.
#[track_caller]
fn revoked(ns: &Api, arguments: &str) -> String {
    let output = run(ns, &format!("revoke auth {arguments} --timeout 60s"));
    let stderr = output.stderr.clone();
    output.success();
    stderr
}

/// Checks that a command fails, and that its last line says these things. On a busy machine a short time-out may come
/// before the operator's answer, so longer ones are tried too. None of them may succeed.
#[track_caller]
fn assert_unproved(ns: &Api, arguments: &str, parts: &[&str]) {
    let mut verdict = String::new();
    for timeout in [2, 8, 30] {
        let output = run(ns, &format!("revoke auth {arguments} --timeout {timeout}s"));
        assert!(!output.stdout.contains("Done"), "{output:?}");
        verdict = output.failure().lines().last().unwrap().into();
        if parts.iter().all(|part| verdict.contains(part)) {
            break;
        }
    }
    assert_says(&verdict, parts);
}

#[test]
fn a_paused_deployment_fails_a_wait_by_name_until_it_has_rolled_out() {
    let (ns, _operator) = start_with(json!({}));
    let app = Workload::create(&ns, "Deployment", "checkout", reading("auth", "jwks.json"));
    app.roll_out();
    app.patch(json!({"spec": {"paused": true}}));
    let leaked = ns.signer("auth");

    assert_unproved(&ns, "--all --wait", &["not done after", "Deployment", "checkout"]);
    assert!(!ns.accepts("auth", &leaked));
    assert!(items(&holder(&ns, "checkout")["removedKids"]).contains(&json!(leaked)));

    app.patch(json!({"spec": {"paused": false}}));
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| revoked(&ns, "--all --wait"));
        wait_until("the command to end", || {
            app.start_pods();
            waiting.is_finished()
        });
    });
    let marks: Vec<_> = app.pods().iter().map(|pod| pod["metadata"]["annotations"].clone()).collect();
    assert_eq!(marks, [app.mark()]);
}

#[test]
fn a_pod_that_holds_the_key_is_listed_but_fails_only_a_wait_and_only_while_it_is_there() {
    let (ns, _operator) = start_with(json!({"algorithm": "ES256"}));
    bare_pod(&ns, "debug", "auth");
    let leaked = ns.signer("auth");
    assert_says(&revoked(&ns, &leaked), &["Pod", "debug"]);
    assert_eq!(holder(&ns, "debug")["removedKids"], json!([leaked]));

    // Asking again is how a script checks later.
    assert_unproved(&ns, &format!("{leaked} --wait"), &["debug"]);
    ns.delete("Pod", "debug");
    revoked(&ns, &format!("{leaked} --wait"));
    assert_eq!(items(&ns.status("auth")["holders"]).first(), None);
}

#[test]
fn a_pod_that_never_had_the_key_does_not_fail_a_wait() {
    let (ns, _operator) = start_with(json!({"algorithm": "ES256"}));
    bare_pod(&ns, "debug", "auth");
    wait_past(now() + 1);
    let first = ns.signer("auth");
    revoked(&ns, &first);
    let staged_since = text(&ns.ready("auth")["nextKid"]);
    revoked(&ns, &format!("{staged_since} --wait"));
}

#[test]
fn a_named_subscribers_copy_that_cannot_be_written_fails_the_command_with_or_without_a_wait() {
    let (ns, gateway, _operator) = with_subscriber("publicKeys", "Secret", json!({}));
    gateway.patch("Secret", "copy", json!({"immutable": true}));
    let leaked = ns.signer("auth");
    for flags in ["", " --wait"] {
        assert_unproved(&ns, &format!("{leaked}{flags}"), &[gateway.name(), "copy"]);
    }
    assert!(!ns.accepts("auth", &leaked) && gateway.accepts("copy", &leaked));
    gateway.delete("Secret", "copy");
    revoked(&ns, &leaked);
}

#[test]
fn a_named_subscribers_pod_fails_a_wait() {
    let (ns, gateway, _operator) = with_subscriber("publicKeys", "Secret", json!({}));
    bare_pod(&gateway, "envoy", "copy");
    assert_unproved(&ns, "--all --wait", &[gateway.name(), "envoy"]);
    assert_eq!(holder(&ns, "envoy")["namespace"], gateway.name());
}

#[test]
fn a_wildcard_subscriber_is_listed_but_changes_no_exit_status() {
    let (ns, gateway, _operator) = with_subscriber("*", "Secret", json!({}));
    bare_pod(&gateway, "envoy", "copy");
    gateway.patch("Secret", "copy", json!({"immutable": true}));
    let leaked = ns.signer("auth");
    for flags in ["", " --wait"] {
        assert_says(&revoked(&ns, &format!("{leaked}{flags}")), &[gateway.name(), "copy"]);
    }
    assert_eq!(holder(&ns, "copy")["wildcard"], true);
    assert!(gateway.accepts("copy", &leaked));
}

#[test]
fn the_policys_own_secret_that_cannot_be_written_fails_the_command() {
    let (ns, _operator) = start_with(json!({}));
    ns.patch("Secret", "auth", json!({"immutable": true}));
    assert_unproved(&ns, "--all", &["Secret", "immutable"]);
}
