//! Who decides what a path answers, and what cannot be made to come out of it.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::{namespace, sharing::*, wait_until};

#[test]
fn one_namespace_cannot_answer_for_anothers_path() {
    let (victim, rival, unwatched) = (namespace(), namespace(), namespace());
    publish(&victim, "auth", "genuine");
    victim.policy("bare", json!({"algorithm": "EdDSA", "publish": {"issuer": ISSUER}}));
    publish(&unwatched, "auth", "unwatched");
    // The same policy names, issuer and ConfigMap names, and a placeholder's labels.
    publish(&rival, "auth", "rival");
    let labels = json!({"keywheel.dev/policy": "bare", "keywheel.dev/from": victim.name()});
    config_map(&rival, "bare-jwks", labels, &key_set("rival"));
    let server = victim.serve().watch(rival.name()).start();

    assert_eq!(served(&server, &jwks_path(&victim, "auth")).unwrap(), ["genuine"]);
    assert_eq!(served(&server, &jwks_path(&rival, "auth")).unwrap(), ["rival"]);
    assert_eq!(served(&server, &jwks_path(&victim, "bare")), None);
    assert_eq!(served(&server, &jwks_path(&unwatched, "auth")), None);

    rival.delete("ConfigMap", "auth-jwks");
    wait_until("the rival's path to go", || served(&server, &jwks_path(&rival, "auth")).is_none());
    assert_eq!(served(&server, &jwks_path(&victim, "auth")).unwrap(), ["genuine"]);
}

#[test]
fn a_path_is_served_only_while_the_policy_and_its_config_map_name_each_other() {
    let (ns, server, path) = serving();
    let unknown = server.get("/no/such/.well-known/jwks.json");
    let label = |labels: Value| drop(ns.patch("ConfigMap", "auth-jwks", json!({"metadata": {"labels": labels}})));
    let changes: [(&str, &dyn Fn()); 8] = [
        ("no issuer", &|| drop(ns.edit("auth", json!({"publish": {"issuer": null}})))),
        ("no publish", &|| drop(ns.edit("auth", json!({"publish": null})))),
        ("another ConfigMap", &|| drop(ns.edit("auth", json!({"publish": {"configMap": "other"}})))),
        ("no policy", &|| ns.delete("JwtSecretPolicy", "auth")),
        ("no label", &|| label(json!({"keywheel.dev/policy": null}))),
        ("another policy's label", &|| label(json!({"keywheel.dev/policy": "other"}))),
        ("a placeholder", &|| label(json!({"keywheel.dev/from": "elsewhere"}))),
        ("no entry", &|| drop(ns.patch("ConfigMap", "auth-jwks", json!({"data": null})))),
    ];
    for (what, change) in changes {
        change();
        wait_until(&format!("a 404 with {what}"), || server.get(&path) == unknown);
        assert_eq!(server.get(&discovery_path(&ns, "auth")), unknown, "{what}");

        ns.patch("ConfigMap", "auth-jwks", json!({"metadata": {"labels": {"keywheel.dev/from": null}}}));
        if ns.get("JwtSecretPolicy", "auth").is_some() {
            ns.edit("auth", json!({"publish": {"configMap": null}}));
        }
        publish(&ns, "auth", "one");
        await_served(&server, &path, "one");
    }

    config_map(&ns, "other", json!({"keywheel.dev/policy": "auth"}), &key_set("two"));
    ns.edit("auth", json!({"publish": {"configMap": "other"}}));
    await_served(&server, &path, "two");
}

#[test]
fn secrets_that_somebody_puts_in_the_config_map_are_neither_served_nor_logged() {
    let (ns, server, path) = serving();
    let secret = BASE64_URL_SAFE_NO_PAD.encode("thirty-two bytes that are secret");
    let write = |jwks: Value| config_map(&ns, "auth-jwks", json!({"keywheel.dev/policy": "auth"}), &jwks.to_string());
    let (mut private, mut confusing) = (public_jwk("pair"), public_jwk("confusing"));
    for member in ["d", "k", "note"] {
        private[member] = json!(secret);
    }
    confusing["alg"] = json!("HS256");
    let hmac = json!({"kty": "oct", "kid": "hmac", "alg": "HS256", "k": secret});
    write(json!({"keys": [hmac, private, confusing], "note": secret}));
    await_served(&server, &path, "pair");
    assert_eq!(serde_json::from_str::<Value>(&server.get(&path).1).unwrap(), json!({"keys": [public_jwk("pair")]}));

    write(json!({"keys": secret}));
    wait_until("a 404", || served(&server, &path).is_none());
    let log = server.log();
    assert!(log.contains("secret or malformed") && log.contains("not a key set") && !log.contains(&secret), "{log}");
}
