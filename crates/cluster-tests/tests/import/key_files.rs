//! Key files as people keep them are read as the keys that they are, or refused.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::{imports::*, steps::*};

fn algorithm(name: &str) -> Value {
    json!({"algorithm": name})
}

#[test]
fn a_key_is_read_through_whatever_was_done_to_its_file_and_is_never_taken_for_a_secret() {
    let (ns, operator) = start();
    let pem = p256();
    let (sec1, jwk) = (openssl("pkey -traditional", &pem), jwk(&pem, "ES256", json!({})));
    let base64 = |bytes: &[u8]| BASE64_STANDARD.encode(bytes).into_bytes();
    let texts = [
        ("array", json!([jwk]).to_string()),
        ("escaped", pem.replace('\n', "\\n")),
        ("escaped-twice", pem.replace('\n', "\\\\r\\\\n")),
        ("blank-line", pem.replacen('\n', "\n\n", 2)),
        ("spaces", pem.replace('\n', " ")),
        ("one-line", pem.replace('\n', "")),
        ("indented", format!("|\n  {}", pem.replace('\n', "\n  "))),
        ("env", format!("export KEY={}\n", json!(pem))),
        ("php", json!({"key": pem}).to_string().replace('/', "\\/")),
        ("body", body(&pem)),
        ("mislabelled", sec1.replace("EC PRIVATE", "PRIVATE")),
        ("dump", openssl("pkey -text", &pem)),
        ("bundle", format!("{}{sec1}", chain(&pem))),
        ("quoted-jwk", format!("JWK='{jwk}'")),
        ("jwk-in-string", json!(jwk.to_string()).to_string()),
        ("jwk-escaped", format!("{jwk:#}").replace('\n', "\\n")),
        ("jwks-in-base64url", BASE64_URL_SAFE_NO_PAD.encode(json!({"keys": [jwk]}).to_string())),
        ("hex", data_encoding::HEXLOWER.encode(&der(&pem))),
    ];
    let utf16: Vec<u8> = format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut cases = Vec::from(texts.map(|(name, text)| (name, text.into_bytes())));
    cases.extend([("der", der(&pem)), ("sec1-der", der(&sec1)), ("base64", base64(pem.as_bytes()))]);
    cases.extend([("base64-twice", base64(&base64(pem.as_bytes()))), ("powershell", base64(&utf16))]);
    for (name, bytes) in &cases {
        ns.import(name, algorithm("ES256"), &[("KEY", bytes)]);
        ns.import(&format!("{name}-hmac"), json!({}), &[("KEY", bytes)]);
    }
    let wanted = public(&pem);
    for (name, _) in &cases {
        ns.ready(name);
        assert_eq!(ns.entries(name)["current.pub"], wanted, "{name}");
        assert_eq!(ns.accepted_kids(name).len(), 1, "{name}");
        assert_says(&ns.because(&format!("{name}-hmac"), "Stalled", "ImportRefused"), &["EC P-256", "such as ES256"]);
    }
    let record = public_record(&ns, &operator);
    assert!(!record.contains(&text(&jwk["d"])[..16]) && !record.contains(&body(&pem)[48..64]));
}

#[test]
fn a_key_with_the_rsa_pss_identifier_is_read_for_its_own_algorithm_and_keeps_the_identifier() {
    let (ns, _operator) = start();
    let generate = |more: &str| openssl(&format!("genpkey -quiet -algorithm RSA-PSS{more}"), "");
    let (free, bound) = (generate(""), generate(" -pkeyopt rsa_pss_keygen_md:sha384"));
    ns.import("rs256", algorithm("RS256"), &[("KEY", free.as_bytes())]);
    ns.import("ps256", algorithm("PS256"), &[("KEY", bound.as_bytes())]);
    assert_says(&ns.because("rs256", "Stalled", "ImportRefused"), &["is for PS256"]);
    assert_says(&ns.because("ps256", "Stalled", "ImportRefused"), &["is for PS384"]);
    for (name, wanted, key) in [("free", "PS256", free), ("bound", "PS384", bound)] {
        ns.import_in_place(name, algorithm(wanted), &[("KEY", key.as_bytes())]);
        let modulus = |pem: &str| openssl("rsa -noout -modulus", pem);
        assert_eq!(modulus(&ns.entries(name)["current.key"]), modulus(&key));
        let after = ns.resume_and_rotate(name);
        assert_eq!(modulus(&after["KEY"]), modulus(&after["current.key"]));
        assert_says(&openssl("asn1parse", &after["KEY"]), &["rsassaPss"]);
    }
}

