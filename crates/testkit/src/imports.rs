//! Keys and tokens that other programs make, Secrets whose entries need not be text, and what `keywheel adopt` prints.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::EncodingKey;
use keywheel_token::Keys;
use serde_json::{Value, json};

use crate::steps::*;

pub type Bytes = BTreeMap<String, Vec<u8>>;

pub fn rsa() -> String {
    openssl("genpkey -quiet -algorithm RSA -pkeyopt rsa_keygen_bits:2048", "")
}

pub fn p256() -> String {
    openssl("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256", "")
}

pub fn ed25519() -> String {
    openssl("genpkey -algorithm ed25519", "")
}

pub fn public(pem: &str) -> String {
    openssl("pkey -pubout", pem)
}

pub fn body(pem: &str) -> String {
    pem.lines().filter(|line| !line.starts_with("-----")).collect()
}

pub fn der(pem: &str) -> Vec<u8> {
    BASE64_STANDARD.decode(body(pem)).unwrap()
}

/// Runs `script` in an empty folder that has `key` as the file `key`, and returns the file `key.new` that it writes.
#[track_caller]
pub fn convert(key: impl AsRef<[u8]>, script: &str) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("key"), key).unwrap();
    command("sh").args(["-ec", script]).current_dir(dir.path()).run().success();
    std::fs::read(dir.path().join("key.new")).unwrap()
}

pub fn self_signed(pem: &str) -> String {
    String::from_utf8(convert(pem, "openssl req -x509 -key key -subj /CN=app -out key.new")).unwrap()
}

/// A certificate for the key from a new authority, followed by the authority's own.
pub fn chain(pem: &str) -> String {
    let script = "openssl req -x509 -newkey ed25519 -nodes -keyout ca.key -subj /CN=authority -out ca.crt
                  openssl req -x509 -key key -CA ca.crt -CAkey ca.key -subj /CN=app | cat - ca.crt > key.new";
    String::from_utf8(convert(pem, script)).unwrap()
}

/// A field of what `openssl pkey -text` prints: the bytes on the indented lines under its label.
fn printed_field(dump: &str, label: &str) -> Option<Vec<u8>> {
    let mut lines = dump.lines();
    lines.find(|line| line.trim_end().strip_suffix(':').is_some_and(|name| name.eq_ignore_ascii_case(label)))?;
    let pairs = lines.take_while(|line| line.starts_with(' ')).flat_map(|line| line.trim().split_terminator(':'));
    Some(pairs.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect())
}

/// A private or public key from [`rsa`], [`p256`] or [`ed25519`] as a JWK, with `members` added. OpenSSL reads the key,
/// so that a test does not lean on the code that it checks.
pub fn jwk(pem: &str, algorithm: &str, members: Value) -> Value {
    let dump = openssl(if pem.contains("PUBLIC KEY") { "pkey -pubin -noout -text" } else { "pkey -noout -text" }, pem);
    let encode = |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes);
    let number = |label| {
        let bytes = printed_field(&dump, label)?;
        Some(encode(bytes.strip_prefix(&[0]).unwrap_or(&bytes)))
    };
    let (private, point) = (printed_field(&dump, "priv").map(|bytes| encode(&bytes)), printed_field(&dump, "pub"));
    let mut jwk = match (algorithm, point) {
        ("ES256", Some(point)) => {
            json!({"kty": "EC", "crv": "P-256", "x": encode(&point[1..33]), "y": encode(&point[33..]), "d": private})
        }
        ("EdDSA", Some(point)) => json!({"kty": "OKP", "crv": "Ed25519", "x": encode(&point), "d": private}),
        _ => json!({
            "kty": "RSA", "n": number("modulus").unwrap(), "e": "AQAB", "d": number("privateExponent"),
            "p": number("prime1"), "q": number("prime2"),
            "dp": number("exponent1"), "dq": number("exponent2"), "qi": number("coefficient"),
        }),
    };
    jwk.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    merged(jwk, members)
}

/// `object`, with these members in place of its own of the same names.
pub fn merged(mut object: Value, members: Value) -> Value {
    object.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    object
}

pub fn oct(kid: &str, key: &str) -> Value {
    json!({"kty": "oct", "kid": kid, "k": BASE64_URL_SAFE_NO_PAD.encode(key)})
}

/// A token that jsonwebtoken signs, under whatever header it is given. A private key must be in PKCS#8.
pub fn token(key: impl AsRef<[u8]>, algorithm: &str, header: Value) -> String {
    token_with(key, algorithm, header, json!({"exp": now() + 3600}))
}

