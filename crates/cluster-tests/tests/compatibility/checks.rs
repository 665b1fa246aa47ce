//! What must hold when today's operator meets a scene.
//!
//! The checks are about what users have: entries, running workloads, and keys that verify and sign. The operator is free to
//! store a ring in a newer form, and to add to a status.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use testkit::{Entries, Namespace, Run, binary, items, steps::parse, text, wait_until};

use crate::scene::{POLICY, RING, Scene, Stage, entries, kind, name};

/// The entries that have a whole ring in them: that of a replica's placeholder, and that of an escrow.
const SNAPSHOT: &str = "replica.json";
const SEALED: &str = "keyring.age";

pub fn nothing_that_users_have_changes(stage: &Stage, scene: &Scene) {
    no_entry_or_workload_changes(stage, scene);
    for policy in scene.objects.iter().filter(|object| kind(object) == "JwtSecretPolicy") {
        let status = stage.namespace_of(policy).status(POLICY);
        assert_same_keys(&status, &policy["status"]);
        let is_ready = |status| has_condition(status, "Ready");
        assert_eq!(is_ready(&status), is_ready(&policy["status"]), "Ready, of {}", describe(policy));
    }
}

pub fn no_entry_or_workload_changes(stage: &Stage, scene: &Scene) {
    let before = stage.objects();
    assert_eq!(before.len(), scene.objects.len());
    let mut writes = stage.visit(scene.time);
    // What one pass has stored may lead the next to more.
    if !writes.is_empty() {
        writes.extend(stage.visit(scene.time));
    }
    writes.retain(|write| ["deployments", "pods"].contains(&write.resource.as_str()));
    assert_eq!(writes, [], "a workload was restarted or touched");

    let after = stage.objects();
    assert_eq!(after.iter().map(describe).collect::<Vec<_>>(), before.iter().map(describe).collect::<Vec<_>>());
    for (before, after) in before.iter().zip(&after).filter(|(object, _)| name(object) != RING) {
        assert_eq!(app_entries(after), app_entries(before), "in {}", describe(before));
        for part in ["/spec", "/type", "/metadata/uid", "/metadata/labels", "/metadata/ownerReferences"] {
            assert_eq!(after.pointer(part), before.pointer(part), "{part} of {}", describe(before));
        }
    }
}

pub fn lost_outputs_are_rendered_to_the_same_bytes(stage: &Stage, scene: &Scene) {
    for output in scene.outputs() {
        // A new placeholder would be another replica's, so this one is only emptied.
        if output["data"][SNAPSHOT].is_string() {
            stage.namespace_of(output).patch("Secret", name(output), json!({"data": null}));
            continue;
        }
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
        let filled = || stage.find(output).filter(|found| found["data"].is_object());
        wait_until(&describe(output), || filled().is_some());
        let (found, mut wanted) = (filled().unwrap(), app_entries(output));
        // Another writer's entries went with the object.
        let managed = parse(&text(&output["metadata"]["annotations"]["keywheel.dev/managed"]));
        wanted.retain(|entry, _| items(&managed["entries"]).contains(&json!(entry)));
        assert_eq!(app_entries(&found), wanted, "in {}", describe(output));
        assert_eq!(found["metadata"]["labels"], output["metadata"]["labels"], "on {}", describe(output));
        assert_eq!(owners(&found), owners(output), "of {}", describe(output));
    }
}

