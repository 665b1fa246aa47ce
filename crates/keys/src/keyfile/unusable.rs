//! Names the files that hold a key which keywheel cannot use, and says how to convert them.
//!
//! Every command here reads the file `key` and writes `key.new`. The tests take each one out of its message and run it.

use std::sync::LazyLock;

use pkcs8::ObjectIdentifier;
use regex_lite::Regex;
use serde_json::{Map, Value};

use super::{json::mentions_jwk, pem};
use crate::{KeyError, SecretBytes};

const FOR_ENCRYPTION: &str = "which is for encryption and cannot sign; import the entry that has the app's signing key";

/// The types of key that keywheel knows and does not sign with: an identifier in DER, a JWK's `crv`, and a name.
const OTHER_TYPES: [(ObjectIdentifier, &str, &str); 6] = [
    (ObjectIdentifier::new_unwrap("1.3.101.110"), "X25519", "an X25519 key"),
    (ObjectIdentifier::new_unwrap("1.3.101.111"), "X448", "an X448 key"),
    (ObjectIdentifier::new_unwrap("1.3.101.113"), "Ed448", "an Ed448 key"),
    (ObjectIdentifier::new_unwrap("1.3.132.0.35"), "P-521", "an EC P-521 key"),
    (ObjectIdentifier::new_unwrap("1.3.132.0.10"), "secp256k1", "an EC secp256k1 key"),
    (ObjectIdentifier::new_unwrap("1.2.840.10040.4.1"), "DSA", "a DSA key"),
];

fn convertible(name: &str, command: &str) -> KeyError {
    KeyError(format!("it is {name}; save it as the file key, run `{command}`, and put key.new in the entry"))
}

/// For a file that only the program which made it can convert.
fn foreign(name: &str) -> KeyError {
    KeyError(format!("it is {name}; have the program that made it export the key as PEM or as a JWK"))
}

pub(super) fn key_type(name: &str) -> KeyError {
    if name.starts_with("an X") {
        return KeyError(format!("it is {name}, {FOR_ENCRYPTION}"));
    }
    KeyError(format!(
        "it holds {name}, and keywheel has only HMAC, RSA, P-256, P-384 and Ed25519; start without that key, and let the \
         app accept it until its tokens have expired"
    ))
}

pub(super) fn is_for_encryption(error: &KeyError) -> bool {
    error.0.ends_with(FOR_ENCRYPTION)
}

pub(super) fn encrypted(what: &str) -> KeyError {
    convertible(&format!("an encrypted {what}"), "openssl pkey -in key -out key.new")
}

pub(super) fn certificate_request() -> KeyError {
    "it is a certificate request; import the private key that it was made from".into()
}

pub(super) fn damaged_pem() -> KeyError {
    "its PEM is damaged or cut short; copy the file again, with the whole of its BEGIN and END lines".into()
}

