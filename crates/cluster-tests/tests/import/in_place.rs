//! An entry that is imported in place keeps its bytes, and then its shape, or else the import is refused.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE, Engine};
use serde_json::{Value, json};
use testkit::{imports::*, steps::*};

fn es256() -> Value {
    json!({"algorithm": "ES256"})
}

fn kids(keys: &Value) -> Vec<String> {
    items(keys).iter().map(|key| text(&key["kid"])).collect()
}

#[test]
fn an_encryption_key_beside_the_signing_key_outlives_rotations_a_revocation_and_the_loss_of_either_secret() {
    let (ns, operator) = start();
    let encryption = jwk(&rsa(), "RS256", json!({"kid": "enc", "use": "enc", "alg": "RSA-OAEP-256"}));
    let signing = jwk(&p256(), "ES256", json!({"kid": "sig", "use": "sig"}));
    let set = format!("{:#}\n", json!({"keys": [signing, encryption], "owner": "team"}));
    ns.import_in_place("auth", es256(), &[("keys", set.as_bytes())]);
    let assert_kept = || {
        let entries = eventually("the entry", || ns.secret("auth").filter(|entries| entries.contains_key("keys")));
        let set = parse(&entries["keys"]);
        assert_eq!((&set["keys"][1], &set["owner"]), (&encryption, &json!("team")));
        assert_eq!(set["keys"][0]["d"], parse(&entries["current.jwk"])["d"]);
        entries["keys"].clone()
    };
    ns.lose_ring("auth");
    assert_eq!(assert_kept(), set);
    ns.resume_and_rotate("auth");
    let rotated = assert_kept();
    ns.delete("Secret", "auth");
    assert_eq!(assert_kept(), rotated);

    ns.revoke_key("auth", "sig");
    assert!(!assert_kept().contains(&text(&signing["x"])));
    let record = public_record(&ns, &operator) + &ns.get("Secret", "auth").unwrap()["metadata"].to_string();
    assert!([&encryption, &signing].iter().all(|jwk| !record.contains(&text(&jwk["d"])[..20])));
}

#[test]
fn an_encryption_key_that_is_added_later_is_kept_and_a_signing_key_that_is_added_is_not() {
    let (ns, _operator) = start();
    let set = json!({"keys": [oct("first", &random_text())]});
    ns.import_in_place("auth", json!({}), &[("keys", set.to_string().as_bytes())]);
    let mut set = parse(&ns.resume_and_rotate("auth")["keys"]);
    let mut add = |jwk: &Value| {
        set["keys"].as_array_mut().unwrap().push(jwk.clone());
        ns.patch("Secret", "auth", data(&[("keys", &format!("{set:#}\n"))]));
        ns.seen("auth");
    };
    let mut encryption = oct("enc", &random_text());
    encryption["alg"] = json!("A256KW");
    add(&encryption);
    assert!(ns.events("auth").iter().all(|event| event["reason"] != "OutputRepaired"));
    add(&oct("stranger", &random_text()));
    ns.await_event("auth", "OutputRepaired");
    ns.rotate("auth");
    let keys = parse(&ns.entries("auth")["keys"])["keys"].take();
    assert!(items(&keys).contains(&encryption) && !kids(&keys).contains(&"stranger".into()));
}

#[test]
fn a_set_of_private_keys_stays_so_and_key_ops_go_on_saying_which_one_signs() {
    let (ns, _operator) = start();
    let key = |kid: &str, operations: Value| jwk(&p256(), "ES256", json!({"kid": kid, "key_ops": operations}));
    let keys = json!([key("a", json!(["verify"])), key("b", json!(["sign", "verify"])), key("c", json!(["verify"]))]);
    ns.import_in_place("auth", es256(), &[("keys", json!({"keys": keys}).to_string().as_bytes())]);
    assert_eq!(ns.signer("auth"), "b");
    ns.resume_and_rotate("auth");
    ns.lose_ring("auth");
    ns.rotate("auth");

    let after = ns.entries("auth");
    let keys = parse(&after["keys"])["keys"].take();
    assert_eq!(kids(&keys), kids(&parse(&after["jwks.json"])["keys"]));
    assert!(["a", "b", "c"].iter().all(|kid| kids(&keys).contains(&(*kid).into())));
    for key in items(&keys) {
        let signs = key["kid"] == after["current.kid"];
        assert!(key["d"].is_string() && items(&key["key_ops"]).contains(&json!("sign")) == signs, "{}", key["kid"]);
    }
}

#[test]
fn an_entry_with_the_name_of_a_standard_one_is_refused_and_goes_into_a_new_secret() {
    let (ns, _operator) = start();
    let secret = random_text();
    let set = json!({"keys": [oct("a", &secret)]}).to_string();
    assert_says(&ns.refusal_in_place("auth", json!({}), &[("jwks.json", set.as_bytes())]), &["spec.secret.name"]);

    ns.delete(POLICY, "auth");
    ns.import_from("auth", "auth", json!({"secret": {"name": "auth-keys"}}), &[("jwks.json", set.as_bytes())]);
    ns.ready("auth");
    assert!(ns.verifies("auth-keys", &token(&secret, "HS256", json!({"kid": "a"}))));
    assert_eq!(ns.entries("auth"), Entries::from([("jwks.json".into(), set)]));
    ns.import_in_place("same", json!({}), &[("current.key", secret.as_bytes())]);
}

