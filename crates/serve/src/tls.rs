//! The certificate of `keywheel serve`. It is read again while the server runs, so a renewal needs no restart.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use arc_swap::ArcSwap;
use keywheel_keys::{SecretBytes, decode_text};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        self, ServerConfig,
        crypto::aws_lc_rs::default_provider,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        server::{ClientHello, ResolvesServerCert},
        sign::CertifiedKey,
    },
};

/// The files are polled, because the kubelet replaces a mounted Secret through links that a file watch would miss.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_FILE_BYTES: u64 = 1024 * 1024;

struct CertificateFiles {
    certificate: PathBuf,
    private_key: PathBuf,
}

type PemPair = [SecretBytes; 2];

#[derive(Debug)]
struct ServerCertificate(ArcSwap<CertifiedKey>);

impl ResolvesServerCert for ServerCertificate {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

/// Reads the files, and starts a thread that keeps the acceptor up to date with them.
pub fn acceptor(certificate: PathBuf, private_key: PathBuf) -> Result<TlsAcceptor> {
    let files = CertificateFiles { certificate, private_key };
    let contents = files.read()?;
    let certificate = Arc::new(ServerCertificate(ArcSwap::from_pointee(files.parse(&contents)?)));
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(certificate.clone());
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    std::thread::spawn(move || files.follow(&certificate, contents));
    Ok(Arc::new(config).into())
}

impl CertificateFiles {
    fn follow(&self, certificate: &ServerCertificate, mut in_use: PemPair) {
        let (mut last_error, mut has_warned) = (None, false);
        loop {
            std::thread::sleep(POLL_INTERVAL);
            let renew = |contents: PemPair| {
                if contents != in_use {
                    certificate.0.store(self.parse(&contents)?.into());
                    tracing::info!(file = %self.certificate.display(), "the renewed TLS certificate is in use");
                    in_use = contents;
                }
                Ok(())
            };
            let error = self.read().and_then(renew).err().map(|error| format!("{error:#}"));
            // The two files are not always replaced at the same moment, so only an error that lasts is worth a warning.
            let has_lasted = error.is_some() && error == last_error;
            if has_lasted && !has_warned {
                tracing::warn!(error, "the TLS files cannot be used, so the old certificate stays in use");
            }
            (last_error, has_warned) = (error, has_lasted);
        }
    }

    fn read(&self) -> Result<PemPair> {
        Ok([read("--tls-cert-file", &self.certificate)?, read("--tls-private-key-file", &self.private_key)?])
    }

    /// The parser's errors are left out, because they can quote a line of the key.
    fn parse(&self, [certificate, private_key]: &PemPair) -> Result<CertifiedKey> {
        let (certificate_file, key_file) = (self.certificate.display(), self.private_key.display());
        let chain: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(decode_text(certificate.expose()).as_bytes()).collect();
        let chain = chain.ok().filter(|chain| !chain.is_empty()).with_context(|| {
            format!(
                "--tls-cert-file {certificate_file} has no certificate; it must be PEM, with the server's own first"
            )
        })?;
        let key = PrivateKeyDer::from_pem_slice(decode_text(private_key.expose()).as_bytes()).map_err(|_| {
            anyhow!("--tls-private-key-file {key_file} has no private key; it must be PEM, and not be encrypted")
        })?;
        CertifiedKey::from_der(chain, key, &default_provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => anyhow!(
                "the key in {key_file} does not belong to the first certificate in {certificate_file}; give the pair \
                 that was issued together, with the server's own certificate first"
            ),
            rustls::Error::InvalidCertificate(_) => {
                anyhow!(
                    "--tls-cert-file {certificate_file} is not a valid X.509 certificate of version 3; issue a new one"
                )
            }
            _ => anyhow!(
                "--tls-private-key-file {key_file} has a key that TLS cannot use; it must be RSA of 2048 bits or more, \
                 P-256, P-384, P-521 or Ed25519"
            ),
        })
    }
}

fn read(flag: &str, path: &Path) -> Result<SecretBytes> {
    let (mut bytes, name) = (Vec::new(), path.display());
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {flag} {name}; check the path and its permissions"))?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{flag} {name} is over 1 MiB, so it is not the right file");
    Ok(bytes.into())
}
