//! The first release kept no record of what its outputs held when. Pods that are up to date must not suffer for that.

use base64::prelude::{BASE64_STANDARD, Engine};
use regex_lite::{Captures, Regex};

use crate::*;

/// Loads the policy and Secrets of a captured scene, moved to this namespace and to the present.
fn load(scene: &Scene, name: &str) {
    let file = std::fs::read_to_string(repository(&format!("tests/fixtures/v1/cluster/{name}.json"))).unwrap();
    let captured = parse(&file);
    let offset = now() - seconds(&captured["time"]);
    // Times are written in RFC 3339, or as Unix seconds in an annotation.
    let times = Regex::new(r"2025-\d\d-\d\dT[\d:.]+Z|\b173\d{7}\b").unwrap();
    let moved = |old: &str| {
        let shift = |found: &Captures| match found[0].parse::<i64>() {
            Ok(second) => (second + offset).to_string(),
            Err(_) => time(seconds(&json!(found[0])) + offset),
        };
        times.replace_all(old, shift).replace(&name.replace('_', "-"), scene.name())
    };
    for object in items(&captured["objects"]).iter().filter(|object| object["kind"] != "Deployment") {
        let mut object = parse(&moved(&object.to_string()));
        if let Some(ring) = object.pointer_mut("/data/keyring.json") {
            let json = String::from_utf8(BASE64_STANDARD.decode(text(ring)).unwrap()).unwrap();
            *ring = json!(BASE64_STANDARD.encode(moved(&json)));
        }
        let path = scene.path(&text(&object["kind"]), "") + "?fieldManager=keywheel";
        scene.request("POST", &path, &object).unwrap();
        if let Some(status) = object.get("status") {
            scene.request("PATCH", &(scene.path(POLICY, "auth") + "/status"), &json!({"status": status})).unwrap();
        }
    }
    next_second();
}

#[test]
fn an_upgrade_restarts_and_names_no_workload_that_is_up_to_date_and_still_sees_the_next_change() {
    let scene = Scene::empty();
    load(&scene, "hmac_rotating");
    let labelled = scene.labelled("Deployment", "labelled", env_from());
    let signer = scene.labelled("StatefulSet", "signer", reading("auth", "current.key"));
    scene.unlabelled("Deployment", "forgotten", env_from());
    let entries = scene.entries("auth");
    next_second();

    let _operator = scene.operator().start();
    scene.pass(4);
    assert_eq!(scene.entries("auth"), entries);
    assert_eq!([labelled.mark(), signer.mark()], [Value::Null, Value::Null]);
    assert_eq!((scene.holders(), scene.stale_consumers()), (vec![], names([])));
    scene.assert_no_alarm();

    let retired = scene.accepted_kids("auth").pop().unwrap();
    scene.edit("auth", json!({"revoke": [{"kid": retired}]}));
    scene.await_restart(&labelled, &Value::Null);
    scene.await_holders(&names(["forgotten"]));
    assert_eq!(scene.holder("forgotten")["removedKids"], json!([retired]));
    assert_eq!([scene.changes("Deployment", "labelled"), scene.changes("StatefulSet", "signer")], [1, 0]);
}

#[test]
fn the_first_rotation_after_an_upgrade_does_not_wait_for_pods_that_have_the_next_key() {
    let scene = Scene::empty();
    load(&scene, "p256_rotating");
    scene.unlabelled("Deployment", "app", env_from());
    next_second();
    let _operator = scene.operator().start();
    let old = scene.rotate_now();
    assert_eq!(scene.holder("app")["signingKid"], old);
    scene.assert_no_alarm();
    scene.assert_no_token_lost();
}