pub fn a_lost_ring_is_rebuilt_from_the_secret(stage: &Stage, scene: &Scene) {
    stage.home.delete("Secret", RING);
    let _operator = stage.operator(scene.time);
    let before = scene.status();
    // Only the ring had the private half of an asymmetric Next key, unless it is in Vault or an entry shows it.
    // That key stays accepted, and another is staged.
    let spec = &scene.policy()["spec"];
    let outlasts_the_ring = text(&spec["algorithm"]).starts_with("HS")
        || spec["keyStore"] == "Transit"
        || spec["secret"]["privateKeys"] == "All"
        || spec["import"]["current"]["key"] == "signing.json";
    let restages = before["nextKid"].is_string() && !outlasts_the_ring;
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
        assert_contains(&stage.home.key(POLICY, &text(&key["kid"])), key, "a key in the status");
    }
    // A replica takes the new key in its own time, and an escrow has no key set.
    let has_key_set = |output: &&Value| output["data"]["jwks.json"].is_string();
    let is_direct =
        |output: &&Value| scene.replica().is_none() || stage.namespace_of(output).name() == stage.home.name();
    for output in scene.outputs().filter(has_key_set).filter(is_direct) {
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

pub fn the_escrow_restores_the_same_entries(stage: &Stage, scene: &Scene) {
    let key: age::pq::Identity = scene.escrow_key.as_ref().unwrap().parse().unwrap();
    let sealed = scene.outputs().find_map(|output| entries(output).remove(SEALED)).unwrap();
    let ring = age::decrypt(&key, sealed.as_bytes()).unwrap();
    stage.objects().iter().for_each(|object| stage.delete(object));

    let mut restore = stage.home.command(binary());
    restore.args(["restore", POLICY, "-f", "-", "--yes"]).run_with_input(ring).success();
    stage.home.policy(POLICY, scene.policy()["spec"].clone());
    let _operator = stage.operator(scene.time);
    let status = stage.home.ready(POLICY);
    scene.outputs().for_each(|output| await_entries(stage, output));
    assert_eq!([&status["currentKid"], &status["nextKid"]], ["currentKid", "nextKid"].map(|kid| &scene.status()[kid]));
}

/// Replicas are upgraded before their owner.
pub fn a_new_replica_gets_the_same_entries_from_the_old_owner(stage: &Stage, scene: &Scene) {
    let is_the_replicas = |object: &&Value| stage.namespace_of(object).name() == stage.verifier.name();
    scene.objects.iter().filter(is_the_replicas).for_each(|object| stage.delete(object));
    stage.verifier.policy(POLICY, scene.replica().unwrap()["spec"].clone());
    let _operator = stage.replica_operator(scene.time);
    stage.verifier.ready(POLICY);
    scene.outputs().filter(is_the_replicas).for_each(|output| await_entries(stage, output));
}

/// No output shows a deadline, or the private half of a Next or a Retired key. Only using them proves that they were read.
pub fn each_key_does_what_it_was_due_to(stage: &Stage, scene: &Scene) {
    let (spec, status) = (&scene.policy()["spec"], scene.status());
    let just_after = |time: &str| time.parse::<Timestamp>().unwrap() + SignedDuration::from_secs(1);

    if let Some(pending) = items(&spec["revoke"]).iter().find(|revocation| revocation["at"].is_string()) {
        let _operator = stage.operator(just_after(&text(&pending["at"])));
        wait_until("the grace to end", || !stage.home.accepted_kids(POLICY).contains(&text(&pending["kid"])));
    }

    // Some scenes have no Next key or are pinned, and in the Degraded ones a workload holds rotation back.
    let (Some(next), Some(due)) = (status["nextKid"].as_str(), status["nextRotationAt"].as_str()) else { return };
    if has_condition(status, "Degraded") {
        return;
    }
    let retired = items(&status["keys"]).iter().find(|key| key["state"] == "Retired" && spec["revoke"].is_null());
    if let Some(retired) = retired {
        stage.home.edit(POLICY, json!({"pin": retired["kid"]}));
        let operator = stage.operator(scene.time);
        await_signer(stage, scene, &stage.home, &text(&retired["kid"]));
        drop(operator);
        stage.load(scene);
    }
    let _operator = stage.operator(just_after(due));
    await_signer(stage, scene, &stage.home, next);
    if scene.replica().is_some() {
        await_signer(stage, scene, &stage.verifier, next);
    }
}

/// Waits until `kid` signs. Its token is checked against the captured key set, as by a pod that has not seen the change.
fn await_signer(stage: &Stage, scene: &Scene, ns: &Namespace, kid: &str) {
    wait_until(&format!("{kid} to sign"), || ns.status(POLICY)["currentKid"] == kid);
    let variables = stage.key_store.iter().flat_map(|store| store.variables());
    let token = ns.command(binary()).args(["sign", POLICY]).envs(variables).run().success();
    let is_the_secret = |output: &&Value| kind(output) == "Secret" && scene.status()["secretName"] == name(output);
    let mount = tempfile::tempdir().unwrap();
    let key_set = &entries(scene.outputs().find(is_the_secret).unwrap())["jwks.json"];
    std::fs::write(mount.path().join("jwks.json"), key_set).unwrap();
    let keys = keywheel::token::Keys::open(mount.path()).unwrap();
    assert_eq!(&*keys.verify::<Value>(token.trim()).unwrap().kid, kid);
}

fn await_entries(stage: &Stage, output: &Value) {
    wait_until(&describe(output), || stage.find(output).is_some());
    assert_eq!(app_entries(&stage.find(output).unwrap()), app_entries(output), "in {}", describe(output));
}

/// An object's entries, with the bytes of a ring left out. Only keywheel reads those, and other checks show that it can.
fn app_entries(object: &Value) -> Entries {
    let mut entries = entries(object);
    for ring in [SNAPSHOT, SEALED] {
        entries.entry(ring.into()).and_modify(String::clear);
    }
    entries
}

fn assert_same_keys(status: &Value, captured: &Value) {
    for field in ["currentKid", "nextKid", "lastRotationAt", "nextRotationAt", "acceptedKeys", "keys", "replicas"] {
        assert_contains(&status[field], &captured[field], &format!("status.{field}"));
    }
}

/// Fails unless `found` is `captured`, but for fields that its objects have gained.
#[track_caller]
fn assert_contains(found: &Value, captured: &Value, what: &str) {
    fn contains(found: &Value, captured: &Value) -> bool {
        match (found, captured) {
            (_, Value::Object(fields)) => fields.iter().all(|(field, value)| contains(&found[field], value)),
            (Value::Array(found), Value::Array(captured)) => {
                found.len() == captured.len() && found.iter().zip(captured).all(|(found, item)| contains(found, item))
            }
            _ => found == captured,
        }
    }
    assert!(contains(found, captured), "{what} was\n{captured}\nand is now\n{found}");
}

fn has_condition(status: &Value, type_: &str) -> bool {
    items(&status["conditions"]).iter().any(|condition| condition["type"] == type_ && condition["status"] == "True")
}

fn describe(object: &Value) -> String {
    format!("the {} {}/{}", kind(object), text(&object["metadata"]["namespace"]), name(object))
}

fn keys_by_kid(entries: &Entries) -> BTreeMap<String, Value> {
    items(&parse(&entries["jwks.json"])["keys"]).iter().map(|key| (text(&key["kid"]), key.clone())).collect()
}

fn owners(object: &Value) -> Vec<&Value> {
    items(&object["metadata"]["ownerReferences"]).iter().map(|owner| &owner["name"]).collect()
}
