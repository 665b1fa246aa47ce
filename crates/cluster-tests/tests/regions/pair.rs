//! An owner and one replica. They share an API server, which the replica reaches only as it would another cluster's.

use serde_json::{Value, json};
use testkit::{
    cli::{accepts, run, sign},
    pods::specs::env_from,
    repository,
    steps::*,
};

use crate::region::Region;

pub fn start_pair(spec: Value) -> [Region; 2] {
    let [owner, replica] = Region::start([namespace(), namespace()]);
    owner.own(spec);
    replica.follow(&owner, 1);
    owner.await_in_step(&[&replica]);
    [owner, replica]
}

#[test]
fn a_replica_has_its_own_outputs_takes_no_requests_and_makes_no_writes_while_idle() {
    let [owner, mut replica] = start_pair(json!({"algorithm": "ES256"}));
    let secret = json!({"templates": {"KID": "{{ current.kid }}"}});
    replica.ns.edit("auth", json!({"publish": {}, "secret": secret}));
    let (old, new) = owner.ns.rotate("auth");
    owner.await_in_step(&[&replica]);
    assert_eq!(replica.ns.entries("auth")["KID"], new);
    let published = replica.ns.get("ConfigMap", "auth-jwks").unwrap();
    assert_eq!(published["data"]["jwks.json"], owner.ns.entries("auth")["jwks.json"]);
    assert!(accepts(&owner.ns, &sign(&replica.ns)));

    replica.ns.edit("auth", json!({"publish": {"issuer": "https://keys.example.com"}}));
    assert_says(&replica.ns.because("auth", "Stalled", "InvalidSpec"), &["spec.propagationDelay", "which is 1s"]);
    replica.ns.edit("auth", json!({"propagationDelay": "1s"}));
    let placeholder = owner.ns.cluster().in_namespace(&owner.door(1).name);
    wait_until("the replica to ask for flushes", || {
        let annotations = placeholder.get("Secret", "auth").unwrap()["metadata"]["annotations"].take();
        parse(annotations["keywheel.dev/acknowledged"].as_str().unwrap())["flush"] == true
    });
    let signing_key = replica.ns.entries("auth")["current.pub"].clone();

    assert_says(&run(&replica.ns, "rotate auth").failure(), &["is a replica", "owner's cluster"]);
    replica.ns.annotate("auth", FORCE_ROTATE, "1");
    replica.ns.edit("auth", json!({"revoke": [{"kid": old}]}));
    assert_says(&replica.ns.because("auth", "Degraded", "RequestIgnored"), &[&old, "still accepted"]);
    run(&owner.ns, &format!("revoke auth {old} --yes --wait")).success();
    assert!(!replica.ns.accepts("auth", &old) && replica.ns.entries("auth")["current.pub"] == signing_key);

    // The revocation brings a second kid, and nothing is idle until that signs.
    owner.ns.successor("auth", &new);
    owner.await_in_step(&[&replica]);
    wait_past(now() + 3);
    let before = (owner.operator.writes().len(), replica.operator.writes().len(), placeholder.version("auth"));
    replica.operator.restart();
    wait_past(now() + 3);
    assert_eq!((owner.operator.writes().len(), replica.operator.writes().len(), placeholder.version("auth")), before);

    // A deleted ring is rebuilt, and is still a replica's.
    replica.ns.delete("Secret", "auth-keyring");
    replica.ns.await_event("auth", "KeyringRecovered");
    owner.ns.rotate("auth");
    owner.await_in_step(&[&replica]);
}

#[test]
fn a_pod_in_the_replica_holds_the_owners_key_and_is_named_by_a_revocation() {
    let [owner, replica] = start_pair(json!({"ttl": "1s", "maxRetention": "1s"}));
    testkit::next_second();
    replica.ns.create(json!({"kind": "Pod", "metadata": {"name": "signer"}, "spec": env_from()}));
    replica.ns.report_pod("signer", json!({"phase": "Running"}));
    testkit::next_second();

    let (old, new) = owner.ns.rotate("auth");
    owner.ns.annotate("auth", ROTATE, "again");
    assert_says(&owner.ns.because("auth", "Degraded", "ReplicaBehind"), &[&format!("still signs with {old}")]);
    assert!(owner.ns.accepts("auth", &old) && owner.ns.signer("auth") == new);
    let refusal = run(&owner.ns, &format!("revoke auth {old} --yes --wait --timeout 4s")).failure();
    assert_says(&refusal, &[&format!("Replica {}/auth (pods signer)", owner.door(1).name)]);
    replica.ns.delete("Pod", "signer");
    owner.ns.successor("auth", &new);
}

