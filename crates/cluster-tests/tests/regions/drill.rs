//! A replica's backup that is restored into another cluster, with credentials that still work.

use serde_json::{Value, json};
use testkit::{Cluster, cli::run, steps::*};

use crate::pair::start_pair;

#[test]
fn a_restored_replica_acknowledges_in_the_originals_place_only_after_a_claim() {
    let [owner, mut original] = start_pair(json!({"algorithm": "ES256"}));
    let placeholder = owner.ns.cluster().in_namespace(&owner.door(1).name);
    let acknowledger = || {
        let annotations = placeholder.get("Secret", "auth").unwrap()["metadata"]["annotations"].take();
        parse(annotations["keywheel.dev/acknowledged"].as_str().unwrap_or("{}"))["by"].take()
    };
    let (first, drill) = (acknowledger(), Cluster::private().namespace_named(original.ns.name()));
    original.operator.kill();
    for (kind, name) in [("Secret", "owner"), ("Secret", "auth-keyring"), ("Secret", "auth"), (POLICY, "auth")] {
        drill.create(original.ns.export(kind, name));
    }
    drill.edit("auth", json!({"share": null}));
    let _operator = drill.operator().args(&[&format!("--allow-remote={}", owner.door(1).server())]).start();
    assert_says(&drill.because("auth", "Degraded", "NotClaimed"), &[&owner.door(1).name, "keywheel claim auth"]);

    // The drill has the change at once, and the owner still waits for the original.
    let (old, new) = owner.ns.rotate("auth");
    drill.successor("auth", &old);
    assert_says(&owner.ns.because("auth", "Degraded", "ReplicaBehind"), &[&format!("still signs with {old}")]);
    assert_eq!(acknowledger(), first);

    // Nor does a placeholder that has lost its acknowledgement go to whoever is first.
    placeholder.patch("Secret", "auth", json!({"metadata": {"annotations": {"keywheel.dev/acknowledged": null}}}));
    wait_until("the owner to notice", || owner.ns.because("auth", "Degraded", "ReplicaBehind").contains("any keys"));
    drill.seen("auth");
    assert_eq!(acknowledger(), Value::Null);

    assert_says(&run(&drill, "claim auth --dry-run").success(), &["the placeholder"]);
    assert!(drill.status("auth")["unclaimed"].is_object());
    assert_says(&run(&drill, "claim auth").success(), &["Done"]);
    owner.ns.await_clear("auth", "Degraded");
    let second = acknowledger();
    assert!(second.is_string() && second != first && drill.signer("auth") == new);

    original.operator.restart();
    original.ns.because("auth", "Degraded", "NotClaimed");
    owner.ns.rotate("auth");
    original.ns.successor("auth", &new);
    assert_eq!(acknowledger(), second);
    assert_says(&run(&drill, "claim auth").success(), &["nothing that another installation made"]);
}
