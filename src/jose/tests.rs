//! Tests that keys survive encoding and importing, and that unsound keys are refused.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::{import::parse, *};
use crate::api::{Algorithm, HmacEncoding::Text};

fn generate(algorithm: Algorithm) -> Material {
    KeyKind { algorithm, bits: algorithm.is_rsa().then_some(2048) }.generate().unwrap().material
}

fn only(bytes: &[u8], algorithm: Algorithm) -> Material {
    parse(bytes, algorithm, Text).unwrap().1.remove(0).material
}

fn utf16(text: &str, bom: bool, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    bom.then_some(0xfeff).into_iter().chain(text.encode_utf16()).flat_map(bytes).collect()
}

#[test]
fn a_key_reads_back_from_its_pem_and_its_jwk_however_they_were_saved() {
    for algorithm in [Algorithm::RS256, Algorithm::ES256, Algorithm::ES384, Algorithm::EdDSA] {
        let key = generate(algorithm);
        let pem = String::from_utf8(key.signing_text().unwrap().expose().to_vec()).unwrap();
        for text in [pem, format!("{:#}", json!(key)), json!({"keys": [key]}).to_string()] {
            for saved in [
                text.clone().into_bytes(),
                format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(),
                utf16(&text, true, u16::to_le_bytes),
                utf16(&text, true, u16::to_be_bytes),
                utf16(&text, false, u16::to_le_bytes),
            ] {
                assert_eq!(only(&saved, algorithm), key);
            }
        }
        let public = only(key.verifying_text().unwrap().expose(), algorithm);
        assert!(!public.can_sign() && public.fingerprint() == key.fingerprint());
    }
}

#[test]
fn hmac_keys_are_text_of_the_stated_size_and_their_jwk_holds_that_text() {
    for (algorithm, random_bytes) in [(Algorithm::HS256, 48), (Algorithm::HS384, 48), (Algorithm::HS512, 64)] {
        let key = generate(algorithm);
        let text = key.signing_text().unwrap();
        assert_eq!(URL_SAFE_NO_PAD.decode(text.expose()).unwrap().len(), random_bytes);
        assert_eq!(json!(key)["k"], URL_SAFE_NO_PAD.encode(text.expose()));
        assert_eq!(format!("{key:?}"), "Hmac(<hidden>)");
    }
}

#[test]
fn ec_coordinates_keep_a_leading_zero_and_regain_one_that_was_dropped() {
    let x = |jwk: &Value| URL_SAFE_NO_PAD.decode(jwk["x"].as_str().unwrap()).unwrap();
    let key = std::iter::repeat_with(|| generate(Algorithm::ES256)).find(|key| x(&json!(key))[0] == 0).unwrap();
    let mut jwk = json!(key);
    assert_eq!(x(&jwk).len(), 32);
    jwk["x"] = URL_SAFE_NO_PAD.encode(&x(&jwk)[1..]).into();
    assert_eq!(only(jwk.to_string().as_bytes(), Algorithm::ES256), key);
}

#[test]
fn halves_that_do_not_belong_together_are_refused() {
    for algorithm in [Algorithm::RS256, Algorithm::ES256, Algorithm::EdDSA] {
        let mut jwk = json!(generate(algorithm));
        let member = if algorithm.is_rsa() { "n" } else { "d" };
        jwk[member] = json!(generate(algorithm))[member].clone();
        assert!(parse(jwk.to_string().as_bytes(), algorithm, Text).is_err(), "{algorithm}");
    }
}

#[test]
fn hmac_text_is_kept_exactly_or_refused_without_being_quoted() {
    for (text, warnings) in
        [("Vn5Qe8Ks2Xw7Bc1Ry4Hm9Tz6Lp3Jd0Ga", 0), ("9f2c1ab7e4d08356", 1), (" Vn5Qe8Ks2Xw7Bc1R\r\n", 2)]
    {
        let found = parse(text.as_bytes(), Algorithm::HS256, Text).unwrap().1.remove(0);
        assert_eq!((found.material, found.warnings.len()), (Material::Hmac(text.into()), warnings));
    }
    for text in [
        "Vn5Qe8Ks2Xw7Bc1",
        "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
        "12345678901234567890123456789012",
        "abcdefghijklmnopqrstuvwxyz012345",
        "qwertyqwertyqwertyqwertyqwerty",
        "your-256-bit-secret",
        "CHANGE_ME_CHANGE_ME_CHANGE_ME",
        "-----BEGIN ENCRYPTED PRIVATE KEY-----",
    ] {
        let refusal = parse(text.as_bytes(), Algorithm::HS256, Text).expect_err(text).to_string();
        assert!(!refusal.contains(&text[..10]), "{refusal}");
    }
}
