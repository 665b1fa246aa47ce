//! `serve` over TLS, with OpenSSL's certificates and curl as the client.

use std::fs;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use testkit::{client::connect, keywheel, sharing::*, steps::*, verifiers::issuer::https_address};

struct Pair {
    certificate: PathBuf,
    key: PathBuf,
}

impl Pair {
    /// `kind` is what `openssl req -newkey` takes.
    fn issue(dir: &Path, name: &str, kind: &str) -> Self {
        let pair = Self { certificate: dir.join(format!("{name}.crt")), key: dir.join(format!("{name}.key")) };
        let mut openssl = command("openssl");
        openssl.args("req -x509 -nodes -days 2 -subj /CN=serve -addext subjectAltName=IP:127.0.0.1 -newkey".split(' '));
        openssl.args(kind.split(' ')).arg("-out").arg(&pair.certificate).arg("-keyout").arg(&pair.key).run().success();
        pair
    }

    fn flags(&self) -> [String; 3] {
        let (certificate, key) = (self.certificate.display(), self.key.display());
        [
            "--https-addr=127.0.0.1:0".into(),
            format!("--tls-cert-file={certificate}"),
            format!("--tls-private-key-file={key}"),
        ]
    }

    fn serve(&self, ns: &Namespace) -> (Operator, SocketAddr) {
        publish(ns, "auth", "one");
        let server = ns.serve().args(&self.flags().each_ref().map(String::as_str)).start();
        let address = https_address(&server);
        (server, address)
    }

    /// The kids that a client gets if it trusts only this certificate.
    fn fetch(&self, ns: &Namespace, address: SocketAddr, flags: &[&str]) -> Option<Vec<String>> {
        let mut curl = command("curl");
        curl.args(["--disable", "--silent", "--fail", "--max-time", "60", "--cacert"]).arg(&self.certificate);
        let output = curl.args(flags).arg(format!("https://{address}{}", jwks_path(ns, "auth"))).run();
        output.status.success().then(|| kids_in(&output.stdout))
    }
}

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

#[test]
fn the_same_keys_are_served_over_both_versions_of_tls_and_over_http_whatever_other_clients_do() {
    let (ns, dir) = (namespace(), tempfile::tempdir().unwrap());
    let pair = Pair::issue(dir.path(), "tls", "rsa:2048");
    let (server, address) = pair.serve(&ns);
    let (mut silent, mut plain) = (connect(address), connect(address));
    plain.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    for flags in [&["--tlsv1.3"][..], &["--tls-max", "1.2"]] {
        assert_eq!(pair.fetch(&ns, address, flags).unwrap(), ["one"]);
    }
    await_served(&server, &jwks_path(&ns, "auth"), "one");
    assert_eq!(silent.read(&mut [0]).unwrap(), 0, "a client that never shakes hands is closed");
}

#[test]
fn a_renewal_is_taken_up_with_no_restart_and_a_bad_one_keeps_the_old_certificate() {
    let (ns, dir) = (namespace(), tempfile::tempdir().unwrap());
    let [live, second, third] = ["live", "second", "third"].map(|name| Pair::issue(dir.path(), name, P256));
    let (server, address) = live.serve(&ns);
    assert_eq!(second.fetch(&ns, address, &[]), None);
    let install = |from: &Path, to: &Path| fs::copy(from, to).unwrap();
    install(&second.certificate, &live.certificate);
    install(&second.key, &live.key);
    wait_until("the renewal", || second.fetch(&ns, address, &[]).is_some());

    let warns_of = |cause: &str| {
        let is_warning = |line: &serde_json::Value| line["level"] == "WARN" && line.to_string().contains(cause);
        wait_until(&format!("a warning that says {cause}"), || server.logs().iter().any(is_warning));
        assert!(second.fetch(&ns, address, &[]).is_some());
    };
    install(&third.certificate, &live.certificate);
    warns_of("does not belong to the first certificate");
    fs::remove_file(&live.key).unwrap();
    warns_of("cannot read --tls-private-key-file");
    install(&third.key, &live.key);
    wait_until("the mended renewal", || third.fetch(&ns, address, &[]).is_some());
    assert!(!server.log().contains(fs::read_to_string(&third.key).unwrap().lines().nth(1).unwrap()));
}

#[test]
fn files_are_read_as_people_save_them() {
    let (ns, dir) = (namespace(), tempfile::tempdir().unwrap());
    let pair = Pair::issue(dir.path(), "clean", "ed25519");
    let [certificate, key] = [&pair.certificate, &pair.key].map(|path| fs::read_to_string(path).unwrap());
    let both = format!("\u{feff}{key}{certificate}").replace('\n', "\r\n");
    let saved = Pair { certificate: dir.path().join("utf-8.pem"), key: dir.path().join("utf-16.pem") };
    fs::write(&saved.certificate, &both).unwrap();
    fs::write(&saved.key, both.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let (_server, address) = saved.serve(&ns);
    assert_eq!(pair.fetch(&ns, address, &[]).unwrap(), ["one"]);
}

#[test]
fn a_missing_or_wrong_file_stops_it_at_the_start_with_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    let [good, other] = ["good", "other"].map(|name| Pair::issue(dir.path(), name, P256));
    let (weak, missing) = (Pair::issue(dir.path(), "weak", "rsa:1024"), dir.path().join("missing"));
    for (certificate, key, cause) in [
        (&missing, &good.key, "cannot read --tls-cert-file"),
        (&good.certificate, &missing, "cannot read --tls-private-key-file"),
        (&good.certificate, &other.key, "does not belong to the first certificate"),
        (&good.key, &good.certificate, "has no certificate"),
        (&good.certificate, &good.certificate, "has no private key"),
        (&weak.certificate, &weak.key, "2048 bits or more"),
        (&"/dev/zero".into(), &good.key, "over 1 MiB"),
    ] {
        let pair = Pair { certificate: certificate.clone(), key: key.clone() };
        assert_says(&keywheel().arg("serve").args(pair.flags()).run().failure(), &[cause]);
    }
    let [address, certificate, _] = good.flags();
    assert_says(&keywheel().args(["serve", &address, &certificate]).run().failure(), &["--tls-private-key-file"]);
    assert_says(&keywheel().args(["serve", &certificate]).run().failure(), &["--https-addr"]);
}
