//! A file that cannot be used is named, and the command in the message makes one that can.

use std::path::Path;

use serde_json::json;
use testkit::{hack, imports::*, signers::scripts::python, steps::*};

/// Installs the Debian package that has `program`, unless that is on the PATH.
fn require(program: &str, package: &str) {
    if !command("sh").args(["-c", &format!("command -v {program}")]).run().status.success() {
        hack("apt.sh").arg(package).run().success();
    }
}

/// [`convert`], with a `python3` on the PATH that has cryptography.
fn convert_with_python(key: impl AsRef<[u8]>, script: &str) -> Vec<u8> {
    let folder = Path::new(python().get_program()).parent().unwrap().to_owned();
    convert(key, &format!("PATH='{}':$PATH\n{script}", folder.display()))
}

/// Follows the advice of each refusal until the import goes through, and returns the first message. `answers` is added to
/// each command in place of what a person would type at its prompts.
fn follow_advice(
    ns: &Namespace,
    name: &str,
    algorithm: &str,
    (entry, mut file): (&str, Vec<u8>),
    answers: &[&str],
) -> String {
    let signer = p256();
    let mut messages = Vec::new();
    for (round, answer) in answers.iter().chain([&""]).enumerate() {
        let policy = if round < answers.len() { format!("{name}-{round}") } else { name.into() };
        let entries = [("KEY", signer.as_bytes()), (entry, &file)];
        ns.import(&policy, json!({"algorithm": algorithm}), &entries[usize::from(entry == "KEY")..]);
        if round < answers.len() {
            messages.push(ns.because(&policy, "Stalled", "ImportRefused"));
            file = convert_with_python(&file, &format!("{} {answer}", messages[round].split('`').nth(1).unwrap()));
        }
    }
    ns.ready(name);
    messages.remove(0)
}

#[test]
fn each_command_converts_a_private_key() {
    require("keytool", "default-jdk-headless");
    let (ns, _operator) = start();
    let (ec, rsa, ed) = (p256(), rsa(), ed25519());
    let openssh = "python3 -c 'import sys; from cryptography.hazmat.primitives.serialization import *; \
                   sys.stdout.buffer.write(load_pem_private_key(sys.stdin.buffer.read(), None).private_bytes(\
                   Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))' < key > key.new";
    let lock = |options: &str| format!("openssl {options} -passout pass:example -in key -out key.new");
    let store = "openssl req -x509 -key key -subj /CN=app -out crt; openssl pkcs12 -export -in crt -inkey key \
                 -passout pass:example";
    let passwords = "-srcstorepass example -deststorepass example";
    let java = format!(
        "{store} -out p12; keytool -importkeystore -srckeystore p12 -destkeystore key.new -deststoretype JKS {passwords}"
    );
    let unlock = "-passin pass:example";
    let cases = [
        ("pkcs8", "ES256", &ec, lock("pkey -aes256"), vec![unlock], "an encrypted PKCS#8 key"),
        ("pkcs8-der", "ES256", &ec, lock("pkcs8 -topk8 -outform DER"), vec![unlock], "an encrypted PKCS#8 key"),
        ("pkcs1", "RS256", &rsa, lock("pkey -traditional -aes256"), vec![unlock], "an encrypted PEM key"),
        ("pkcs12", "ES256", &ec, format!("{store} -out key.new"), vec![unlock], "a PKCS#12 key store"),
        ("java", "ES256", &ec, java, vec![passwords, unlock], "a Java key store"),
        ("gzip", "ES256", &ec, "gzip < key > key.new".into(), vec![""], "gzip"),
        ("ssh-rsa", "RS256", &rsa, openssh.into(), vec![""], "an OpenSSH private key"),
        ("ssh-ec", "ES256", &ec, openssh.into(), vec![""], "an OpenSSH private key"),
        ("ssh-ed", "EdDSA", &ed, openssh.into(), vec![""], "an OpenSSH private key"),
    ];
    for (name, algorithm, key, make, answers, says) in cases {
        assert_says(&follow_advice(&ns, name, algorithm, ("KEY", convert_with_python(key, &make)), &answers), &[says]);
        assert_eq!(ns.entries(name)["current.pub"], public(key), "{name}");
    }

    let mut jwk = jwk(&rsa, "RS256", json!({"kid": "a"}));
    jwk.as_object_mut().unwrap().retain(|name, _| ["kty", "kid", "n", "e", "d"].contains(&name.as_str()));
    let file = json!({"keys": [jwk]}).to_string().into_bytes();
    assert_says(&follow_advice(&ns, "primes", "RS256", ("KEY", file), &[""]), &["without its primes"]);
    assert_eq!((ns.signer("primes"), &ns.entries("primes")["current.pub"]), ("a".into(), &public(&rsa)));
}

#[test]
fn each_command_converts_a_public_key() {
    require("ssh-keygen", "openssh-client");
    let (ns, _operator) = start();
    let (ec, ed) = (p256(), ed25519());
    let openssh = "python3 -c 'import sys; from cryptography.hazmat.primitives.serialization import *; \
                   sys.stdout.buffer.write(load_pem_private_key(sys.stdin.buffer.read(), None).public_key().public_bytes(\
                   Encoding.OpenSSH, PublicFormat.OpenSSH))' < key";
    let bundle =
        "openssl req -x509 -key key -subj /CN=app -out crt; openssl crl2pkcs7 -nocrl -certfile crt -out key.new";
    let compressed = "openssl ec -pubout -conv_form compressed -in key -out key.new";
    let cases = [
        ("ssh-ec", "ES256", &ec, format!("{openssh} > key.new"), 1, "an OpenSSH public key"),
        ("ssh-ed", "EdDSA", &ed, format!("{openssh} > key.new"), 1, "an OpenSSH public key"),
        ("ssh2", "ES256", &ec, format!("{openssh} > pub; ssh-keygen -e -f pub > key.new"), 2, "an SSH2 public key"),
        ("pkcs7", "ES256", &ec, bundle.into(), 1, "a PKCS#7 bundle"),
        ("pkcs7-der", "ES256", &ec, format!("{bundle} -outform DER"), 1, "a PKCS#7 bundle"),
        ("compressed", "ES256", &ec, compressed.into(), 1, "a compressed EC public key"),
    ];
    for (name, algorithm, key, make, rounds, says) in cases {
        let file = ("OLD", convert_with_python(key, &make));
        assert_says(&follow_advice(&ns, name, "ES256", file, &vec![""; rounds]), &[says]);
        assert!(ns.verifies(name, &token(key, algorithm, json!({}))), "{name}");
    }
}
