//! Client certificates.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
use serde_json::{Value, json};
use testkit::steps::*;

use super::scene::{Scene, base64};

/// A private key. Its PEM starts with a block of parameters.
pub fn ec_key() -> String {
    openssl("ecparam -name prime256v1 -genkey", "")
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = match u16::try_from(body.len()).unwrap().to_be_bytes() {
        [0, low @ 0..128] => vec![low],
        [0, low] => vec![0x81, low],
        [high, low] => vec![0x82, high, low],
    };
    [vec![tag], length, body].concat()
}

/// A certificate that the API server accepts. It is put together here because a recent OpenSSL writes none of version 1.
pub fn certificate(scene: &Scene, version: u8, user: &str, key: &str) -> String {
    let sequence = |parts: &[&[u8]]| der(0x30, parts);
    let common_name =
        |name: &str| sequence(&[&der(0x31, &[&sequence(&[b"\x06\x03\x55\x04\x03", &der(0x0c, &[name.as_bytes()])])])]);
    let ecdsa_with_sha256 = sequence(&[b"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02"]);
    let signed = sequence(&[
        &if version == 1 { Vec::new() } else { der(0xa0, &[&[2, 1, version - 1]]) },
        &[2, 1, 1],
        &ecdsa_with_sha256,
        &common_name("clients"),
        &sequence(&[&der(0x17, &[b"200101000000Z"]), &der(0x18, &[b"99991231235959Z"])]),
        &common_name(user),
        pem::parse(openssl("pkey -pubout", key)).unwrap().contents(),
    ]);
    let authority = pem::parse(std::fs::read(scene.ns.cluster().dir().join("client-ca.key")).unwrap()).unwrap();
    let authority = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_ASN1_SIGNING, authority.contents()).unwrap();
    let signature = authority.sign(&SystemRandom::new(), &signed).unwrap();
    let whole = sequence(&[&signed, &ecdsa_with_sha256, &der(3, &[&[0], signature.as_ref()])]);
    pem::encode(&pem::Pem::new("CERTIFICATE", whole))
}

fn inline(certificate: &str, key: &str) -> Value {
    json!({"client-certificate-data": base64(certificate), "client-key-data": base64(key)})
}

#[test]
fn a_version_1_certificate_works_as_microk8s_writes_it() {
    let (scene, key) = (Scene::new(), openssl("genrsa 2048", ""));
    let certificate = certificate(&scene, 1, "carol", &key);
    assert_says(&openssl("x509 -noout -text", &certificate), &["Version: 1 "]);
    scene.user(inline(&certificate, &key)).both_are("carol");
}

#[test]
fn a_certificate_and_its_key_may_be_inline_or_share_a_file() {
    let scene = Scene::new();
    for key in [ec_key(), openssl("genpkey -algorithm ed25519", ""), openssl("ecparam -name secp521r1 -genkey", "")] {
        let certificate = certificate(&scene, 3, "carol", &key);
        scene.user(inline(&certificate, &key)).both_are("carol");
        scene.write("both.pem", format!("A remark.\n{key}{certificate}"));
        scene.user(json!({"client-certificate": "both.pem", "client-key": "both.pem"})).both_are("carol");
    }
    scene.user(json!({"token": scene.alice, "client-key-data": base64(ec_key())})).both_are("alice");
}

#[test]
fn a_pair_that_cannot_be_used_is_explained_and_not_shown() {
    let (scene, key) = (Scene::new(), ec_key());
    let good = certificate(&scene, 3, "carol", &key);
    let locked = openssl("pkcs8 -topk8 -passout pass:word", &key);
    scene.user(inline(&good, &ec_key())).both_fail(&["does not belong to its client certificate"]);
    scene.user(inline(&good, &locked)).both_fail(&["without a passphrase"]);
    scene.user(inline(&key, &key)).both_fail(&["has no certificate in it"]);
    scene.user(inline(&good, "")).both_fail(&["add client-key"]);
    for (field, problem) in [("client-key", "the file that its client-key names"), ("client-key-data", "not base64")] {
        scene.user(json!({"client-certificate-data": base64(&good), field: key})).both_fail(&[problem]);
    }

    let short = openssl("genrsa 1024", "");
    let case = scene.user(inline(&certificate(&scene, 3, "carol", &short), &short));
    assert_says(&case.kubectl().failure(), &[&case.refusal_of("carol")]);
    case.keywheel_says(&["keywheel cannot use", "2048 bits or more"]);
}
