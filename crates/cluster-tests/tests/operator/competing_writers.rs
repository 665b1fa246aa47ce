//! Another controller that undoes each of the operator's writes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::watcher::{Config, watcher};
use serde_json::{Value, json};
use testkit::{block_on, steps::*};

const MANAGER: &str = "secret-syncer";

/// Runs `test` while `react` is called after each change of the Secret `name`.
fn with_rival(ns: &Namespace, name: &str, react: impl Fn() + Sync, test: impl FnOnce()) {
    /// Stops the rival even if the test fails, since the scope waits for it.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = Stop(&is_over);
        scope.spawn(|| {
            let secrets = kube::Api::<Secret>::namespaced(ns.client(), ns.name());
            let mut changes = watcher(secrets, Config::default().fields(&format!("metadata.name={name}"))).boxed();
            while !is_over.load(Ordering::Relaxed) {
                if block_on(async { tokio::time::timeout(Duration::from_millis(200), changes.next()).await.is_ok() }) {
                    react();
                }
            }
        });
        test();
    });
}

/// A write that changes nothing is no change, so a rival does not answer itself.
fn write(ns: &Namespace, method: &str, name: &str, body: &Value) {
    let reply = ns.request(method, &format!("{}?fieldManager={MANAGER}", ns.path("Secret", name)), body);
    assert!(reply.as_ref().err().is_none_or(|it| [404, 409].contains(&it.code)), "{:?}", reply.err());
}

fn without_version(mut object: Value) -> Value {
    object["metadata"]["resourceVersion"] = Value::Null;
    object["metadata"]["managedFields"] = Value::Null;
    object
}

/// Without a back-off, the operator would go on for as long and as fast as the API server lets it.
#[track_caller]
fn assert_no_storm(operator: &Operator, secret: &str) {
    let (before, start) = (operator.writes().len(), Instant::now());
    wait_past(now() + 4);
    let writes = operator.writes().split_off(before);
    let repairs = writes.iter().filter(|write| write.resource == "secrets" && write.name == secret).count() as u64;
    let seconds = start.elapsed().as_secs();
    assert!(repairs <= 2 + seconds && writes.len() as u64 <= 10 + 4 * seconds, "in {seconds}s: {writes:#?}");
}

#[test]
fn a_rival_is_named_and_delays_no_revocation_and_the_policy_recovers_once_it_stops() {
    let (ns, operator) = start_with(json!({}));
    ns.rotate("auth");
    let entries = ns.entries("auth");
    let spoil = || write(&ns, "PATCH", "auth", &data(&[("ttl", "1")]));
    with_rival(&ns, "auth", spoil, || {
        assert_says(&ns.because("auth", "Degraded", "RivalWriter"), &[MANAGER, "Secret", "stop that writer"]);
        assert_no_storm(&operator, "auth");
        // The status is written after the Secret, so it would not get this far during a pause.
        let revoked = ns.keywheel(&["revoke", "auth", &entries["current.kid"]]);
        assert_says(&revoked.stderr, &["warning", MANAGER]);
        revoked.success();
        assert!(!ns.accepts("auth", &entries["current.kid"]));
    });
    ns.await_clear("auth", "Degraded");
    assert_eq!(ns.entries("auth")["ttl"], entries["ttl"]);
}

#[test]
fn a_pause_holds_back_neither_a_request_nor_a_deadline() {
    let (ns, _operator) = start_with(json!({}));
    let spoil = || write(&ns, "PATCH", "auth", &data(&[("ttl", "1")]));
    with_rival(&ns, "auth", spoil, || {
        ns.because("auth", "Degraded", "RivalWriter");
        // Each edit brings a repair, and each repair doubles the pause, which is at least 15 s after these.
        (0..5).for_each(|_| drop(ns.seen("auth")));
        let (first, asked) = (ns.signer("auth"), now());
        ns.edit("auth", json!({"revoke": [{"kid": first, "at": time(asked + 2)}]}));
        assert!(ns.happened("auth", "KeyRevoked", &first) < asked + 14);
        assert!(!ns.accepts("auth", &first));
    });
}

#[test]
fn a_rival_that_puts_an_old_copy_back_causes_no_storm() {
    for name in ["auth", "auth-keyring"] {
        let (ns, operator) = start_with(json!({}));
        let old = without_version(ns.get("Secret", name).unwrap());
        ns.rotate("auth");
        with_rival(
            &ns,
            name,
            || write(&ns, "PUT", name, &old),
            || {
                assert_says(&ns.because("auth", "Degraded", "RivalWriter"), &[MANAGER, &format!("/{name},")]);
                assert_no_storm(&operator, name);
            },
        );
    }
}

#[test]
fn a_rival_that_only_removes_things_causes_no_storm() {
    for (method, body) in [("DELETE", Value::Null), ("PATCH", json!({"metadata": {"labels": {"team": null}}}))] {
        let (ns, operator) = start_with(json!({"secret": {"labels": {"team": "a"}}}));
        with_rival(
            &ns,
            "auth",
            || write(&ns, method, "auth", &body),
            || {
                assert_says(&ns.because("auth", "Degraded", "RivalWriter"), &["audit log"]);
                assert_no_storm(&operator, "auth");
            },
        );
    }
}

#[test]
fn a_rival_in_a_namespace_that_anyone_may_use_is_slowed_and_does_not_degrade_the_policy() {
    let (ns, other) = (namespace(), namespace());
    let operator = ns.operator().watch(other.name()).start();
    ns.policy("auth", quick(json!({"algorithm": "ES256", "share": {"publicKeys": ["*"]}})));
    ns.ready("auth");
    let labels = json!({"keywheel.dev/policy": "auth", "keywheel.dev/from": ns.name()});
    other.create(json!({"kind": "Secret", "metadata": {"name": "copy", "labels": labels}}));
    wait_until("the copy to be filled", || !other.accepted_kids("copy").is_empty());
    with_rival(
        &other,
        "copy",
        || write(&other, "PATCH", "copy", &data(&[("jwks.json", "{}")])),
        || {
            wait_until("the fight", || operator.writes().iter().filter(|write| write.name == "copy").count() >= 5);
            assert_no_storm(&operator, "copy");
            ns.rotate("auth");
            assert_eq!(ns.condition("auth", "Degraded"), None);
        },
    );
}
