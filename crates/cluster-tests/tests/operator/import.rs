//! Starting from the keys that an app has today.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::{
    faults::witness::Witness,
    imports::{ed25519, jwk, oct, p256, rsa},
    steps::*,
};

/// A policy `name` that imports `key` from a Secret of its own.
fn import(ns: &Namespace, name: &str, algorithm: &str, key: &str) {
    let source = format!("{name}-source");
    ns.app_secret(&source, Some(name), &[("KEY", key)]);
    let import = json!({"secretName": source, "current": {"key": "KEY"}});
    ns.policy(name, quick(json!({"algorithm": algorithm, "import": import})));
}

fn in_place(spec: Value) -> Value {
    let mut spec = quick(spec);
    spec["maxKeys"] = json!(2);
    spec["import"] =
        json!({"secretName": "auth", "current": {"key": "JWT_SECRET"}, "previous": {"key": "JWT_SECRET_PREVIOUS"}});
    spec
}

#[test]
fn a_private_key_is_taken_in_every_format() {
    let (ns, _operator) = start();
    let [rsa, p256, ed25519] = [rsa(), p256(), ed25519()];
    let with_parameters = openssl("ecparam -name secp384r1 -genkey", "");
    let cases = [
        ("rsa-pkcs8", "RS256", rsa.clone(), &rsa),
        ("rsa-pkcs1", "PS512", openssl("pkey -traditional", &rsa), &rsa),
        ("ec-pkcs8", "ES256", p256.clone(), &p256),
        ("ec-sec1", "ES256", openssl("pkey -traditional", &p256), &p256),
        ("ec-parameters", "ES384", with_parameters.clone(), &with_parameters),
        ("ec-windows", "ES256", format!("\u{feff}{}", p256.replace('\n', "\r\n")), &p256),
        ("ed-pkcs8", "EdDSA", ed25519.clone(), &ed25519),
        ("ed-jwk", "EdDSA", jwk(&ed25519, "EdDSA", json!({})).to_string(), &ed25519),
        ("ed-jwks", "EdDSA", json!({"keys": [jwk(&ed25519, "EdDSA", json!({}))]}).to_string(), &ed25519),
    ];
    for (name, algorithm, key, _) in &cases {
        import(&ns, name, algorithm, key);
    }
    for (name, _, key, original) in &cases {
        let kid = text(&ns.ready(name)["currentKid"]);
        assert!(kid.starts_with("imported-"), "{kid}");
        ns.announced(name, "Normal", "KeyImported", &kid);
        assert_eq!(openssl("pkey -pubout", &ns.entries(name)["current.key"]), openssl("pkey -pubout", original));
        assert_eq!(ns.entries(&format!("{name}-source")), Entries::from([("KEY".into(), key.clone())]));
    }
    assert_eq!(ns.signer("rsa-pkcs1"), ns.signer("rsa-pkcs8"), "the kid depends on the key alone");
    assert_eq!(ns.signer("ed-jwk"), ns.signer("ed-pkcs8"));
}

#[test]
fn hmac_text_is_kept_exactly_with_a_warning_if_it_is_doubtful() {
    let (ns, _operator) = start();
    let key = random_text();
    for (name, algorithm, key, warning) in [
        ("plain", "HS256", key.clone(), None),
        ("newline", "HS256", format!("{key}\n"), Some("newline")),
        ("short", "HS512", key[..40].into(), Some("shorter")),
    ] {
        import(&ns, name, algorithm, &key);
        ns.ready(name);
        let entries = ns.entries(name);
        assert_eq!(entries["current.key"], key);
        assert_eq!(parse(&entries["jwks.json"])["keys"][0]["k"], BASE64_URL_SAFE_NO_PAD.encode(&key));
        match warning {
            Some(warning) => ns.announced(name, "Warning", "ImportWarning", warning),
            None => assert!(ns.history(name, "ImportWarning").is_empty()),
        }
    }
}

