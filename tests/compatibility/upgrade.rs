//! Today's operator takes over the objects that an earlier release left in a cluster.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::fixture;
use crate::scene::{POLICY, RING, Scene, Stage, kind, name};
use crate::support::{Cluster, Entries, items, text, wait_until};

/// It has no controllers, so nothing but the operator changes a loaded object.
static CLUSTER: LazyLock<Cluster> = LazyLock::new(Cluster::without_controllers);

macro_rules! scenes {
    ($($scene:ident),* $(,)?) => {
        pub const SCENES: &[&str] = &[$(stringify!($scene)),*];
        $(#[test] fn $scene() { check(stringify!($scene)) })*
    };
}

scenes! {
    hmac_rotating, rsa_rotating, p256_rotating, p384_rotating, ed25519_rotating,
    hmac_held, ed25519_held,
    hmac_revoked, p384_revoked,
    hmac_imported_in_place, p256_imported_in_place, rsa_imported, hmac_followed,
    hmac_templated, rsa_templated, ed25519_templated,
    hmac_shared, p256_shared,
    p384_published,
    p256_pinned,
}

/// The checks share the scene's namespaces, so they take turns. Each starts from the file.
fn check(scene: &str) {
    let (stage, scene) = (Stage::new(&CLUSTER, scene), fixture::load("cluster", scene));
    let checks: [fn(&Stage, &Scene); 4] = [
        nothing_is_written,
        lost_outputs_are_rendered_to_the_same_bytes,
        a_lost_ring_is_rebuilt_from_the_secret,
        the_next_key_signs_when_it_was_due_to,
    ];
    for check in checks {
        stage.load(&scene);
        check(&stage, &scene);
    }
}

fn nothing_is_written(stage: &Stage, scene: &Scene) {
    let before = stage.objects();
    assert_eq!(before.len(), scene.objects.len());
    let writes = stage.visit(scene.time);
    let after = stage.objects();
    for (before, after) in before.iter().zip(&after) {
        assert_eq!(after, before, "{} was changed", describe(before));
    }
    assert_eq!(after.len(), before.len());
    assert_eq!(writes, []);
}

fn lost_outputs_are_rendered_to_the_same_bytes(stage: &Stage, scene: &Scene) {
    for output in scene.outputs() {
        stage.delete(output);
        // The operator never creates a placeholder, so its owner makes an empty one again.
        let labels = &output["metadata"]["labels"];
        if labels["keywheel.dev/from"].is_string() {
            let placeholder = json!({"kind": kind(output), "metadata": {"name": name(output), "labels": labels}});
            stage.namespace_of(output).create(placeholder);
        }
    }
    let _operator = stage.operator(scene.time);
    for output in scene.outputs() {
        let filled = || stage.find(output).filter(|it| it["data"].is_object());
        wait_until(&describe(output), || filled().is_some());
        let (found, mut wanted) = (filled().unwrap(), entries(output));
        // Another writer's entries went with the object.
        let managed = text(&output["metadata"]["annotations"]["keywheel.dev/managed"]);
        let managed: Value = serde_json::from_str(&managed).unwrap();
        wanted.retain(|entry, _| items(&managed["entries"]).contains(&json!(entry)));
        assert_eq!(entries(&found), wanted, "in {}", describe(output));
        assert_eq!(found["metadata"]["labels"], output["metadata"]["labels"], "on {}", describe(output));
        assert_eq!(owners(&found), owners(output), "of {}", describe(output));
    }
}

fn a_lost_ring_is_rebuilt_from_the_secret(stage: &Stage, scene: &Scene) {
    stage.home.delete("Secret", RING);
    let _operator = stage.operator(scene.time);
    let before = scene.status();
    // Only the ring had the private half of an asymmetric Next key. That key stays accepted, and another is staged.
    let restages = before["nextKid"].is_string() && !text(&scene.policy()["spec"]["algorithm"]).starts_with("HS");
    wait_until("the ring to be rebuilt", || {
        let next = &stage.home.status(POLICY)["nextKid"];
        !stage.home.history(POLICY, "KeyringRecovered").is_empty()
            && (!restages || next.is_string() && *next != before["nextKid"])
    });
    assert!(stage.home.get("Secret", RING).is_some());

    let after = stage.home.status(POLICY);
    for field in ["currentKid", "lastRotationAt"] {
        assert_eq!(after[field], before[field], "{field}");
    }
    for key in items(&before["keys"]).iter().filter(|key| key["state"] == "Current" || key["state"] == "Retired") {
        assert_eq!(&stage.home.key(POLICY, &text(&key["kid"])), key);
    }
    for output in scene.outputs() {
        let (mut found, mut wanted) = (entries(&stage.find(output).unwrap()), entries(output));
        if restages {
            let mut accepted = keys_by_kid(&found);
            assert!(accepted.remove(&text(&after["nextKid"])).is_some(), "{} lacks the new key", describe(output));
            assert_eq!(accepted, keys_by_kid(&wanted), "in {}", describe(output));
            // These list the keys, so they rightly show the new one.
            for entry in ["jwks.json", "next.json", "keys.json", "keys.txt", "key-set.json"] {
                assert_eq!(found.remove(entry).is_some(), wanted.remove(entry).is_some(), "{entry}");
            }
        }
        assert_eq!(found, wanted, "in {}", describe(output));
    }
}

/// No output shows the private half of a Next key, so only a rotation proves that it was read whole.
fn the_next_key_signs_when_it_was_due_to(stage: &Stage, scene: &Scene) {
    let status = scene.status();
    // Some scenes have no Next key or are pinned, and in the Degraded ones a paused Deployment holds rotation back.
    let (Some(next), Some(due)) = (status["nextKid"].as_str(), status["nextRotationAt"].as_str()) else { return };
    if items(&status["conditions"]).iter().any(|condition| condition["type"] == "Degraded") {
        return;
    }
    let _operator = stage.operator(due.parse::<Timestamp>().unwrap() + SignedDuration::from_secs(1));
    wait_until("the rotation", || stage.home.status(POLICY)["currentKid"] == next);

    // The token is checked against the captured key set, as by a pod that has not seen the rotation yet.
    let token = stage.home.keywheel(&["sign", POLICY]).success();
    let secret = scene.outputs().find(|it| kind(it) == "Secret" && status["secretName"] == name(it)).unwrap();
    let mount = tempfile::tempdir().unwrap();
    std::fs::write(mount.path().join("jwks.json"), &entries(secret)["jwks.json"]).unwrap();
    let keys = keywheel::token::Keys::open(mount.path()).unwrap();
    assert_eq!(&*keys.verify::<Value>(token.trim()).unwrap().kid, next);
}

fn describe(object: &Value) -> String {
    format!("the {} {}/{}", kind(object), text(&object["metadata"]["namespace"]), name(object))
}

/// The entries of a Secret or a ConfigMap. All of those in the fixtures are text.
fn entries(object: &Value) -> Entries {
    let decode = |value: &Value| match kind(object) {
        "Secret" => String::from_utf8(BASE64_STANDARD.decode(text(value)).unwrap()).unwrap(),
        _ => text(value),
    };
    object["data"].as_object().unwrap().iter().map(|(entry, value)| (entry.clone(), decode(value))).collect()
}

fn keys_by_kid(entries: &Entries) -> BTreeMap<String, Value> {
    let jwks: Value = serde_json::from_str(&entries["jwks.json"]).unwrap();
    items(&jwks["keys"]).iter().map(|key| (text(&key["kid"]), key.clone())).collect()
}

fn owners(object: &Value) -> Vec<&Value> {
    items(&object["metadata"]["ownerReferences"]).iter().map(|owner| &owner["name"]).collect()
}
