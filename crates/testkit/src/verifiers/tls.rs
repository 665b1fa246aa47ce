//! A throw-away certificate authority, and a server certificate from it for 127.0.0.1.

use std::fs;
use std::path::{Path, PathBuf};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose};

/// The paths of three PEM files.
pub struct TlsFiles {
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl TlsFiles {
    pub fn generate(dir: &Path) -> Self {
        let mut ca = CertificateParams::default();
        ca.distinguished_name.push(DnType::CommonName, "keywheel test CA");
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();

        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &ca).unwrap();

        let write = |name: &str, tag: &str, der: &[u8]| {
            fs::write(dir.join(name), pem::encode(&pem::Pem::new(tag, der))).unwrap();
            dir.join(name)
        };
        Self {
            ca: write("ca.crt", "CERTIFICATE", ca.der()),
            certificate: write("tls.crt", "CERTIFICATE", certificate.der()),
            key: write("tls.key", "PRIVATE KEY", key.serialized_der()),
        }
    }

    /// The flags that serve this certificate. `keywheel serve` and kube-apiserver spell them alike.
    pub fn flags(&self) -> [String; 2] {
        [
            format!("--tls-cert-file={}", self.certificate.display()),
            format!("--tls-private-key-file={}", self.key.display()),
        ]
    }
}