#[test]
fn each_fault_of_the_credentials_is_named_while_the_keys_stay_until_their_deadlines() {
    let [owner, replica] = start_pair(json!({"ttl": "6s", "maxRetention": "6s"}));
    let (old, signer) = owner.ns.rotate("auth");
    owner.await_in_step(&[&replica]);
    let (good, door) = (replica.ns.entries("owner"), &owner.door(1).name);
    let other_ca = openssl("req -x509 -newkey ed25519 -nodes -keyout /dev/null -subj /CN=other", "");
    let without_rights = owner.ns.cluster().token(&owner.door(0).name, "replica");
    let fails = |reason: &str, says: &str| {
        wait_until(says, || replica.ns.because("auth", "Degraded", reason).contains(says));
        assert_eq!(replica.ns.signer("auth"), signer);
    };
    // The API server itself is as good a server as any, and is not among those that are allowed.
    for (entry, value, reason, says) in [
        ("server", owner.ns.cluster().server(), "RemoteNotAllowed", "--allow-remote"),
        ("server", "apiVersion: v1\nkind: Config\n", "RemoteNotAllowed", "must be one server's URL"),
        ("ca.crt", &other_ca, "OwnerUnreachable", "the entry ca.crt"),
        ("token", "", "OwnerUnreachable", "has no token"),
        ("token", &without_rights, "OwnerUnreachable", "get, list, watch and patch"),
        ("token", "no-longer-valid", "OwnerUnreachable", "may have expired"),
    ] {
        let entries = good.iter().map(|(name, good)| (&**name, if name == entry { value } else { good }));
        replica.ns.patch("Secret", "owner", data(&entries.collect::<Vec<_>>()));
        fails(reason, says);
    }
    let deadline = seconds(&replica.ns.key("auth", &old)["expiresAt"]);
    assert!(replica.ns.happened("auth", "KeyExpired", &old) >= deadline);
    assert_eq!(owner.ns.key("auth", &old)["expiresAt"], time(deadline));

    let renewed = format!("\u{feff}{}\r\n", owner.ns.cluster().token(door, "replica"));
    replica.ns.patch("Secret", "owner", data(&[("token", &renewed)]));
    owner.await_in_step(&[&replica]);
    owner.ns.cluster().in_namespace(door).delete("Secret", "auth");
    fails("OwnerUnreachable", "does not exist; create it there");
    replica.ns.patch("Secret", "owner", json!({"metadata": {"labels": {"keywheel.dev/policy": null}}}));
    fails("OwnerUnreachable", "not this policy's to read");
    assert!(!public_record(&replica.ns, &replica.operator).contains(&good["token"]));
}

#[test]
fn two_owners_that_meet_again_lose_no_key_and_bring_back_no_revoked_one() {
    let [old, new] = start_pair(json!({}));
    let (revoked, doomed) = (old.ns.signer("auth"), sign(&old.ns));
    old.door(1).relay.cut();
    new.ns.edit("auth", json!({"replicaOf": null, "propagationDelay": "1s"}));
    new.ns.ready("auth");
    let mut tokens = Vec::new();
    for region in [&old, &new] {
        for _ in 0..2 {
            run(&region.ns, "rotate auth --force --yes --wait").success();
        }
        tokens.push(sign(&region.ns));
    }
    run(&old.ns, &format!("revoke auth {revoked} --yes --timeout 1s"));
    old.ns.happened("auth", "KeyRevoked", &revoked);

    old.follow(&new, 0);
    wait_until("the old owner to say so", || {
        old.ns.because("auth", "Degraded", "ReplicaDiverged").contains("keywheel restore")
    });
    wait_until("the new owner to say so", || new.ns.because("auth", "Degraded", "ReplicaDiverged").contains(&revoked));
    assert!(tokens.iter().all(|token| accepts(&old.ns, token)) && !accepts(&old.ns, &doomed));

    let mut restore = new.ns.command(testkit::binary());
    restore.args(["restore", "auth", "--yes", "-f", "-", "--from", &format!("{}/auth", old.ns.name())]);
    restore.run_with_input(&old.ns.entries("auth-keyring")["keyring.json"]).success();
    new.await_in_step(&[&old]);
    for region in [&old, &new] {
        assert!(tokens.iter().all(|token| accepts(&region.ns, token)) && !accepts(&region.ns, &doomed));
    }
}

#[test]
fn the_examples_apply_and_a_replica_cannot_publish_its_owners_hmac_keys() {
    let [_owner, replica] = start_pair(json!({}));
    replica.ns.edit("auth", json!({"algorithm": "ES256", "publish": {}}));
    assert_says(&replica.ns.because("auth", "Stalled", "InvalidSpec"), &["spec.publish", "HMAC"]);
    let published = replica.ns.get("ConfigMap", "auth-jwks").unwrap_or_default().to_string();
    assert!(!published.contains("oct"), "an HMAC key is published");

    for name in ["owner.yaml", "replica.yaml"] {
        let (ns, example) = (namespace(), std::fs::read_to_string(repository("examples/regions").join(name)).unwrap());
        ns.kubectl_apply(example.replace("namespace: prod", &format!("namespace: {}", ns.name()))).success();
    }
}
