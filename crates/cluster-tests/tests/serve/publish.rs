//! The ConfigMap of `spec.publish`.

use serde_json::{Value, json};
use testkit::{
    sharing::{data, *},
    steps::*,
};

fn published() -> Value {
    json!({"algorithm": "ES256", "propagationDelay": "1s", "publish": {}})
}

#[test]
fn the_config_map_has_only_public_keys_and_follows_rotation_revocation_and_damage() {
    let (ns, _operator) = running(published());
    ns.edit("auth", json!({"secret": {"templates": {"KEY": "{{ current.key }}"}}}));
    let entries = await_copy(&ns, &ns, "ConfigMap", "auth-jwks");
    assert_eq!(entries.keys().collect::<Vec<_>>(), ["jwks.json"]);
    let jwks = parse(&entries["jwks.json"]);
    assert_eq!(items(&jwks["keys"]).len(), 2);
    for key in items(&jwks["keys"]) {
        let mut members: Vec<_> = key.as_object().unwrap().keys().collect();
        members.sort();
        assert_eq!(members, ["alg", "crv", "kid", "kty", "use", "x", "y"]);
    }

    let retired = ns.rotate("auth").0;
    let has_retired = || await_copy(&ns, &ns, "ConfigMap", "auth-jwks")["jwks.json"].contains(&retired);
    assert!(has_retired());
    ns.edit("auth", json!({"revoke": [{"kid": retired}]}));
    wait_until("the revoked key to leave", || !has_retired());

    ns.patch("ConfigMap", "auth-jwks", json!({"data": {"jwks.json": key_set("forged")}}));
    await_copy(&ns, &ns, "ConfigMap", "auth-jwks");
    ns.delete("ConfigMap", "auth-jwks");
    await_copy(&ns, &ns, "ConfigMap", "auth-jwks");
    ns.await_event("auth", "OutputRepaired");
}

#[test]
fn no_hmac_key_is_published_at_any_moment_of_a_move_to_rs256_and_back() {
    let ([ns, gateway], _operator) = tenants();
    let versions = [&ns, &gateway].map(|ns| Versions::of(ns, "ConfigMap"));
    gateway.create(placeholder(&ns, "ConfigMap", "keys"));
    ns.policy("auth", json!({"propagationDelay": "2s"}));
    let hmac = ns.signer("auth");
    let share = json!({"publicKeys": [gateway.name()]});
    ns.edit("auth", json!({"algorithm": "RS256", "publish": {}, "share": share}));
    wait_until("RS256 to sign", || ns.entries("auth")["algorithm"] == "RS256");
    let rsa = ns.signer("auth");
    assert!(ns.accepted_kids("auth").contains(&hmac));
    for (ns, name) in [(&ns, "auth-jwks"), (&gateway, "keys")] {
        assert!(data(ns, "ConfigMap", name)["jwks.json"].contains(&rsa));
    }

    // The subscriber could verify no HS256 token, so the move back is refused unless it is withdrawn.
    let back = json!({"spec": {"algorithm": "HS256", "publish": null}});
    assert!(ns.try_patch("JwtSecretPolicy", "auth", back).unwrap_err().message.contains("spec.share.publicKeys"));
    ns.edit("auth", json!({"algorithm": "HS256", "publish": null, "share": null}));
    wait_until("HS256 to sign", || ns.entries("auth")["algorithm"] == "HS256");

    for versions in versions {
        let sets: Vec<Value> =
            versions.all().iter().filter_map(|map| map["data"]["jwks.json"].as_str().map(parse)).collect();
        let keys: Vec<_> = sets.iter().flat_map(|set| items(&set["keys"])).collect();
        assert!(keys.iter().any(|key| key["kid"] == rsa));
        assert!(keys.iter().all(|key| key["kty"] == "RSA" && key.get("d").is_none() && key.get("k").is_none()));
    }
}

#[test]
fn a_config_map_that_is_no_longer_named_loses_the_keys_and_keeps_what_is_not_ours() {
    let (ns, mut operator) = running(published());
    await_copy(&ns, &ns, "ConfigMap", "auth-jwks");
    ns.patch("ConfigMap", "auth-jwks", json!({"data": {"note": "kept"}}));

    ns.edit("auth", json!({"publish": {"configMap": "renamed"}}));
    await_copy(&ns, &ns, "ConfigMap", "renamed");
    wait_until("the old one to be emptied", || data(&ns, "ConfigMap", "auth-jwks").keys().eq(["note"]));

    // Nothing but the cluster remembers which ConfigMap it was.
    operator.kill();
    ns.edit("auth", json!({"publish": null}));
    operator.restart();
    wait_until("the new one to be emptied", || data(&ns, "ConfigMap", "renamed").is_empty());

    ns.edit("auth", json!({"publish": {}}));
    assert_eq!(await_copy(&ns, &ns, "ConfigMap", "auth-jwks")["note"], "kept");
    ns.ready("auth");
}

#[test]
fn somebody_elses_config_map_is_untouched_until_its_owner_runs_the_command_in_the_status() {
    let ([ns], _operator) = tenants();
    let theirs =
        ns.create(json!({"kind": "ConfigMap", "metadata": {"name": "auth-jwks"}, "data": {"a": "their-text"}}));
    ns.policy("auth", published());
    let message = ns.because("auth", "Stalled", "ConsentMissing");
    assert_eq!(ns.get("ConfigMap", "auth-jwks").unwrap(), theirs);
    assert!(!json!([ns.status("auth"), ns.events("auth")]).to_string().contains("their-text"));

    let command = message.split_once("kubectl ").unwrap().1;
    ns.kubectl(&command.split(' ').collect::<Vec<_>>()).success();
    assert_eq!(await_copy(&ns, &ns, "ConfigMap", "auth-jwks")["a"], "their-text");
    ns.ready("auth");
}

#[test]
fn a_jwks_that_another_writer_or_policy_put_there_is_not_overwritten() {
    let ([ns], _operator) = tenants();
    config_map(&ns, "labelled", json!({"keywheel.dev/policy": "second"}), &key_set("theirs"));
    ns.policy("auth", published());
    let first = await_copy(&ns, &ns, "ConfigMap", "auth-jwks");

    for (name, reason) in [("labelled", "EntryConflict"), ("auth-jwks", "ConsentMissing")] {
        ns.policy("second", json!({"algorithm": "ES256", "publish": {"configMap": name}}));
        assert_eq!(ns.await_condition("second", "Stalled")["reason"], reason);
        assert_eq!(data(&ns, "ConfigMap", "labelled")["jwks.json"], key_set("theirs"));
        assert_eq!(data(&ns, "ConfigMap", "auth-jwks"), first);
    }

    // Nor is it by a policy that was Ready before it named the ConfigMap.
    config_map(&ns, "later-jwks", json!({"keywheel.dev/policy": "later"}), &key_set("theirs"));
    ns.ready_policy("later", json!({"algorithm": "ES256"}));
    ns.edit("later", json!({"publish": {}}));
    ns.because("later", "Stalled", "EntryConflict");
    assert_eq!(data(&ns, "ConfigMap", "later-jwks")["jwks.json"], key_set("theirs"));
}
