//! Today's operator takes over the objects that an earlier release left in a cluster.

use std::sync::LazyLock;

use serde_json::{Value, json};
use testkit::{Cluster, fixture, policy_object, wait_until};

use crate::checks::*;
use crate::key_store::{Backups, KeyStore};
use crate::scene::{POLICY, Scene, Stage};

/// It has no controllers, so nothing but the operator changes a loaded object.
static CLUSTER: LazyLock<Cluster> = LazyLock::new(Cluster::without_controllers);

/// A test for each scene of a set. One that is followed by `=> CHECK` has that in place of [`check`].
macro_rules! scenes {
    ($set:ident: $($scene:ident $(=> $check:ident)?),* $(,)?) => {
        mod $set {
            use super::*;

            #[test]
            fn every_captured_scene_has_a_test() {
                assert_eq!(fixture::list(stringify!($set), "cluster"), [$(stringify!($scene).to_owned()),*].into());
            }

            $(#[test] fn $scene() {
                let (set, scene) = (stringify!($set), stringify!($scene));
                let chosen = [$($check as fn(Stage, &Scene),)? check][0];
                chosen(Stage::new(&CLUSTER, set, scene), &fixture::load(set, "cluster", scene));
            })*
        }
    };
}

scenes! { v1:
    hmac_rotating, rsa_rotating, p256_rotating, p384_rotating, ed25519_rotating,
    hmac_held, ed25519_held,
    hmac_revoked, p384_revoked,
    hmac_imported_in_place, p256_imported_in_place, rsa_imported, hmac_followed,
    hmac_templated, rsa_templated, ed25519_templated,
    hmac_shared => check_without_public_subscribers, p256_shared,
    p384_published,
    p256_pinned,
}

scenes! { v2:
    // These have rings in format version 1.
    hmac_templated,
    ed25519_held, hmac_held_by_a_pod, p256_restarted,
    p384_revoked,
    hmac_imported_in_place,
    p256_shared,
    p256_escrowed,
    // These have rings in format version 2.
    p256_flushing, rsa_flushed, ed25519_renamed,
    hmac_encoded, p384_thumbprinted,
    p256_imported_as_jwks,
    p256_replicated,
    ed25519_transit => check_while_vault_is_down,
    p256_transit => check_with_vault,
}

/// The checks share the scene's namespaces, so they take turns. Each starts from the file.
fn run(stage: &Stage, scene: &Scene, checks: &[fn(&Stage, &Scene)]) {
    for check in checks {
        stage.load(scene);
        check(stage, scene);
    }
}

fn check(stage: Stage, scene: &Scene) {
    run(&stage, scene, &[nothing_that_users_have_changes, lost_outputs_are_rendered_to_the_same_bytes]);
    run(&stage, scene, &[a_lost_ring_is_rebuilt_from_the_secret]);
    if scene.escrow_key.is_some() {
        run(&stage, scene, &[the_escrow_restores_the_same_entries]);
    }
    if scene.replica().is_some() {
        run(&stage, scene, &[a_new_replica_gets_the_same_entries_from_the_old_owner]);
    }
    run(&stage, scene, &[each_key_does_what_it_was_due_to]);
}

/// HMAC keys give those subscribers an empty key set, so the policy is Stalled until its owner takes them out of the spec.
fn check_without_public_subscribers(stage: Stage, scene: &Scene) {
    // The CRD refuses a new policy like this one, which a user has stored from before.
    let stored = Stage::new(&without_rules(scene.policy()), "v1", "hmac_shared");
    run(&stored, scene, &[no_entry_or_workload_changes]);
    stored.home.await_condition(POLICY, "Stalled");

    let mut objects = scene.objects.clone();
    objects[0]["spec"]["share"].as_object_mut().unwrap().remove("publicKeys");
    objects.retain(|object| object["metadata"]["namespace"] != stage.verifier.name());
    check(stage, &Scene { time: scene.time, objects, escrow_key: None, vault: Backups::new() });
}

/// A cluster whose CRD lacks the rules on a whole spec, and so takes `policy`.
fn without_rules(policy: &Value) -> Cluster {
    let cluster = Cluster::without_controllers();
    let mut crd = cluster.get("CustomResourceDefinition", "jwtsecretpolicies.keywheel.dev").unwrap();
    crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["x-kubernetes-validations"] =
        json!([]);
    cluster.replace(crd);
    let trial = policy_object(POLICY, policy["spec"].clone());
    let path = cluster.path("JwtSecretPolicy", "") + "?dryRun=All";
    wait_until("the CRD to take the policy", || cluster.request("POST", &path, &trial).is_ok());
    cluster
}

fn check_with_vault(mut stage: Stage, scene: &Scene) {
    stage.key_store = Some(KeyStore::with(&scene.vault));
    check(stage, scene);
}

fn check_while_vault_is_down(mut stage: Stage, scene: &Scene) {
    stage.key_store = Some(KeyStore::down(CLUSTER.server()));
    run(&stage, scene, &[lost_outputs_are_rendered_to_the_same_bytes]);
}
