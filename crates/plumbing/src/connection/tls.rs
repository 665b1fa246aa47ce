//! Which servers are trusted, and the client certificate. kube refuses an X.509 v1 certificate, so it is not given one.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use kube::client::ConfigExt;
use tokio_rustls::rustls::{
    ClientConfig, Error, InconsistentKeys, RootCertStore,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

/// A server that is checked against the authorities in this PEM text, or else those of the system.
pub fn trusting(server: http::Uri, authorities: Option<&[u8]>) -> kube::Config {
    let mut config = kube::Config::new(server);
    let authorities = authorities.filter(|text| !text.is_empty());
    config.root_cert = authorities.map(|text| certificates(text).map(|authority| authority.to_vec()).collect());
    config
}

/// Trusts what `config` does. If that is a pod's, its `ca.crt` is read again as it changes.
pub fn client_config(config: &kube::Config) -> Result<ClientConfig> {
    // This fails only if it has been done before.
    let _ = aws_lc_rs::default_provider().install_default();
    let mut config = config.clone();
    if config.accept_invalid_certs {
        config.root_cert = Some(Vec::new());
    } else if let Some(authorities) = &mut config.root_cert {
        // kubectl passes over an authority that it cannot use, where kube fails.
        authorities.retain(|authority| RootCertStore::empty().add(authority.as_slice().into()).is_ok());
        ensure!(!authorities.is_empty(), "its certificate authority has no certificate in it; give one in PEM form");
    }
    config.rustls_client_config().context("this system trusts no certificate authority; name one in the kubeconfig")
}

fn certificates(text: &[u8]) -> impl Iterator<Item = CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(text).flatten()
}

/// A client certificate and its key, from PEM.
pub fn identity(certificate: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>> {
    let chain: Vec<_> = certificates(certificate).collect();
    ensure!(!chain.is_empty(), "its client certificate has no certificate in it; give one in PEM form");
    let key = PrivateKeyDer::from_pem_slice(key).ok();
    let key = key.context("its client key has no private key in it; give one in PEM form, without a passphrase")?;
    let key = aws_lc_rs::sign::any_supported_type(&key).ok().context(
        "its client key is of a kind that keywheel cannot use; get a certificate for an ECDSA or Ed25519 key, or an RSA \
         key of 2048 bits or more",
    )?;
    let identity = CertifiedKey::new(chain, key);
    // Any other error means that rustls cannot parse the certificate, as with the X.509 v1 ones that MicroK8s writes. Only
    // the server has to understand it.
    if identity.keys_match() == Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) {
        bail!("its client key does not belong to its client certificate; get the pair again");
    }
    Ok(Arc::new(identity))
}
