//! Derived kids, certificates and encodings, as `keywheel local` writes them and as other libraries compute them.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use testkit::{keywheel, signers::scripts::consumer_tool, steps::*};

use crate::app::python;

const CHECKER: &str = "crates/cluster-tests/tests/consumers/apps/shapes.py";

/// Writes the entries of a policy with this spec into `dir`.
fn render(dir: &Path, spec: Value) {
    fs::write(dir.join("policy.json"), policy_object("auth", spec).to_string()).unwrap();
    keywheel().current_dir(dir).args(["local", "-f", "policy.json", "--once", "--dir", "keys"]).run().success();
}

fn joses_thumbprint(dir: &Path) -> String {
    std::os::unix::fs::symlink(consumer_tool("node"), dir.join("node_modules")).unwrap();
    let script = "import {calculateJwkThumbprint} from 'jose'; import {readFileSync} from 'node:fs';
        process.stdout.write(await calculateJwkThumbprint(JSON.parse(readFileSync('keys/current.jwk'))))";
    command("node").current_dir(dir).args(["--input-type=module", "--eval", script]).run().success()
}

#[test]
fn kids_certificates_and_pems_agree_with_jose_and_pythons_cryptography() {
    for (algorithm, pem) in [("PS256", "pkcs1"), ("ES256", "sec1"), ("ES384", "sec1"), ("EdDSA", "key")] {
        for format in ["Thumbprint", "SpkiSha256", "Libtrust"] {
            let dir = tempfile::tempdir().unwrap();
            let templates = json!({
                "cert": "{{ current.cert }}",
                "private": format!("{{{{ current.{pem} }}}}"),
                "public": format!("{{{{ next.{pem} }}}}"),
                "next.pub": "{{ next.pub }}",
            });
            let spec = json!({"algorithm": algorithm, "kidFormat": format, "secret": {"templates": templates}});
            render(dir.path(), spec);
            let mut kids = parse(&python(CHECKER).arg("pair").arg(dir.path().join("keys")).run().success());
            if format == "Thumbprint" {
                kids[format] = joses_thumbprint(dir.path()).into();
            }
            assert_eq!(kids[format], fs::read_to_string(dir.path().join("keys/current.kid")).unwrap(), "{algorithm}");
        }
    }
}

#[test]
fn a_token_of_an_app_that_decodes_its_secret_verifies() {
    for encoding in ["Text", "Base64", "Base64Url", "Hex"] {
        let dir = tempfile::tempdir().unwrap();
        render(dir.path(), json!({"algorithm": "HS512", "hmacEncoding": encoding}));
        let keys = dir.path().join("keys");
        let token = python(CHECKER).arg(encoding).arg(&keys).run().success();
        keywheel().args(["verify", token.trim(), "--dir"]).arg(&keys).run().success();
    }
}
