//! What the Secrets hold.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{DecodingKey, jwk::Jwk};
use serde_json::{Value, json};
use testkit::steps::*;

const ALGORITHMS: [&str; 12] =
    ["HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

fn members(object: &Value) -> String {
    let mut names: Vec<_> = object.as_object().unwrap().keys().cloned().collect();
    names.sort();
    names.join(" ")
}

#[test]
fn every_algorithm_gives_exactly_the_documented_entries() {
    let (ns, _operator) = start();
    for algorithm in ALGORITHMS {
        ns.policy(&algorithm.to_lowercase(), json!({"algorithm": algorithm, "ttl": "90m"}));
    }
    for algorithm in ALGORITHMS {
        let name = algorithm.to_lowercase();
        let (status, entries) = (ns.ready(&name), ns.entries(&name));
        assert_eq!([&entries["algorithm"], &entries["ttl"]], [algorithm, "5400"]);
        assert_eq!(status["currentKid"], entries["current.kid"]);

        let (private, jwks) = (parse(&entries["current.jwk"]), parse(&entries["jwks.json"]));
        for key in items(&jwks["keys"]) {
            assert_eq!([&key["alg"], &key["use"]], [algorithm, "sig"]);
            DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(key.clone()).unwrap()).unwrap();
        }
        for (member, value) in jwks["keys"][0].as_object().unwrap() {
            assert_eq!(&private[member], value, "current.jwk is the first key of jwks.json");
        }

        let key = &entries["current.key"];
        if algorithm.starts_with("HS") {
            assert_eq!(members(&json!(entries)), "algorithm current.jwk current.key current.kid jwks.json ttl");
            assert_eq!(BASE64_URL_SAFE_NO_PAD.decode(key).unwrap().len(), if algorithm == "HS512" { 64 } else { 48 });
            assert_eq!(private["k"], BASE64_URL_SAFE_NO_PAD.encode(key));
        } else {
            let expected = "algorithm current.jwk current.key current.kid current.pub jwks.json ttl";
            assert_eq!(members(&json!(entries)), expected);
            assert!(key.starts_with("-----BEGIN PRIVATE KEY-----\n") && private["d"].is_string());
            assert_eq!(openssl("pkey -pubout", key), entries["current.pub"]);
        }
        assert!(entries.values().all(|value| value.starts_with("-----") || !value.contains('\n')));
    }
}

#[test]
fn the_secrets_carry_the_documented_metadata_and_none_of_the_policys() {
    let (ns, _operator) = start();
    let secret = json!({"name": "keys", "labels": {"team": "a"}, "annotations": {"example.com/note": "b"}});
    let mut policy = policy_object("auth", json!({"secret": secret}));
    policy["metadata"]["labels"] = json!({"app.kubernetes.io/instance": "shop"});
    policy["metadata"]["annotations"] = json!({"example.com/own": "c"});
    let applied = ns.apply(policy);
    let status = ns.ready("auth");

    let (secret, ring) = (ns.get("Secret", "keys").unwrap(), ns.get("Secret", "auth-keyring").unwrap());
    assert_eq!([&status["secretName"], &secret["type"], &ring["type"]], ["keys", "Opaque", "keywheel.dev/keyring"]);
    assert_eq!(parse(&ns.entries("auth-keyring")["keyring.json"])["version"], 2);
    assert_eq!(ring["metadata"]["labels"], json!({"keywheel.dev/policy": "auth"}));
    assert_eq!(secret["metadata"]["labels"], json!({"keywheel.dev/policy": "auth", "team": "a"}));
    let notes = &secret["metadata"]["annotations"];
    assert_eq!([&notes["example.com/note"], &notes["example.com/own"]], [&json!("b"), &Value::Null]);
    assert_eq!(notes["keywheel.dev/revision"], "1");
    assert_says(&text(&notes["keywheel.dev/keys"]), &[&text(&status["currentKid"]), &text(&status["nextKid"])]);
    assert!(!notes.to_string().contains(&ns.entries("keys")["current.key"]));
    let policy = ns.get(POLICY, "auth").unwrap();
    for field in ["generation", "labels", "annotations", "finalizers"] {
        assert_eq!(policy["metadata"][field], applied["metadata"][field]);
    }

    ns.edit("auth", json!({"secret": {"labels": null, "annotations": null}}));
    ns.ready("auth");
    let metadata = &ns.get("Secret", "keys").unwrap()["metadata"];
    assert!(metadata["labels"]["team"].is_null() && metadata["annotations"]["example.com/note"].is_null());
}
