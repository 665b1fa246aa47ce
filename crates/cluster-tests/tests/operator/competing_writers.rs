//! Another controller that undoes each of the operator's writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::watcher::{Config, watcher};
use serde_json::{Value, json};
use testkit::{block_on, sharing::with_subscriber, steps::*};

const MANAGER: &str = "secret-syncer";

/// A writer that answers each change of a Secret with the same request, until it is dropped.
struct Rival {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Rival {
    fn start(api: &Api, name: &str, method: &'static str, body: Value) -> Self {
        let secrets = kube::Api::<Secret>::default_namespaced(api.client());
        let config = Config::default().fields(&format!("metadata.name={name}"));
        let path = format!("{}?fieldManager={MANAGER}", api.path("Secret", name));
        let is_over = Arc::<AtomicBool>::default();
        let (api, stop) = (api.clone(), is_over.clone());
        let thread = std::thread::spawn(move || {
            let mut changes = watcher(secrets, config).boxed();
            while !stop.load(Ordering::Relaxed) {
                if block_on(async { tokio::time::timeout(Duration::from_millis(200), changes.next()).await.is_ok() }) {
                    // A write that changes nothing is no change, so a rival does not answer itself.
                    let refusal = api.request(method, &path, &body).err();
                    assert!(refusal.as_ref().is_none_or(|refusal| [404, 409].contains(&refusal.code)), "{refusal:?}");
                }
            }
        });
        Self { is_over, thread: Some(thread) }
    }
}

impl Drop for Rival {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        assert!(self.thread.take().unwrap().join().is_ok() || std::thread::panicking(), "the rival has failed");
    }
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
    let rival = Rival::start(&ns, "auth", "PATCH", data(&[("ttl", "1")]));
    assert_says(&ns.because("auth", "Degraded", "RivalWriter"), &[MANAGER, "Secret", "stop that writer"]);
    assert_no_storm(&operator, "auth");
    // The status is written after the Secret, so it would not get this far during a pause.
    let revoked = ns.keywheel(&["revoke", "auth", &entries["current.kid"]]);
    assert_says(&revoked.stderr, &["warning", MANAGER]);
    revoked.success();
    assert!(!ns.accepts("auth", &entries["current.kid"]));
    drop(rival);
    ns.await_clear("auth", "Degraded");
    assert_eq!(ns.entries("auth")["ttl"], entries["ttl"]);
}

#[test]
fn a_pause_holds_back_neither_a_request_nor_a_deadline() {
    let (ns, _operator) = start_with(json!({}));
    let _rival = Rival::start(&ns, "auth", "PATCH", data(&[("ttl", "1")]));
    ns.because("auth", "Degraded", "RivalWriter");
    // Each edit brings a repair, and each repair doubles the pause, which is at least 15 s after these.
    (0..5).for_each(|_| drop(ns.seen("auth")));
    let (first, asked) = (ns.signer("auth"), now());
    ns.edit("auth", json!({"revoke": [{"kid": first, "at": time(asked + 2)}]}));
    assert!(ns.happened("auth", "KeyRevoked", &first) < asked + 14);
    assert!(!ns.accepts("auth", &first));
}

#[test]
fn a_rival_that_puts_an_old_copy_back_causes_no_storm() {
    for name in ["auth", "auth-keyring"] {
        let (ns, operator) = start_with(json!({}));
        let mut old = ns.get("Secret", name).unwrap();
        old["metadata"]["resourceVersion"] = Value::Null;
        old["metadata"]["managedFields"] = Value::Null;
        ns.rotate("auth");
        let _rival = Rival::start(&ns, name, "PUT", old);
        assert_says(&ns.because("auth", "Degraded", "RivalWriter"), &[MANAGER, &format!("/{name},")]);
        assert_no_storm(&operator, name);
    }
}

#[test]
fn a_rival_that_only_removes_things_causes_no_storm() {
    for (method, body) in [("DELETE", Value::Null), ("PATCH", json!({"metadata": {"labels": {"team": null}}}))] {
        let (ns, operator) = start_with(json!({"secret": {"labels": {"team": "a"}}}));
        let _rival = Rival::start(&ns, "auth", method, body);
        assert_says(&ns.because("auth", "Degraded", "RivalWriter"), &["audit log"]);
        assert_no_storm(&operator, "auth");
    }
}

#[test]
fn a_rival_in_a_namespace_that_anyone_may_use_is_slowed_and_does_not_degrade_the_policy() {
    let (ns, other, operator) = with_subscriber("*", "Secret", json!({}));
    let _rival = Rival::start(&other, "copy", "PATCH", data(&[("jwks.json", "{}")]));
    wait_until("the fight", || operator.writes().iter().filter(|write| write.name == "copy").count() >= 5);
    assert_no_storm(&operator, "copy");
    ns.rotate("auth");
    assert_eq!(ns.condition("auth", "Degraded"), None);
}