#[test]
fn each_signing_key_is_accepted_under_its_own_algorithm_and_no_other_key_is() {
    let (ns, _operator) = start();
    let (signer, other, for_encryption, old, secret) = (p256(), rsa(), p256(), ed25519(), random_text());
    let set = json!({"keys": [
        jwk(&other, "PS384", json!({"kid": "rsa", "alg": "PS384"})),
        {"kty": "OKP", "crv": "X25519", "kid": "x", "x": BASE64_URL_SAFE_NO_PAD.encode([9; 32])},
        jwk(&for_encryption, "ES256", json!({"kid": "ecdh", "key_ops": ["deriveKey"]})),
        jwk(&signer, "ES256", json!({"kid": "ec"})),
    ]});
    ns.import("set", algorithm("ES256"), &[("KEY", set.to_string().as_bytes()), ("OLD", public(&old).as_bytes())]);
    ns.import("hmac", algorithm("ES256"), &[("KEY", signer.as_bytes()), ("OLD", secret.as_bytes())]);
    assert_eq!(ns.ready("set")["currentKid"], "ec");
    assert!(ns.verifies("set", &token(&other, "PS384", json!({"kid": "rsa"}))));
    assert!(ns.verifies("set", &token(&old, "EdDSA", json!({}))));
    assert!(!ns.verifies("set", &token(&other, "RS256", json!({"kid": "rsa"}))));
    assert_eq!(ns.accepted_kids("set").len(), 3);
    ns.ready("hmac");
    assert!(ns.verifies("hmac", &token(&secret, "HS256", json!({}))));
    assert_says(&ns.warnings("hmac"), &["accepted for HS256"]);

    // Anyone could sign with these, if they were taken for secrets.
    let bare = BASE64_STANDARD.encode(&der(&public(&old))[12..]);
    for (name, previous) in [("bare", &*bare), ("url", "https://login.example.com/.well-known/jwks.json")] {
        ns.import(name, algorithm("EdDSA"), &[("KEY", old.as_bytes()), ("OLD", previous.as_bytes())]);
        assert_says(&ns.because(name, "Stalled", "ImportRefused"), &["spec.import.previous", "not the PEM"]);
    }
}

#[test]
fn a_certificate_gives_its_key_and_its_authority_gives_none() {
    let (ns, _operator) = start();
    let (signer, old, older) = (p256(), p256(), ed25519());
    let cases = [
        ("pem", self_signed(&old).into_bytes(), 2),
        ("der", der(&self_signed(&old)), 2),
        ("chain", chain(&old).into_bytes(), 2),
        ("bundle", (self_signed(&old) + &public(&older)).into_bytes(), 3),
    ];
    let token = token(&old, "ES256", json!({}));
    for (name, previous, count) in &cases {
        ns.import_in_place(name, algorithm("ES256"), &[("KEY", signer.as_bytes()), ("OLD", previous)]);
        assert!(ns.verifies(name, &token) && ns.accepted_kids(name).len() == *count, "{name}");
    }
    assert_eq!(openssl("x509 -noout -pubkey", &ns.resume_and_rotate("pem")["OLD"]), public(&signer));
}

#[test]
fn a_jwk_in_standard_base64_or_with_the_alg_ed25519_verifies_its_live_tokens() {
    let (ns, _operator) = start();
    let secret = [&[0xfb, 0xff, 0xfe], &random_text().as_bytes()[..31]].concat();
    let standard = json!({"kty": "oct", "k": BASE64_STANDARD.encode(&secret)}).to_string();
    ns.import_in_place("standard", json!({}), &[("KEY", standard.as_bytes())]);
    assert!(ns.verifies("standard", &token(&secret, "HS256", json!({}))));
    let after = ns.resume_and_rotate("standard");
    assert_eq!(parse(&after["KEY"])["k"], BASE64_STANDARD.encode(&after["current.key"]));

    let pem = ed25519();
    let jwk = jwk(&pem, "EdDSA", json!({"alg": "Ed25519", "kid": "a"})).to_string();
    ns.import_in_place("ed", algorithm("EdDSA"), &[("KEY", jwk.as_bytes())]);
    let token = token(&pem, "EdDSA", json!({"alg": "Ed25519", "kid": "a"}));
    ns.keywheel(&["verify", "ed", &token]).success();
    assert_eq!(parse(&ns.resume_and_rotate("ed")["KEY"])["alg"], "Ed25519");
    assert!(ns.verifies("ed", &token));
}

