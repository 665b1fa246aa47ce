//! While the API server is down no kubelet can fetch a Secret, so that time is no propagation.

use testkit::faults::witness::now;

use crate::*;

const DELAY: f64 = 12.0;

#[test]
fn an_outage_for_half_of_the_propagation_delay_starts_the_wait_and_the_retention_again() {
    let (scene, _operator) = Scene::start();
    let spec = json!({"ttl": "1s", "retentionFactor": 1, "propagationDelay": format!("{DELAY}s")});
    let [first, _] = scene.keys_of_new("auth", spec);
    scene.rotate("auth");
    let next = text(&scene.ready("auth")["nextKid"]);

    scene.proxy.inject(|_| Some(Fault::Drop));
    scene.proxy.upset_watches(Upset::Expire);
    let end = now() + DELAY / 2.0;
    scene.annotate("auth", ROTATE, "again");
    wait_until("the end of the outage", || now() > end);
    scene.proxy.heal();

    scene.await_signer("auth", &next);
    let promoted = scene.witness.versions("auth").iter().find(|it| it.signer == next).unwrap().seen;
    assert!(promoted >= end + DELAY, "it signed {} s after the outage", promoted - end);
    let removed = scene.await_removal("auth", &first);
    assert!(removed >= end + DELAY + 1.0, "it expired {} s after the outage", removed - end);
}
