//! Rotations under pods that keep their old keys for far longer than the policy's own waits.

use std::time::Duration;

use serde_json::{Value, json};
use testkit::{imports::merged, steps::*};

use crate::app::{App, DRAIN, Keys, environment_spec};
use crate::node;
use crate::traffic::Load;

const TTL: u64 = 4;
/// This is longer than a retention and the next rollout together, so a key that did not wait for a draining signer would
/// be gone from the verifiers while that pod still signed with it.
const SLOW_DRAIN: Duration = Duration::from_secs(15);

/// A policy whose keys would soon be gone if `maxRetention` ended a hold.
fn spec() -> Value {
    merged(environment_spec(TTL), json!({"maxRetention": format!("{TTL}s")}))
}

#[test]
fn no_valid_token_is_refused_while_old_pods_drain_slowly() {
    let ns = node::namespace("draining");
    ns.policy("auth", spec());
    let app = App::deploy(&ns, "auth", Keys::Environment, SLOW_DRAIN);
    app.await_ready();
    let traffic = Load::start(app.clone());

    // The first rotation waits for the draining signers before the old key expires. The second one waits for the
    // draining verifiers, which lack its key.
    for rotation in 1..=2 {
        ns.annotate("auth", ROTATE, &rotation.to_string());
        wait_until("the signers to change keys", || traffic.rotations() >= rotation);
    }
    traffic.see_tokens_through();

    let record = traffic.stop();
    let (signed, verified) = (record.signed_while_draining, record.verified_while_draining);
    println!("slow drain: {record}; terminating pods signed {signed} tokens and verified {verified}");
    record.tally.assert_none_refused();
    assert!(signed >= 10 && verified >= 10, "the terminating pods had too little traffic");
}

#[test]
fn an_unlabelled_deployment_is_named_and_loses_no_token_until_it_is_restarted_or_labelled() {
    let ns = node::namespace("unlabelled");
    ns.policy("auth", spec());
    let app = App::deploy(&ns, "auth", Keys::UnlabelledEnvironment, DRAIN);
    app.await_ready();
    let traffic = Load::start(app.clone());
    let old = text(&ns.ready("auth")["currentKid"]);

    ns.annotate("auth", ROTATE, "1");
    assert_says(&await_named(&ns, "auth-signer"), &["Deployment", "keywheel.dev/restart=true"]);
    assert_ne!(ns.status("auth")["currentKid"], old);

    // These waits take the old key past the deadline that it would have without the hold. Verifiers that
    // start then must still be given it, because the signers have not changed.
    (0..4).for_each(|_| traffic.see_tokens_through());
    ns.kubectl(&["rollout", "restart", "deployment/auth-verifier"]).success();
    app.await_ready();
    assert!(ns.accepted_kids("auth").contains(&old), "the key expired while pods signed with it");
    assert_eq!(traffic.rotations(), 0, "the signers were restarted without their label");

    app.label("signer");
    wait_until("the old key to expire", || !ns.accepted_kids("auth").contains(&old));
    // The verifiers now hold a key that is past its deadline.
    assert_says(&await_named(&ns, "auth-verifier"), &["keywheel.dev/restart=true"]);
    app.label("verifier");
    ns.await_clear("auth", "Degraded");
    traffic.see_tokens_through();

    let record = traffic.stop();
    println!("unlabelled Deployments: {record}");
    record.tally.assert_none_refused();
    assert!(record.through_service >= 10, "too little traffic: {record}");
}

/// Waits until the policy names a workload as a stale consumer, and returns the message.
fn await_named(ns: &Api, workload: &str) -> String {
    eventually(&format!("Degraded to name {workload}"), || {
        Some(ns.because("auth", "Degraded", "StaleConsumer")).filter(|message| message.contains(workload))
    })
}
