//! Backups that are restored where they reach the Vault that production uses.

use testkit::Cluster;

use super::*;

/// Restores the policy `auth` from these objects into a new cluster, and starts an operator there.
fn restore_elsewhere(scene: &Scene, objects: &[Value]) -> (Namespace, Operator) {
    let ns = Cluster::private().namespace_named(scene.ns.name());
    objects.iter().for_each(|object| drop(ns.create(object.clone())));
    let file = ns.cluster().scratch("vault-token");
    fs::write(&file, scene.token_with("keywheel")).unwrap();
    let flags = ["--transit-addr", &scene.vault.url, "--transit-token-file", file.to_str().unwrap()];
    let operator = ns.operator().args(&flags).start();
    ns.ready("auth");
    (ns, operator)
}

#[test]
fn a_drill_deletes_none_of_productions_keys_and_a_recovery_does_after_a_claim() {
    let scene = Scene::start(false);
    let (production, mut operator) = (&scene.ns, scene.operator().start());
    production.ready_policy("auth", in_transit(json!({"ttl": "1s", "maxRetention": "1s", "cleanupInterval": "1s"})));
    scene.await_same_keys("auth");
    let keys = scene.keys_in_vault("auth");
    let backup = [("Secret", "auth-keyring"), ("Secret", "auth"), (POLICY, "auth")];
    let (drill, _operator) = restore_elsewhere(&scene, &backup.map(|(kind, name)| production.export(kind, name)));

    let (first, _) = drill.rotate("auth");
    drill.happened("auth", "KeyPruned", &first);
    drill.rotate("auth");
    let own = drill.entries("auth")["current.transit"].clone();
    run(&drill, "revoke auth --all --yes --wait").success();
    wait_until("the drill to delete its own key", || !scene.keys_in_vault("auth").contains(&own));
    let names: Vec<&str> = keys.iter().map(String::as_str).collect();
    assert_says(&drill.because("auth", "Degraded", "NotClaimed"), &[&names[..], &["keywheel claim auth"]].concat());
    assert!(scene.keys_in_vault("auth").is_superset(&keys));
    assert!(accepts(production, &scene.sign("auth")));
    assert_eq!(production.condition("auth", "Degraded"), None);

    operator.kill();
    assert_says(&run(&drill, "claim auth").success(), &names);
    wait_until("the old keys to be deleted", || scene.keys_in_vault("auth").is_disjoint(&keys));
    drill.await_clear("auth", "Degraded");
}

#[test]
fn a_ring_that_is_rebuilt_in_its_own_cluster_needs_no_claim() {
    let scene = Scene::start(false);
    let (ns, _operator) = (&scene.ns, scene.operator().start());
    ns.ready_policy("auth", in_transit(json!({})));
    ns.delete("Secret", "auth-keyring");
    ns.await_event("auth", "KeyringRecovered");
    run(ns, "revoke auth --all --yes --wait").success();
    scene.await_same_keys("auth");
    assert_eq!((ns.status("auth")["unclaimed"].take(), ns.condition("auth", "Degraded")), (Value::Null, None));
}