#[test]
fn pkcs1_stays_pkcs1_and_a_private_previous_key_stays_private() {
    let (ns, _operator) = start();
    let [current, previous] = [rsa(), rsa()].map(|pem| openssl("pkey -traditional", &pem));
    let entries = [("KEY", current.as_bytes()), ("OLD", previous.as_bytes())];
    ns.import_in_place("auth", json!({"algorithm": "RS256"}), &entries);
    let after = ns.resume_and_rotate("auth");
    assert_eq!(after["KEY"], openssl("pkey -traditional", &after["current.key"]));
    assert!(after["KEY"] != current && after["OLD"] == current);

    ns.edit("auth", json!({"algorithm": "EdDSA"}));
    ns.resume_and_rotate("auth");
    let moved = eventually("the new algorithm", || ns.secret("auth").filter(|entries| entries["algorithm"] == "EdDSA"));
    assert_eq!(moved["KEY"], moved["current.key"]);
}

#[test]
fn a_secret_in_base64_gets_a_warning_that_names_the_field_with_which_it_stays_base64() {
    let (ns, _operator) = start();
    let secret = openssl("rand -base64 32", "");
    let bytes = BASE64_STANDARD.decode(secret.trim()).unwrap();
    ns.import_in_place("text", json!({}), &[("KEY", secret.trim().as_bytes())]);
    assert_says(&ns.warnings("text"), &["spec.hmacEncoding: Base64"]);
    ns.edit("text", json!({"hmacEncoding": "Base64"}));
    assert_eq!(BASE64_STANDARD.decode(&ns.resume_and_rotate("text")["KEY"]).unwrap().len(), 32);

    let padded = BASE64_URL_SAFE.encode(&bytes);
    for (name, encoding, entry, engine) in
        [("standard", "Base64", secret, BASE64_STANDARD), ("url", "Base64Url", padded, BASE64_URL_SAFE)]
    {
        ns.import_in_place(name, json!({"algorithm": "HS512", "hmacEncoding": encoding}), &[("KEY", entry.as_bytes())]);
        assert!(!ns.warnings(name).contains("hmacEncoding"));
        let new = engine.decode(&ns.resume_and_rotate(name)["KEY"]).unwrap();
        assert!(new != bytes && [&bytes, &new].iter().all(|key| ns.verifies(name, &token(key, "HS512", json!({})))));
    }
}

#[test]
fn json_is_a_secret_only_if_the_policy_says_so_and_the_way_forward_keeps_it_json() {
    let (ns, _operator) = start();
    let secret = random_text();
    let wrapped = format!(r#"{{"type": "HS256", "key": "{secret}"}}"#);
    let message = ns.refusal_in_place("auth", json!({}), &[("CONFIG", wrapped.as_bytes())]);
    assert_says(&message, &["another entry", "spec.secret.templates", "format: Text"]);

    let template = json!({"secret": {"templates": {"CONFIG": r#"{"type": "HS256", "key": "{{ current.key }}"}"#}}});
    ns.import_in_place("auth", template, &[("KEY", secret.as_bytes()), ("CONFIG", wrapped.as_bytes())]);
    let after = ns.resume_and_rotate("auth");
    assert_eq!(parse(&after["CONFIG"])["key"], after["current.key"]);

    let as_text = json!({"import": {"current": {"format": "Text"}}});
    for (name, text) in [("json", wrapped), ("pem", rsa())] {
        ns.import_in_place(name, as_text.clone(), &[("KEY", text.as_bytes())]);
        assert_eq!(ns.entries(name)["current.key"], text);
    }
}

#[test]
fn what_could_not_be_kept_is_refused_before_anything_is_written() {
    let (ns, _operator) = start();
    let (key, secret) = (p256(), random_text());
    let unmarked = json!([jwk(&key, "ES256", json!({"use": "sig"})), jwk(&rsa(), "RS256", json!({}))]).to_string();
    for (name, entries, says) in [
        ("issued", vec![("KEY", format!("{key}{}", chain(&key)))], "from an authority"),
        ("dump", vec![("KEY", openssl("pkey -text", &key))], "text dump"),
        ("unmarked", vec![("KEY", unmarked)], "may be for encryption"),
        ("mixed", vec![("KEY", key.clone()), ("OLD", secret)], "one is an HMAC secret"),
    ] {
        let entries: Vec<_> = entries.iter().map(|(name, text)| (*name, text.as_bytes())).collect();
        assert_says(&ns.refusal_in_place(name, es256(), &entries), &[says, "spec.secret.name"]);
    }
    ns.store("fixed", "fixed", &[("KEY", key.as_bytes())]);
    ns.patch("Secret", "fixed", json!({"immutable": true}));
    assert_says(&ns.refusal_in_place("fixed", es256(), &[("KEY", key.as_bytes())]), &["immutable"]);
}
