//! Subscribers as outputs: what rotation waits for, what it does not, and restarts in their namespaces.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use testkit::{Cluster, sharing::*, steps::*, workload::Workload};

use crate::share::share;

/// A placeholder that the API server will let nobody fill.
fn unwritable(owner: &Api, ns: &Api) {
    let mut object = placeholder(owner, "ConfigMap", "frozen");
    object["immutable"] = json!(true);
    ns.create(object);
}

/// A Deployment that reads the object `copy`. With no kubelet, it finishes a rollout only once it is scaled to zero.
fn reader(ns: &Api, name: &str, reference: &str, restart: &str) {
    let container = json!({"name": "app", "image": "app", "envFrom": [{reference: {"name": "copy"}}]});
    let labels = json!({"keywheel.dev/restart": restart});
    Workload::with_labels(ns, "Deployment", name, json!({"containers": [container]}), labels);
}

fn restart_mark(owner: &Api, policy: &str, ns: &Api, name: &str) -> Value {
    let annotation = format!("{}.restart.keywheel.dev/{policy}", owner.name());
    ns.get("Deployment", name).unwrap()["spec"]["template"]["metadata"]["annotations"][annotation].take()
}

#[test]
fn a_failing_named_subscriber_holds_rotation_back_but_not_delivery_to_the_others() {
    let ([owner, failing, healthy], _operator) = tenants();
    healthy.create(placeholder(&owner, "Secret", "keys"));
    share(&owner, json!({"publicKeys": [failing.name()], "secret": [healthy.name()]}));
    let retired = owner.rotate("auth").0;
    unwritable(&owner, &failing);
    assert_says(&owner.because("auth", "Degraded", "OutputFailed"), &[&format!("{}/frozen", failing.name())]);

    let signing = owner.request_rotation("auth");
    owner.edit("auth", json!({"revoke": [{"kid": retired}]}));
    wait_until("the revocation to reach the other", || !healthy.accepted_kids("keys").contains(&retired));
    failing.create(placeholder(&owner, "ConfigMap", "later"));
    await_copy(&owner, &failing, "ConfigMap", "later");
    let_time_pass(&owner);
    assert_eq!(owner.signer("auth"), signing);
    assert_eq!(owner.await_condition("auth", "RotationPending")["reason"], "WaitingForDelivery");

    failing.delete("ConfigMap", "frozen");
    wait_until("the rotation", || owner.signer("auth") != signing);
    wait_until("Degraded to clear", || owner.condition("auth", "Degraded").is_none());
}

#[test]
fn a_failing_namespace_that_only_the_wildcard_lets_in_holds_nothing_back() {
    let ([owner, guest], _operator) = tenants();
    unwritable(&owner, &guest);
    guest.create(placeholder(&owner, "ConfigMap", "copy"));
    owner.policy("auth", quick(json!({"algorithm": "ES256", "ttl": "1s", "share": {"publicKeys": ["*"]}})));
    await_copy(&owner, &guest, "ConfigMap", "copy");
    reader(&guest, "stuck", "configMapRef", "true");
    (0..3).for_each(|_| drop(owner.rotate("auth")));

    await_copy(&owner, &guest, "ConfigMap", "copy");
    wait_until("the guest's restart", || !restart_mark(&owner, "auth", &guest, "stuck").is_null());
    let degraded = owner.await_condition("auth", "Degraded");
    assert!(degraded["message"].as_str().unwrap().contains(guest.name()), "{degraded}");

    // Nor does a copy that can no longer be written keep a key accepted.
    guest.create(placeholder(&owner, "Secret", "stuck"));
    await_copy(&owner, &guest, "Secret", "stuck");
    guest.patch("Secret", "stuck", json!({"immutable": true}));
    let (retired, _) = owner.rotate("auth");
    wait_until("the key to expire", || !owner.accepts("auth", &retired));
}

#[test]
fn a_key_signs_only_once_a_late_subscriber_has_had_it_for_the_whole_delay() {
    let ([owner, gateway], _operator) = tenants();
    share(&owner, json!({"publicKeys": [gateway.name()]}));
    owner.edit("auth", json!({"propagationDelay": "4s"}));
    owner.ready("auth");

    let subscribed = Timestamp::now();
    gateway.create(placeholder(&owner, "ConfigMap", "keys"));
    await_copy(&owner, &gateway, "ConfigMap", "keys");
    owner.rotate("auth");
    assert!(subscribed.duration_until(Timestamp::now()) >= SignedDuration::from_secs(4));
}

#[test]
fn rotation_waits_for_a_labelled_workload_of_a_named_subscriber_to_restart() {
    let (owner, billing, _operator) = with_subscriber("secret", "Secret", json!({}));
    reader(&billing, "labelled", "secretRef", "true");
    reader(&billing, "unlabelled", "secretRef", "false");

    // Forced, since the Deployment may be too close in age to the keys to count as having started with them.
    owner.force_rotation("auth");
    wait_until("the restart", || !restart_mark(&owner, "auth", &billing, "labelled").is_null());
    let signing = owner.request_rotation("auth");
    let_time_pass(&owner);
    assert_eq!(owner.signer("auth"), signing);
    let pending = owner.await_condition("auth", "RotationPending");
    assert!(pending["message"].as_str().unwrap().contains(&format!("{}/labelled", billing.name())), "{pending}");

    billing.patch("Deployment", "labelled", json!({"spec": {"replicas": 0}}));
    wait_until("the rotation", || owner.signer("auth") != signing);
    assert_eq!(billing.get("Deployment", "unlabelled").unwrap()["metadata"]["generation"], 1);
}

#[test]
fn the_five_services_of_the_example_share_one_key_through_three_rotations() {
    let [identity, shop, billing] = ["identity", "shop", "billing"].map(|name| Cluster::shared().namespace_named(name));
    identity.kubectl(&["apply", "-f", "examples/verifiers/shared-hmac.yaml"]).success();
    let services =
        [(&identity, "login"), (&shop, "cart"), (&shop, "orders"), (&billing, "invoices"), (&billing, "payments")];
    for (ns, name) in services {
        ns.patch("Deployment", name, json!({"spec": {"replicas": 0}}));
    }
    identity.edit("internal", json!({"ttl": "1s", "retentionFactor": 1, "propagationDelay": "1s"}));
    let _operator = identity.operator().watch("shop").watch("billing").start();

    for _ in 0..3 {
        let marks = services.map(|(ns, name)| restart_mark(&identity, "internal", ns, name));
        let before = identity.entries("internal")["JWT_SECRET"].clone();
        identity.rotate("internal");
        let entries = eventually("the same entries everywhere", || {
            let entries = identity.entries("internal");
            [&shop, &billing].iter().all(|ns| ns.entries("internal") == entries).then_some(entries)
        });
        assert_ne!(entries["JWT_SECRET"], before);
        for ((ns, name), mark) in services.into_iter().zip(marks) {
            wait_until(&format!("{name} to restart"), || restart_mark(&identity, "internal", ns, name) != mark);
        }
    }
}