#[test]
fn an_unfit_key_is_refused_with_the_reason_and_never_echoed() {
    let (ns, operator) = start();
    let (p256, hmac) = (p256(), random_text());
    let cases = [
        ("family", "RS256", p256.clone(), "RS256"),
        ("curve", "ES384", p256.clone(), "ES384"),
        ("pem-as-hmac", "HS256", p256.clone(), "HS256"),
        ("hmac-as-pem", "ES256", hmac.clone(), "PEM"),
        ("small", "RS256", openssl("genpkey -quiet -algorithm RSA -pkeyopt rsa_keygen_bits:1024", ""), "1024 bits"),
        ("public", "ES256", openssl("pkey -pubout", &p256), "no private key"),
        ("locked", "ES256", openssl("pkey -aes256 -passout pass:example", &p256), "encrypted"),
        ("locked-sec1", "ES256", openssl("pkey -traditional -aes256 -passout pass:example", &p256), "encrypted"),
        ("cut", "ES256", p256[..p256.len() - 60].into(), "PEM"),
        ("json", "HS256", format!("{{\"kty\": \"oct\", \"k\": [\"{hmac}\"]}}"), "JWK"),
        ("short", "HS256", hmac[..15].into(), "16"),
        ("repeated", "HS256", "ab".repeat(20), "easy to guess"),
        ("tutorial", "HS256", "your-256-bit-secret".into(), "easy to guess"),
    ];
    for (name, algorithm, key, _) in &cases {
        import(&ns, name, algorithm, key);
    }
    for (name, _, _, why) in &cases {
        assert_says(&ns.because(name, "Stalled", "ImportRefused"), &["spec.import.current", why]);
        ns.await_event(name, "ImportRefused");
        assert_eq!((ns.secret(name), ns.secret(&format!("{name}-keyring"))), (None, None));
    }
    let record = public_record(&ns, &operator);
    for (name, _, key, _) in &cases {
        let lines = key.lines().filter(|line| line.len() >= 15 && !line.starts_with("-----"));
        lines.for_each(|line| assert!(!record.contains(line), "{name} is echoed"));
    }
    assert!(!record.contains(&hmac[..12]));

    ns.patch("Secret", "short-source", data(&[("KEY", &hmac)]));
    ns.ready("short");
}

#[test]
fn a_two_key_app_is_taken_over_in_place_without_one_token_lost() {
    let (ns, _operator) = start();
    let (current, previous) = (random_text(), random_text());
    let entries = [("JWT_SECRET", &*current), ("JWT_SECRET_PREVIOUS", &previous), ("DATABASE_URL", "postgres://db")];
    ns.app_secret("auth", Some("auth"), &entries);
    let witness = Witness::start(&ns);
    let terms = json!({"ttl": "2s", "retentionFactor": 1, "propagationDelay": "2s", "rotation": {"interval": "2s"}});
    ns.policy("auth", in_place(terms));
    ns.successor("auth", &text(&ns.ready("auth")["currentKid"]));
    // The entries go on following the ring without it.
    ns.edit("auth", json!({"import": null}));
    wait_until("another rotation", || ns.history("auth", "KeyRotated").len() >= 2);

    witness.assert_two_key_app_lost_no_token("auth", 2, 2);
    let versions = witness.versions("auth");
    assert!(entries.iter().all(|(name, value)| versions[1].entries[*name] == *value));
    let dropped = versions.iter().find(|it| it.entries["JWT_SECRET_PREVIOUS"] != previous).unwrap();
    assert!(dropped.at >= versions[1].at + 2 + 2, "the imported previous key has its retention");
    let last = &versions.last().unwrap().entries;
    assert_eq!([&last["JWT_SECRET"], &last["DATABASE_URL"]], [&last["current.key"], "postgres://db"]);
}

#[test]
fn entries_imported_in_place_keep_their_format_and_are_repaired() {
    let (ns, _operator) = start();
    let jwk = oct("2024", &random_text()).to_string();
    ns.app_secret("auth", Some("auth"), &[("JWT_SECRET", &jwk), ("JWT_SECRET_PREVIOUS", "")]);
    ns.ready_policy("auth", in_place(json!({})));
    let (_, second) = ns.rotate("auth");
    let kids = || ["JWT_SECRET", "JWT_SECRET_PREVIOUS"].map(|name| text(&parse(&ns.entries("auth")[name])["kid"]));
    assert_eq!(kids(), [&second, "2024"]);

    // As the app's chart would, if it still wrote the entry.
    ns.patch("Secret", "auth", data(&[("JWT_SECRET", &jwk)]));
    ns.await_event("auth", "OutputRepaired");
    assert_eq!(kids(), [&second, "2024"]);
}

#[test]
fn importing_from_another_policys_secret_leaves_it_whole() {
    let (ns, _operator) = start_with(json!({}));
    ns.delete(POLICY, "auth");
    let entries = ns.entries("auth");
    ns.patch("Secret", "auth", json!({"metadata": {"labels": {"keywheel.dev/policy": "heir"}}}));
    ns.policy("heir", json!({"import": {"secretName": "auth", "current": {"key": "current.jwk"}}}));
    assert_eq!(ns.ready("heir")["currentKid"], entries["current.kid"]);
    ns.ready_policy("heir", json!({}));
    assert_eq!((ns.entries("auth"), ns.history("heir", "KeysLost")), (entries, vec![]));
}