pub fn token_with(key: impl AsRef<[u8]>, algorithm: &str, header: Value, claims: Value) -> String {
    let pem = String::from_utf8_lossy(key.as_ref());
    let key = match &algorithm[..2] {
        "HS" => EncodingKey::from_secret(key.as_ref()).unwrap(),
        "ES" => EncodingKey::from_ec_der(&der(&pem)),
        "Ed" => EncodingKey::from_ed_der(&der(&pem)),
        _ => EncodingKey::from_rsa_der(&der(&openssl("pkey -traditional", &pem))),
    };
    let header = merged(json!({"alg": algorithm}), header);
    let message = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{message}.{}", jsonwebtoken::crypto::sign(message.as_bytes(), &key, algorithm.parse().unwrap()).unwrap())
}

/// Runs the `kubectl` commands in the comments of what `adopt` printed, and applies it.
pub fn apply_adoption(api: &Api, manifest: &str) {
    for arguments in manifest.lines().filter_map(|line| line.strip_prefix("#       kubectl ")) {
        api.kubectl(&arguments.split(' ').collect::<Vec<_>>()).success();
    }
    api.kubectl_apply(manifest).success();
}

/// What `adopt` printed, with a propagation delay of a second.
pub fn hurried(manifest: &str) -> String {
    manifest.replace("\nspec:\n", "\nspec:\n  propagationDelay: 1s\n")
}

/// What `adopt` printed, without the lines that its last step has the user remove.
pub fn resumed(manifest: &str) -> &str {
    manifest.split("  suspend: true").next().unwrap()
}

impl Api {
    /// An app's Secret, labelled for the policy `policy`.
    pub fn store(&self, name: &str, policy: &str, entries: &[(&str, &[u8])]) {
        let data: Value = entries.iter().map(|(name, bytes)| (*name, BASE64_STANDARD.encode(bytes))).collect();
        let metadata = json!({"name": name, "labels": {"keywheel.dev/policy": policy}});
        self.apply(json!({"kind": "Secret", "metadata": metadata, "data": data}));
    }

    pub fn bytes(&self, secret: &str) -> Bytes {
        let secret = self.get("Secret", secret).unwrap();
        let data = secret["data"].as_object().unwrap().iter();
        data.map(|(name, value)| (name.clone(), BASE64_STANDARD.decode(text(value)).unwrap())).collect()
    }

    /// A suspended policy `name` that imports the first of `entries` from `source`, and an entry named `OLD` as `previous`.
    pub fn import_from(&self, source: &str, name: &str, mut spec: Value, entries: &[(&str, &[u8])]) {
        self.store(source, name, entries);
        spec["suspend"] = json!(true);
        spec["import"]["secretName"] = json!(source);
        spec["import"]["current"]["key"] = json!(entries[0].0);
        if entries.iter().any(|(name, _)| *name == "OLD") {
            spec["import"]["previous"]["key"] = json!("OLD");
        }
        self.policy(name, quick(spec));
    }

    pub fn import(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]) {
        self.import_from(&format!("{name}-source"), name, spec, entries);
    }

    /// Imports in place, and checks that the entries are then as they were.
    #[track_caller]
    pub fn import_in_place(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]) {
        self.import_from(name, name, spec, entries);
        self.ready(name);
        let after = self.bytes(name);
        for (entry, bytes) in entries {
            assert!(after[*entry] == *bytes, "{entry} has changed");
        }
    }

    /// Checks that an import in place is refused and writes nothing, and returns the message.
    #[track_caller]
    pub fn refusal_in_place(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]) -> String {
        self.import_from(name, name, spec, entries);
        let message = self.because(name, "Stalled", "ImportRefused");
        let before: Bytes = entries.iter().map(|(name, bytes)| ((*name).into(), bytes.to_vec())).collect();
        assert!(self.bytes(name) == before && self.secret(&format!("{name}-keyring")).is_none());
        message
    }

    /// The rotation is forced, since an ordinary one waits if the imported entries have no room for another key.
    pub fn resume_and_rotate(&self, policy: &str) -> Entries {
        self.edit(policy, json!({"suspend": false}));
        wait_until("a Next key", || self.status(policy)["nextKid"].is_string());
        self.force_rotation(policy);
        self.entries(policy)
    }

    /// Deletes the policy's ring, and waits until it has been rebuilt and delivered.
    pub fn lose_ring(&self, policy: &str) {
        self.delete("Secret", &format!("{policy}-keyring"));
        wait_until("the ring to be rebuilt", || !self.history(policy, "KeyringRecovered").is_empty());
    }

    pub fn warnings(&self, policy: &str) -> String {
        self.history(policy, "ImportWarning").iter().map(|entry| text(&entry["reason"]) + "\n").collect()
    }

    /// Whether the token library accepts `token` with the policy's `jwks.json`.
    pub fn verifies(&self, policy: &str, token: &str) -> bool {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("jwks.json"), &self.bytes(policy)["jwks.json"]).unwrap();
        Keys::open(dir.path()).unwrap().verify::<Value>(token).is_ok()
    }
}
