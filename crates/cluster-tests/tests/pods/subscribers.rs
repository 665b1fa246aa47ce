//! Pods in other namespaces: a named subscriber's count as the policy's own, and those let in by `"*"` hold nothing back.

use crate::*;

#[test]
fn a_pod_of_a_named_subscriber_holds_promotion_and_retention_until_it_is_gone() {
    let (home, other, _operator) = share("secret", "Secret", "auth");
    other.pod("billing", env_from());
    let first = home.rotate_now();
    let second = home.ask_to_rotate();
    home.await_report("Degraded", "StaleConsumer", &[&format!("{}/billing", other.name())]);
    let end = now() + 4;
    other.until("the old key's retention to pass", || now() > end);
    assert_eq!((home.signer("auth"), home.holder("billing")["signingKid"].take()), (second.clone(), json!(first)));
    assert_eq!(home.stale_consumers(), names(["billing"]));

    other.delete("Pod", "billing");
    other.until("the rotation and the expiry", || home.signer("auth") != second && !other.accepts("auth", &first));
    other.assert_no_token_lost();
}

#[test]
fn withdrawing_a_namespace_ends_the_wait_for_its_pods() {
    let (home, other, _operator) = share("publicKeys", "ConfigMap", "auth-jwks");
    other.pod("gateway", public_env_from());
    home.rotate_now();
    let second = home.ask_to_rotate();
    let next = text(&home.status("auth")["nextKid"]);
    home.await_report("RotationPending", "WaitingForPods", &[&next]);
    assert_eq!(home.holder("gateway")["missingKid"], next);

    home.edit("auth", json!({"share": null}));
    home.await_successor(&second);
    home.await_all_clear();
}

#[test]
fn a_copy_that_cannot_be_written_holds_the_key_that_it_still_signs_with() {
    let (home, other, _operator) = share("secret", "Secret", "auth");
    other.pod("billing", mount());
    other.patch("Secret", "auth", json!({"immutable": true}));
    home.edit("auth", json!({"maxRetention": "2s"}));
    let first = home.ask_to_rotate();
    home.await_successor(&first);
    home.pass(7);
    assert_eq!(other.pods_with(&first), names(["billing"]));
    assert!(home.accepts("auth", &first));
    let holder = home.holder("auth");
    assert_eq!([&holder["kind"], &holder["namespace"], &holder["signingKid"]], ["Secret", other.name(), &first]);

    other.delete("Pod", "billing");
    let stopped = now();
    other.delete("Secret", "auth");
    assert!(home.await_expiry(&first) >= stopped + 2);
}

#[test]
fn a_pod_let_in_by_the_wildcard_holds_nothing_back() {
    let (home, other, _operator) = share("*", "ConfigMap", "auth-jwks");
    other.pod("stranger", public_env_from());
    let first = home.rotate_now();
    home.rotate_now();
    home.await_expiry(&first);
    assert_eq!(other.pods_with(&home.signer("auth")), names([]));
    home.assert_no_alarm();
}

#[test]
fn a_revocation_lists_a_pod_let_in_by_the_wildcard_and_still_succeeds() {
    let (home, other, _operator) = share("*", "ConfigMap", "auth-jwks");
    other.pod("stranger", public_env_from());
    let kid = home.signer("auth");
    let output = home.keywheel(&["revoke", "auth", &kid, "--wait"]);
    assert_eq!((other.pods_with(&kid), home.stale_consumers()), (names(["stranger"]), names(["stranger"])));
    assert_says(&output.stderr, &[&format!("{}/stranger", other.name())]);
    output.success();
}

#[test]
fn a_verifier_that_pauses_its_rollout_delays_a_promotion_and_holds_no_key() {
    let (home, other, _operator) = share("publicKeys", "ConfigMap", "auth-jwks");
    other.labelled("Deployment", "gateway", public_env_from());
    other.patch("Deployment", "gateway", json!({"spec": {"paused": true}}));
    let first = home.rotate_now();
    let second = home.ask_to_rotate();
    home.await_expiry(&first);
    home.await_report("Degraded", "RolloutBlocked", &["gateway"]);
    assert_eq!(home.signer("auth"), second);
}

#[test]
fn an_owner_whose_name_is_not_a_name_is_in_no_command() {
    let (home, other, _operator) = share("publicKeys", "ConfigMap", "auth-jwks");
    let owners = [
        ("name", "Deployment", "shop; echo x", Value::Null),
        ("kind", "Shop; echo x", "shop", Value::Null),
        ("parent", "ReplicaSet", "shop; echo x-1", json!({"pod-template-hash": "1"})),
    ];
    for (pod, kind, name, labels) in owners {
        // The garbage collector leaves a pod alone if it cannot look its owner up.
        let owner = json!({"apiVersion": "example.com/v1", "kind": kind, "name": name, "uid": "1", "controller": true});
        other.add_pod(json!({"name": pod, "labels": labels, "ownerReferences": [owner]}), public_env_from());
        other.await_running(1, pod);
    }
    let kid = home.revoke_signer();
    home.await_holders(&names(["name", "kind", "parent"]));
    home.await_report("Degraded", "StaleConsumer", &[&kid]);
    let consumers = home.keywheel(&["consumers", "auth"]).success();
    assert!(!format!("{} {:?} {consumers}", home.status("auth"), home.events("auth")).contains("echo x"));
}
