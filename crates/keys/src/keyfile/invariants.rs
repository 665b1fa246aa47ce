//! What must hold of the reader and the writer for any input. The fuzzer and a unit test both mutate the samples here.

use std::{collections::BTreeSet, sync::LazyLock};

use base64::prelude::{BASE64_STANDARD, Engine};
use data_encoding::HEXLOWER;
use keywheel_formats::{Algorithm, HmacEncoding};
use serde_json::json;

use super::{FileKey, KeyFile, Shape, ShownKey, asn1};
use crate::{
    Jwk, KeyKind, Material, der,
    import::{Expected, Found, parse},
};

const ALGORITHMS: [Algorithm; 5] =
    [Algorithm::HS256, Algorithm::ES256, Algorithm::ES384, Algorithm::EdDSA, Algorithm::PS256];
/// With an empty label the bytes go in as they are. Mutating DER reaches further than mutating its base64.
const PEM_LABELS: [&str; 3] = ["", "PRIVATE KEY", "CERTIFICATE"];

fn generate(algorithm: Algorithm) -> Material {
    KeyKind::new(algorithm, algorithm.is_rsa().then_some(2048)).generate().expect("keys can be made").material
}

/// The first two bytes choose the algorithm and a PEM label. Returns whether the rest was imported.
pub fn check(input: &[u8]) -> bool {
    let [algorithm, label, bytes @ ..] = input else { return false };
    let bytes = match PEM_LABELS[usize::from(*label) % PEM_LABELS.len()] {
        "" => bytes.to_vec(),
        label => der::to_pem(label, bytes).into_bytes(),
    };
    let algorithm = ALGORITHMS[usize::from(*algorithm) % ALGORITHMS.len()];
    let expected = Expected { algorithm, encoding: HmacEncoding::Text, is_text: false, may_be_list: label % 2 == 1 };
    let contents = match parse(&bytes, expected) {
        Ok(contents) => contents,
        Err(error) => {
            let is_long = |word: &str| word.len() > 24 && word.chars().all(|c| c.is_ascii_alphanumeric());
            assert!(!error.0.split(|c: char| !c.is_ascii_alphanumeric()).any(is_long), "it quotes its input: {error}");
            return false;
        }
    };
    for Found { material, algorithm, .. } in &contents.keys {
        assert_eq!(material.family(), algorithm.family());
        assert!(material.verifying_text().is_ok() && (!material.can_sign() || material.signing_text().is_ok()));
        let stored = serde_json::to_vec(material).expect("a key can be stored");
        assert!(serde_json::from_slice::<Material>(&stored).is_ok_and(|read| read == *material));
    }
    match &contents.file {
        Some(file) => check_rewriting(file, &contents.keys),
        None => {
            let is_object = serde_json::from_slice::<serde_json::Value>(&bytes).is_ok_and(|it| it.is_object());
            assert!(!is_object && !asn1::is_der(&bytes) && !String::from_utf8_lossy(&bytes).contains("-----BEGIN"));
        }
    }
    true
}

/// A file that is written again with its own keys has those keys, and all that it had besides.
fn check_rewriting(file: &KeyFile, keys: &[Found]) {
    static CERTIFICATE: LazyLock<String> =
        LazyLock::new(|| generate(Algorithm::ES256).certificate(jiff::Timestamp::UNIX_EPOCH).expect("it has one"));
    let signer = (!keys.is_empty()).then_some(0);
    let Ok(shape) = file.shape(signer) else { return };
    let stored = serde_json::to_string(&shape).expect("a shape can be stored");
    assert!(serde_json::from_str::<Shape>(&stored).is_ok_and(|read| read == shape));
    let extras = file.extras(&shape, signer).expect("a file has its own shape");
    let shown = (0..).zip(keys).filter(|(_, key)| shape.can_hold(&key.material)).map(|(index, key)| ShownKey {
        material: &key.material,
        kid: key.kid.as_deref().unwrap_or("imported-0"),
        algorithm: key.algorithm,
        encoding: HmacEncoding::Text,
        certificate: Some(&CERTIFICATE),
        is_signer: index == 0,
    });
    let shown: Vec<_> = shown.collect();
    let written = shape.write(&extras, &shown).expect("a file can be written with its own keys");
    // A key with no certificate of its own has been given another key's, to save making one.
    if shape.has_certificates() && file.certificates().count() < keys.len() {
        return;
    }
    let again = shape.read(written.expose()).expect("what was written can be read");
    let fingerprint = |key: &FileKey| key.material.fingerprint();
    let wanted: BTreeSet<_> = shown.iter().map(|key| key.material.fingerprint()).collect();
    let found: BTreeSet<_> = again.keys.iter().map(fingerprint).collect();
    // An authority's certificate that stays in the file counts as a key once the certificate that it issued has gone.
    let had_chain = file.keys.iter().any(|key| key.has_issued_certificate);
    assert!(found == wanted || (had_chain && found.is_superset(&wanted)));
    assert!(again.extras(&shape, None).is_some_and(|again| again.others.len() == extras.others.len()));
}

/// New keys in each container and each wrapper, as input for [`check`].
pub fn samples() -> Vec<Vec<u8>> {
    let mut samples = Vec::new();
    for (index, algorithm) in (0..).zip(ALGORITHMS) {
        let (key, old) = (generate(algorithm), generate(algorithm));
        let (jwk, old_jwk) = (Jwk::signing(&key).named("a", algorithm), Jwk::verifying(&old).named("b", algorithm));
        let other = json!({"kty": "OKP", "crv": "X25519", "use": "enc", "x": "AA"});
        let text = |bytes: Result<crate::SecretBytes, _>| Some(String::from_utf8_lossy(bytes.ok()?.expose()).into());
        let mut texts = vec![json!(jwk).to_string(), json!([old_jwk, jwk]).to_string()];
        texts.push(format!("{:#}\n", json!({"keys": [jwk, other, old_jwk], "issuer": "a"})));
        let certificate = key.certificate(jiff::Timestamp::UNIX_EPOCH).ok();
        let pems: [Option<String>; 4] =
            [text(key.signing_text()), text(key.traditional_text(true)), text(old.verifying_text()), certificate];
        let pems: Vec<String> = pems.into_iter().flatten().collect();
        if algorithm.is_hmac() {
            let lists = [json!(pems).to_string(), pems.join(" ")];
            samples.extend(lists.map(|list| [&[index, 3], list.as_bytes()].concat()));
            samples.push([&[index, 0], pems[0].as_bytes()].concat());
        } else {
            for der in pems.iter().map(|text| pem::parse(text).expect("it is PEM").into_contents()) {
                samples.extend([0, 1].map(|label| [&[index, label], &der[..]].concat()));
            }
            texts.extend([pems.concat(), pems[pems.len() - 2..].concat()]);
            texts.extend(pems);
        }
        for text in texts {
            let wrapped = [
                format!("export KEY={}\n", json!(text)).into_bytes(),
                format!("\u{feff}'{}'", text.replace('\n', "\r\n  ")).into_bytes(),
                format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
                BASE64_STANDARD.encode(text.as_bytes()).into_bytes(),
                HEXLOWER.encode(text.as_bytes()).into_bytes(),
                text.into_bytes(),
            ];
            samples.extend(wrapped.map(|bytes| [vec![index, 0], bytes].concat()));
        }
    }
    samples
}
