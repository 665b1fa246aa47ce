//! Tests that keys survive encoding and importing, and that unsound keys are refused.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywheel_formats::{Algorithm, HmacEncoding::Text};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use super::{
    import::{Expected, Found},
    *,
};

fn generate(algorithm: Algorithm) -> Material {
    KeyKind::new(algorithm, algorithm.is_rsa().then_some(2048)).generate().unwrap().material
}

fn parse(bytes: &[u8], algorithm: Algorithm) -> Result<Vec<Found>, KeyError> {
    Ok(import::parse(bytes, Expected { algorithm, encoding: Text, is_text: false, may_be_list: false })?.keys)
}

fn only(bytes: &[u8], algorithm: Algorithm) -> Material {
    parse(bytes, algorithm).unwrap().remove(0).material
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
            ] {
                assert_eq!(only(&saved, algorithm), key);
            }
        }
        let public = only(key.verifying_text().unwrap().expose(), algorithm);
        assert!(!public.can_sign() && public.fingerprint() == key.fingerprint());
    }
}

#[test]
fn a_blank_entry_is_refused_as_empty() {
    for algorithm in [Algorithm::HS256, Algorithm::ES256] {
        for blank in [Vec::new(), b" \r\n".to_vec(), utf16("\n", true, u16::to_le_bytes)] {
            assert!(parse(&blank, algorithm).unwrap_err().to_string().starts_with("it is empty;"));
        }
    }
}

#[test]
fn a_key_of_zeros_is_refused_because_a_ring_that_stored_it_would_not_open() {
    let key = generate(Algorithm::EdDSA);
    for pem in [key.signing_text(), key.verifying_text()] {
        // In both forms, the key is the last 32 bytes.
        let mut der = pem::parse(pem.unwrap().expose()).unwrap().into_contents();
        let start = der.len() - 32;
        der[start..].fill(0);
        assert!(parse(&der, Algorithm::EdDSA).unwrap_err().to_string().contains("all zeros"));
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
        assert!(parse(jwk.to_string().as_bytes(), algorithm).is_err(), "{algorithm}");
    }
}

#[test]
fn hmac_text_is_kept_exactly_or_refused_without_being_quoted() {
    for (text, warnings) in
        [("Vn5Qe8Ks2Xw7Bc1Ry4Hm9Tz6Lp3Jd0Ga", 0), ("9f2c1ab7e4d08356", 1), (" Vn5Qe8Ks2Xw7Bc1R\r\n", 2)]
    {
        let found = parse(text.as_bytes(), Algorithm::HS256).unwrap().remove(0);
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
        let refusal = parse(text.as_bytes(), Algorithm::HS256).expect_err(text).to_string();
        assert!(!refusal.contains(&text[..10]), "{refusal}");
    }
}

#[test]
fn mutated_key_files_are_read_and_rewritten_or_else_refused() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (mut random, samples) = (StdRng::seed_from_u64(number("SEED", 1)), keyfile::invariants::samples());
    for sample in &samples {
        assert!(keyfile::invariants::check(sample), "{}", String::from_utf8_lossy(sample));
    }
    let (cases, mut imported) = (number("CASES", 24) * 100, 0);
    for _ in 0..cases {
        let [mut input, other] = [(); 2].map(|()| samples[random.random_range(..samples.len())].clone());
        for _ in 0..random.random_range(1..4) {
            let (at, from) = (random.random_range(..input.len()), random.random_range(..other.len()));
            match random.random_range(0..5) {
                0 => input[at] = random.random(),
                1 => input.truncate(at + 1),
                2 => input.insert(at, b"\n\r \\\"'=:,-"[random.random_range(0..10)]),
                3 => drop(input.splice(at..at, other[from..].iter().copied().take(random.random_range(1..200)))),
                _ => input.extend(&other[2..]),
            }
        }
        let outcome = std::panic::catch_unwind(|| keyfile::invariants::check(&input));
        imported += u64::from(outcome.unwrap_or_else(|_| panic!("for {:?}", input.escape_ascii().to_string())));
    }
    assert!((cases / 20..cases * 19 / 20).contains(&imported), "{imported} of {cases} were imported");
}

#[test]
fn input_past_a_limit_is_refused() {
    let jwk = json!(generate(Algorithm::EdDSA));
    let layered = (0..13).fold(jwk.to_string(), |text, _| URL_SAFE_NO_PAD.encode(text));
    for (text, says) in [
        ("A".repeat(256 * 1024 + 1), "256 KiB"),
        (json!(vec![&jwk; 33]).to_string(), "over 32 signing keys"),
        (json!(vec![&jwk; 129]).to_string(), "over 128 items"),
        ("-----BEGIN X-----\n-----END X-----\n".repeat(129), "over 128 blocks"),
        (layered, "too many layers"),
    ] {
        let refusal = parse(text.as_bytes(), Algorithm::HS256).unwrap_err().to_string();
        assert!(refusal.contains(says), "{refusal}");
    }
}

#[test]
fn a_generated_secret_is_not_mistaken_for_a_key_file_in_any_encoding() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..2000 {
        let bytes: Vec<u8> = (0..random.random_range(32..65)).map(|_| random.random()).collect();
        let printable: Vec<u8> = bytes.iter().map(|byte| b'!' + byte % 94).collect();
        let encoded = [base64::prelude::BASE64_STANDARD.encode(&bytes), data_encoding::HEXLOWER.encode(&bytes)]
            .map(String::into_bytes);
        for secret in encoded.iter().chain([&bytes, &printable]) {
            assert!(matches!(KeyFile::read(secret), Ok(None)), "{}", secret.escape_ascii());
        }
    }
}

#[test]
fn utf16_with_no_mark_is_refused_in_a_new_file_and_kept_in_a_stored_shape() {
    for algorithm in [Algorithm::HS256, Algorithm::ES256] {
        let key = generate(algorithm);
        let text = json!(crate::Jwk::signing(&key).named("a", algorithm)).to_string();
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let unmarked = utf16(&text, false, order);
            let error = parse(&unmarked, algorithm).err().unwrap().to_string();
            assert!(error.contains("save it as UTF-8"), "{error}");

            let file = crate::KeyFile::read(&utf16(&text, true, order)).unwrap().unwrap();
            let stored = json!(file.shape(Some(0)).unwrap()).to_string().replace(r#""mark":true"#, r#""mark":false"#);
            let shape: crate::Shape = serde_json::from_str(&stored).unwrap();
            let extras = shape.read(&unmarked).unwrap().extras(&shape, Some(0)).unwrap();
            let encoding = keywheel_formats::HmacEncoding::Text;
            let shown =
                crate::ShownKey { material: &key, kid: "a", algorithm, encoding, certificate: None, is_signer: true };
            assert_eq!(shape.write(&extras, &[shown]).unwrap().expose(), unmarked);
        }
    }
}