/// For DER that is not a key or a certificate.
pub(super) fn damaged_der(bytes: &[u8]) -> KeyError {
    match bytes {
        [0x30, 0x80, 2, 1, 3, ..] | [0x30, 0x82, _, _, 2, 1, 3, ..] => {
            convertible("a PKCS#12 key store", "openssl pkcs12 -legacy -nodes -in key -out key.new")
        }
        [0x30, 0x80, 6, ..] | [0x30, 0x82, _, _, 6, ..] => {
            convertible("a PKCS#7 bundle", "openssl pkcs7 -inform DER -print_certs -in key -out key.new")
        }
        _ => "its DER or PEM is damaged or cut short; copy the file again".into(),
    }
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// Why a well-formed key in DER could not be read, if that is known.
pub(super) fn key_in_der(bytes: &[u8]) -> Option<KeyError> {
    let has = |oid: &ObjectIdentifier| contains(bytes, &[&[6, oid.as_bytes().len() as u8], oid.as_bytes()].concat());
    if let Some((.., name)) = OTHER_TYPES.iter().find(|(oid, ..)| has(oid)) {
        return Some(key_type(name));
    }
    let ends_in_short_point = |width: usize| {
        let start = bytes.len().checked_sub(width + 4);
        start.is_some_and(
            |start| matches!(bytes[start..], [3, length, 0, 2 | 3, ..] if usize::from(length) == width + 2),
        )
    };
    let command = "openssl ec -pubin -conv_form uncompressed -in key -out key.new";
    [32, 48].into_iter().any(ends_in_short_point).then(|| convertible("a compressed EC public key", command))
}

/// Why a PEM block cannot be used, if its label or its headers show that.
pub(super) fn pem_block(label: &str, body: &str, contents: Option<&SecretBytes>) -> Option<KeyError> {
    Some(match label {
        _ if body.contains("4,ENCRYPTED") => encrypted("PEM key"),
        _ if label.ends_with("ENCRYPTED PRIVATE KEY") => encrypted("PKCS#8 key"),
        _ if label.contains("OPENSSH") => {
            openssh(contents.is_some_and(|contents| contains(contents.expose(), b"ssh-ed25519")), true)
        }
        _ if label.contains("PGP") => foreign("a PGP key"),
        _ => return None,
    })
}

pub(super) fn pem_without_key(text: &str) -> KeyError {
    match text {
        _ if text.contains("BEGIN PKCS7") => {
            convertible("a PKCS#7 bundle", "openssl pkcs7 -print_certs -in key -out key.new")
        }
        _ if text.contains("CERTIFICATE REQUEST") => certificate_request(),
        _ => "its PEM has no key and no certificate in it; import the entry that has the app's signing key".into(),
    }
}

fn openssh(is_ed25519: bool, is_private: bool) -> KeyError {
    // Before OpenSSH 9.6, ssh-keygen writes an Ed25519 key in no format but its own.
    let python = |expression: &str| {
        format!(
            "python3 -c 'import sys; from cryptography.hazmat.primitives.serialization import *; \
             sys.stdout.buffer.write({expression})' < key > key.new"
        )
    };
    let command = match (is_ed25519, is_private) {
        (false, true) => "install -m 600 key key.new && ssh-keygen -p -N '' -m PKCS8 -f key.new".into(),
        (false, false) => "ssh-keygen -e -m PKCS8 -f key > key.new".into(),
        (true, true) => python(
            "load_ssh_private_key(sys.stdin.buffer.read(), None).private_bytes(Encoding.PEM, PrivateFormat.PKCS8, \
             NoEncryption())",
        ),
        (true, false) => python(
            "load_ssh_public_key(sys.stdin.buffer.read()).public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)",
        ),
    };
    convertible(if is_private { "an OpenSSH private key" } else { "an OpenSSH public key" }, &command)
}

pub(super) fn check_jwk(members: &Map<String, Value>) -> Result<(), KeyError> {
    if let Some((.., name)) = OTHER_TYPES.iter().find(|(_, curve, _)| members.get("crv").is_some_and(|it| it == curve))
    {
        return Err(key_type(name));
    }
    let has = |name: &str| members.get(name).is_some_and(|member| !member.is_null());
    if members["kty"] == "RSA" && has("d") && !["p", "q", "dp", "dq", "qi"].into_iter().all(has) {
        // AWS-LC's Rust interface cannot recover the primes, and keywheel has no second cryptography library.
        let command = "python3 -c 'import json, sys; from jwt.algorithms import RSAAlgorithm as A; print(json.dumps(\
                       json.load(sys.stdin, object_hook=lambda k: A.to_jwk(A.from_jwk({m: k[m] for m in (\"kty\", \"n\", \
                       \"e\", \"d\")}), True) | k if \"n\" in k and \"d\" in k else k)))' < key > key.new";
        return Err(convertible("an RSA JWK without its primes, which PyJWT can recover", command));
    }
    Ok(())
}

pub(super) fn check_binary(bytes: &[u8]) -> Result<(), KeyError> {
    match bytes {
        [0xfe, 0xed, 0xfe, 0xed, ..] | [0xce, 0xce, 0xce, 0xce, ..] => Err(convertible(
            "a Java key store, which takes two conversions",
            "keytool -importkeystore -srckeystore key -destkeystore key.new -deststoretype PKCS12",
        )),
        [0x1f, 0x8b, 8, ..] => Err(convertible("compressed with gzip", "gzip -dc < key > key.new")),
        _ if bytes.starts_with(b"openssh-key-v1\0") => Err(foreign("the inside of an OpenSSH private key")),
        _ if bytes.starts_with(b"\0\0\0\x07ssh-rsa") || bytes.starts_with(b"\0\0\0\x0bssh-ed25519") => {
            Err(foreign("the inside of an OpenSSH public key"))
        }
        _ => Ok(()),
    }
}

/// Refuses text in which no key was found, if it is plainly not an HMAC secret either.
pub(super) fn check_text(text: &str) -> Result<(), KeyError> {
    static JSON_START: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r#"^[\[{][\[{\s]*"[\w+/=-]{3,}"\s*[:,]"#).expect("the pattern is a constant"));
    let text = text.trim();
    let has = |words: &[&str]| words.iter().any(|word| text.contains(word));
    let is_json = text.starts_with(['{', '[']) && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    Err(match () {
        _ if has(&["ssh-ed25519 AAAA"]) => openssh(true, false),
        _ if has(&["ssh-rsa AAAA", "ecdsa-sha2-nistp256 AAAA", "ecdsa-sha2-nistp384 AAAA"]) => openssh(false, false),
        _ if has(&["BEGIN SSH2 PUBLIC KEY"]) => convertible("an SSH2 public key", "ssh-keygen -i -f key > key.new"),
        _ if has(&["PuTTY-User-Key-File"]) => foreign("a PuTTY key"),
        _ if has(&["<RSAKeyValue"]) => foreign("an RSA key in XML"),
        _ if is_json => {
            "it is JSON, but not a JWK, a JWKS or an array of JWKs; put the key alone in another entry, import \
                         that, and have a template in spec.secret.templates write the JSON"
                .into()
        }
        _ if mentions_jwk(text) => {
            "it has a JWK in it, but is not valid JSON as a whole; put the JWK or JWKS alone in the entry".into()
        }
        _ if JSON_START.is_match(&text[..text.floor_char_boundary(256)]) => {
            "it is JSON that is damaged or cut short; copy the file again".into()
        }
        _ if has(&[pem::END, pem::BEGIN, "PRIVATE KEY", "PUBLIC KEY", "BEGIN CERTIFICATE"]) => damaged_pem(),
        _ => return Ok(()),
    })
}
