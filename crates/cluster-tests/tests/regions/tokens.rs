//! What the holder of a replica's token can make the owner do.

use serde_json::{Value, json};
use testkit::{Cluster, repository, steps::*};

use crate::pair::start_pair;
use crate::region::Region;

/// The owner's API server, as the holder of the replica's token sees it.
fn with_replicas_token(owner: &Region) -> Api {
    let (cluster, door) = (owner.ns.cluster(), &owner.door(1).name);
    Api::connect(&cluster.write_kubeconfig(cluster.server(), &cluster.token(door, "replica"), door))
}

#[test]
fn a_replicas_token_can_delay_a_rotation_and_cannot_change_the_keys() {
    let [owner, mut replica] = start_pair(json!({}));
    replica.operator.kill();
    let (user, door) = (with_replicas_token(&owner), &owner.door(1).name);
    assert_eq!(user.request("GET", &owner.ns.path("Secret", "auth-keyring"), &Value::Null).unwrap_err().code, 403);

    let entries = owner.ns.entries("auth");
    let answer = json!({"revoked": owner.ns.accepted_kids("auth"), "signers": ["\u{1b}[31m"], "pods": ["\n"]});
    let mut edit =
        data(&[("jwks.json", r#"{"keys": [{"kty": "oct", "kid": "mine", "k": "YQ"}]}"#), ("replica.json", "{}")]);
    edit["metadata"] =
        json!({"annotations": {"keywheel.dev/revision": "999", "keywheel.dev/acknowledged": answer.to_string()}});
    user.patch("Secret", "auth", edit);
    owner.ns.annotate("auth", ROTATE, "1");
    assert_says(&owner.ns.because("auth", "Degraded", "ReplicaBehind"), &[door]);
    assert_eq!((owner.ns.entries("auth"), owner.ns.condition("auth", "Stalled")), (entries.clone(), None));
    assert_eq!(user.entries("auth")["jwks.json"], entries["jwks.json"]);

    owner.ns.edit("auth", json!({"revoke": [{"kid": entries["current.kid"]}]}));
    owner.ns.successor("auth", &entries["current.kid"]);
}

#[test]
fn a_placeholder_stays_a_replicas_whatever_its_token_does_to_the_labels() {
    let [owner, mut replica] = start_pair(json!({}));
    replica.operator.kill();
    let (user, entries) = (with_replicas_token(&owner), owner.ns.entries("auth"));
    let replicas = || items(&owner.ns.status("auth")["replicas"]).len();

    // The placeholder first drops out of the owner's sight. It then comes back as an ordinary subscriber's copy that seems
    // to be ahead of the ring. Any answer to such a conflict would revoke the keys that the copy lacks.
    let original = user.get("Secret", "auth").unwrap();
    user.patch("Secret", "auth", json!({"metadata": {"labels": null, "annotations": null}, "data": null}));
    wait_until("the owner to lose sight of it", || replicas() == 0);
    let mut forged = data(&[("jwks.json", r#"{"keys": [{"kty": "oct", "kid": "mine", "k": "YQ"}]}"#)]);
    forged["metadata"] =
        json!({"labels": original["metadata"]["labels"], "annotations": original["metadata"]["annotations"]});
    forged["metadata"]["annotations"]["keywheel.dev/revision"] = json!("999");
    user.patch("Secret", "auth", forged);
    wait_until("the owner to see it again", || replicas() == 1 || owner.ns.condition("auth", "Stalled").is_some());
    assert_eq!(owner.ns.condition("auth", "Stalled"), None);
    wait_until("the repair", || user.entries("auth")["jwks.json"] == entries["jwks.json"]);
    assert_eq!(owner.ns.entries("auth"), entries);
}

fn placeholder(name: &str, policy: &str, from: &Api) -> Value {
    let labels =
        json!({"keywheel.dev/policy": policy, "keywheel.dev/from": from.name(), "keywheel.dev/replica": "true"});
    json!({"kind": "Secret", "metadata": {"name": name, "labels": labels}})
}

fn token_for(region: &Namespace, name: &str) -> Api {
    let verbs = ["get", "list", "watch", "patch"];
    region.user(name, json!([{"apiGroups": [""], "resources": ["secrets"], "resourceNames": [name], "verbs": verbs}]))
}

/// The policies `auth` and `billing`, each with a replica's placeholder of its own name in the second namespace.
fn two_policies(cluster: &Cluster) -> (Namespace, Namespace, Operator) {
    let (home, region) = (cluster.namespace(), cluster.namespace());
    let operator = home.operator().watch(region.name()).start();
    for name in ["auth", "billing"] {
        region.create(placeholder(name, name, &home));
        home.policy(name, quick(json!({"share": {"replicas": [{"namespace": region.name(), "name": name}]}})));
        wait_until("the key ring", || region.entries(name).contains_key("replica.json"));
    }
    (home, region, operator)
}

fn relabel_for_billing() -> Value {
    json!({"metadata": {"labels": {"keywheel.dev/policy": "billing"}}})
}

#[test]
fn a_token_that_relabels_its_placeholder_gets_nothing_of_another_policy() {
    let (home, region, _operator) = two_policies(&Cluster::shared());
    let token = token_for(&region, "auth");
    token.patch("Secret", "auth", relabel_for_billing());
    wait_until("it to be emptied", || token.entries("auth").is_empty());
    home.seen("billing");
    assert_eq!(token.entries("auth"), Entries::new());
}

#[test]
fn a_replica_that_only_the_stored_ring_knows_goes_on_working_and_is_reported_until_the_spec_names_it() {
    let (home, region, mut operator) = two_policies(&Cluster::shared());
    operator.kill();
    for name in ["auth", "billing"] {
        let (keyring, uid) = (format!("{name}-keyring"), region.get("Secret", name).unwrap()["metadata"]["uid"].take());
        let mut ring = parse(&home.entries(&keyring)["keyring.json"]);
        ring["replicaPlaceholders"] = json!({format!("Secret/{}/{name}", region.name()): uid});
        home.patch("Secret", &keyring, data(&[("keyring.json", &ring.to_string())]));
        home.edit(name, json!({"share": {"replicas": null, "secret": [region.name()]}}));
    }
    let before = region.entries("billing");
    operator.restart();
    let says_how = || text(&home.await_condition("billing", "Degraded")["message"]).contains("to spec.share.replicas");
    wait_until("the owner to say so", says_how);
    assert_eq!(region.entries("billing"), before);

    let token = token_for(&region, "auth");
    token.patch("Secret", "auth", relabel_for_billing());
    wait_until("it to be emptied", || token.entries("auth").is_empty());
    home.seen("billing");
    assert_eq!(token.entries("auth"), Entries::new());

    home.edit(
        "billing",
        json!({"share": {"replicas": [{"namespace": region.name(), "name": "billing"}], "secret": null}}),
    );
    home.ready("billing");
    assert!(!home.status("billing").to_string().contains("spec.share.replicas"));
    assert_eq!(region.entries("billing"), before);

    // The ring has forgotten it, so the spec alone decides from now on.
    home.edit("billing", json!({"share": {"replicas": null, "secret": [region.name()]}}));
    wait_until("an ordinary copy", || region.entries("billing") == home.entries("billing"));
}

#[test]
fn the_examples_admission_policy_keeps_a_token_to_the_annotations() {
    let cluster = Cluster::private();
    cluster.kubectl_apply(std::fs::read(repository("examples/regions/admission.yaml")).unwrap()).success();
    let (home, region, _operator) = two_policies(&cluster);
    let token = token_for(&region, "auth");
    let dry_run = format!("{}?dryRun=All", region.path("Secret", "auth"));
    wait_until("the admission policy", || token.request("PATCH", &dry_run, &relabel_for_billing()).is_err());
    let unlabel = json!({"metadata": {"labels": null}});
    for edit in [relabel_for_billing(), unlabel, data(&[("replica.json", "{}")]), json!({"immutable": true})] {
        assert_says(&token.try_patch("Secret", "auth", edit).unwrap_err().message, &["only the annotations"]);
    }
    token.patch("Secret", "auth", json!({"metadata": {"annotations": {"keywheel.dev/acknowledged": "{}"}}}));
    let signer = home.signer("auth");
    home.annotate("auth", FORCE_ROTATE, "1");
    wait_until("the operator's own write", || token.signer("auth") != signer);
}