#[test]
fn several_private_keys_in_one_pem_need_a_kid_out_of_those_that_the_refusal_lists() {
    let (ns, _operator) = start();
    let (first, second) = (p256(), p256());
    ns.import_from("auth", "auth", algorithm("ES256"), &[("KEY", format!("{first}{second}").as_bytes())]);
    let message = ns.because("auth", "Stalled", "ImportRefused");
    ns.edit("auth", json!({"import": {"current": {"kid": message.rsplit('"').nth(1).unwrap()}}}));
    ns.ready("auth");
    assert_eq!(ns.entries("auth")["current.pub"], public(&second));
    let after = ns.resume_and_rotate("auth");
    assert!(after["KEY"].ends_with(&after["current.key"]), "the key that signs stays last");
    assert_eq!(after["KEY"].matches("BEGIN PRIVATE KEY").count(), ns.accepted_kids("auth").len());
}

#[test]
fn a_binary_secret_goes_through_the_base64_filters_and_through_no_other() {
    let (ns, _operator) = start();
    let secret = [b"\xff\x00\xfe", random_text().as_bytes()].concat();
    let with = |template: &str| json!({"secret": {"templates": {"OUT": template}}});
    ns.import("auth", with("{{ current.key | b64encode }} {{ current.key | b64urlencode }}"), &[("KEY", &secret)]);
    ns.ready("auth");
    let wanted = [BASE64_STANDARD.encode(&secret), BASE64_URL_SAFE_NO_PAD.encode(&secret)].join(" ");
    assert_eq!(ns.entries("auth")["OUT"], wanted);
    let templates = ["{{ current.key }}", "{{ (current.key ~ 'a') | b64encode }}", "{{ current | tojson }}"];
    for (name, template) in ["printed", "joined", "json"].into_iter().zip(templates) {
        ns.import(name, with(template), &[("KEY", &secret)]);
        ns.because(name, "Stalled", "InvalidTemplate");
        assert!(!ns.entries(name).contains_key("OUT"));
    }
}

#[test]
fn what_no_command_could_convert_is_named_and_is_not_taken_for_a_secret() {
    let (ns, _operator) = start();
    let (key, curve) = (p256(), |name: &str| openssl(&format!("ecparam -genkey -name {name}"), ""));
    let cases = [
        ("p521", curve("secp521r1"), "P-521"),
        ("bitcoin", curve("secp256k1"), "secp256k1"),
        ("ed448", openssl("genpkey -algorithm ed448", ""), "Ed448"),
        ("x25519", openssl("genpkey -algorithm x25519", ""), "for encryption"),
        ("request", openssl("req -new -key /dev/stdin -subj /CN=app", &key), "certificate request"),
        ("cut", body(&key)[..120].into(), "cut short"),
        ("dashes", key.replace("-----", "\u{2014}"), "PEM is damaged"),
        ("python", oct("a", &random_text()).to_string().replace('"', "'"), "not valid JSON"),
        ("quoted", json!(random_text()).to_string(), "quotes"),
        ("list", format!("{},{}", random_text(), random_text()), "a list of secrets"),
        ("env", format!("JWT_SECRET={}", random_text()), "a file of settings"),
        ("yaml", format!("jwt:\n  secret: {}\n", random_text()), "a file of settings"),
        ("strings", json!([random_text()]).to_string(), "it is JSON"),
    ];
    for (name, file, _) in &cases {
        ns.import(name, json!({}), &[("KEY", file.as_bytes())]);
    }
    for (name, _, says) in &cases {
        assert_says(&ns.because(name, "Stalled", "ImportRefused"), &[says]);
    }
}
