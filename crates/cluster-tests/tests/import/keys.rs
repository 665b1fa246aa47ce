//! Keys and tokens that other programs make, and Secrets whose entries need not be text.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use keywheel::token::Keys;
use serde_json::{Value, json};
use testkit::{hack, steps::*};

pub type Bytes = BTreeMap<String, Vec<u8>>;

/// An interpreter that has PyJWT and cryptography.
pub static PYTHON: LazyLock<PathBuf> =
    LazyLock::new(|| hack("consumer-tools.sh").arg("python").run().success().trim().into());

pub fn python() -> Command {
    let mut python = command(&*PYTHON);
    python.env("PYTHONDONTWRITEBYTECODE", "1");
    python
}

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
    let path = format!("{}:{}", PYTHON.parent().unwrap().display(), std::env::var("PATH").unwrap());
    command("sh").args(["-ec", script]).env("PATH", path).current_dir(dir.path()).run().success();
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

/// The key as PyJWT writes it, with `members` added.
pub fn jwk(pem: &str, algorithm: &str, members: Value) -> Value {
    let script = "import sys, jwt; a = jwt.get_algorithm_by_name(sys.argv[1]); \
                  print(a.to_jwk(a.prepare_key(sys.stdin.read())))";
    let mut jwk = parse(&python().args(["-c", script, algorithm]).run_with_input(pem).success());
    jwk.as_object_mut().unwrap().remove("key_ops");
    jwk.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    jwk
}

pub fn oct(kid: &str, key: &str) -> Value {
    json!({"kty": "oct", "kid": kid, "k": BASE64_URL_SAFE_NO_PAD.encode(key)})
}

/// A token that PyJWT signs, under whatever header it is given.
pub fn token(key: impl AsRef<[u8]>, algorithm: &str, header: Value) -> String {
    token_with(key, algorithm, header, json!({"exp": now() + 3600}))
}

pub fn token_with(key: impl AsRef<[u8]>, algorithm: &str, header: Value, claims: Value) -> String {
    let script = "import sys, jwt; a = jwt.get_algorithm_by_name(sys.argv[1]); \
                  s = a.sign(sys.argv[2].encode(), a.prepare_key(sys.stdin.buffer.read())); \
                  print(jwt.utils.base64url_encode(s).decode(), end='')";
    let mut header = header;
    header.as_object_mut().unwrap().entry("alg").or_insert(json!(algorithm));
    let message = [header, claims].map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string())).join(".");
    format!("{message}.{}", python().args(["-c", script, algorithm, &message]).run_with_input(key).success())
}

pub trait Imports {
    /// An app's Secret, labelled for the policy `policy`.
    fn store(&self, name: &str, policy: &str, entries: &[(&str, &[u8])]);
    fn bytes(&self, secret: &str) -> Bytes;
    /// A suspended policy `name` that imports the first of `entries` from `source`, and an entry named `OLD` as `previous`.
    fn import_from(&self, source: &str, name: &str, spec: Value, entries: &[(&str, &[u8])]);
    fn import(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]);
    /// Imports in place, and checks that the entries are then as they were.
    fn import_in_place(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]);
    /// Checks that an import in place is refused and writes nothing, and returns the message.
    fn refusal_in_place(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]) -> String;
    /// The rotation is forced, since an ordinary one waits if the imported entries have no room for another key.
    fn resume_and_rotate(&self, policy: &str) -> Entries;
    /// Deletes the policy's ring, and waits until it has been rebuilt and delivered.
    fn lose_ring(&self, policy: &str);
    fn warnings(&self, policy: &str) -> String;
    /// Whether the token library accepts `token` with the policy's `jwks.json`.
    fn verifies(&self, policy: &str, token: &str) -> bool;
}

impl Imports for Api {
    fn store(&self, name: &str, policy: &str, entries: &[(&str, &[u8])]) {
        let data: Value = entries.iter().map(|(name, bytes)| (*name, BASE64_STANDARD.encode(bytes))).collect();
        let metadata = json!({"name": name, "labels": {"keywheel.dev/policy": policy}});
        self.apply(json!({"kind": "Secret", "metadata": metadata, "data": data}));
    }

    fn bytes(&self, secret: &str) -> Bytes {
        let secret = self.get("Secret", secret).unwrap();
        let data = secret["data"].as_object().unwrap().iter();
        data.map(|(name, value)| (name.clone(), BASE64_STANDARD.decode(text(value)).unwrap())).collect()
    }

    fn import_from(&self, source: &str, name: &str, mut spec: Value, entries: &[(&str, &[u8])]) {
        self.store(source, name, entries);
        spec["suspend"] = json!(true);
        spec["import"]["secretName"] = json!(source);
        spec["import"]["current"]["key"] = json!(entries[0].0);
        if entries.iter().any(|(name, _)| *name == "OLD") {
            spec["import"]["previous"]["key"] = json!("OLD");
        }
        self.policy(name, quick(spec));
    }

    fn import(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]) {
        self.import_from(&format!("{name}-source"), name, spec, entries);
    }

    #[track_caller]
    fn import_in_place(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]) {
        self.import_from(name, name, spec, entries);
        self.ready(name);
        let after = self.bytes(name);
        for (entry, bytes) in entries {
            assert!(after[*entry] == *bytes, "{entry} has changed");
        }
    }

    #[track_caller]
    fn refusal_in_place(&self, name: &str, spec: Value, entries: &[(&str, &[u8])]) -> String {
        self.import_from(name, name, spec, entries);
        let message = self.because(name, "Stalled", "ImportRefused");
        let before: Bytes = entries.iter().map(|(name, bytes)| ((*name).into(), bytes.to_vec())).collect();
        assert!(self.bytes(name) == before && self.secret(&format!("{name}-keyring")).is_none());
        message
    }

    fn resume_and_rotate(&self, policy: &str) -> Entries {
        self.edit(policy, json!({"suspend": false}));
        wait_until("a Next key", || self.status(policy)["nextKid"].is_string());
        let old = self.signer(policy);
        self.annotate(policy, FORCE_ROTATE, &old);
        self.successor(policy, &old);
        self.entries(policy)
    }

    fn lose_ring(&self, policy: &str) {
        self.delete("Secret", &format!("{policy}-keyring"));
        wait_until("the ring to be rebuilt", || !self.history(policy, "KeyringRecovered").is_empty());
    }

    fn warnings(&self, policy: &str) -> String {
        self.history(policy, "ImportWarning").iter().map(|entry| text(&entry["reason"]) + "\n").collect()
    }

    fn verifies(&self, policy: &str, token: &str) -> bool {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("jwks.json"), &self.bytes(policy)["jwks.json"]).unwrap();
        Keys::open(dir.path()).unwrap().verify::<Value>(token).is_ok()
    }
}
