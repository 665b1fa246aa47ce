//! Which servers are trusted, and the client certificate.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use kube::client::ConfigExt;
use tokio_rustls::rustls::{
    ClientConfig, Error, InconsistentKeys, RootCertStore,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

use super::kubeconfig::{Cluster, Entry};

/// The PEM text of a cluster's certificate authorities, if it names any.
pub fn authorities(cluster: &Entry<Cluster>) -> Result<Option<Vec<u8>>> {
    let fields = &cluster.fields;
    cluster.bytes("certificate-authority", &fields.certificate_authority, &fields.certificate_authority_data)
}

/// Trusts the authorities in this PEM text, or else those of the system.
pub fn trusting(authorities: Option<&[u8]>, trusts_anyone: bool) -> Result<ClientConfig> {
    let mut config = kube::Config::new(http::Uri::default());
    config.accept_invalid_certs = trusts_anyone;
    if trusts_anyone {
        config.root_cert = Some(Vec::new());
    } else if let Some(text) = authorities.filter(|text| !text.is_empty()) {
        // Like kubectl, this passes over what it cannot use.
        let usable = certificates(text).filter(|it| RootCertStore::empty().add(it.clone()).is_ok());
        let usable = config.root_cert.insert(usable.map(|it| it.to_vec()).collect());
        ensure!(!usable.is_empty(), "its certificate authority has no certificate in it; give one in PEM form");
    }
    client_config(&config).context("this system trusts no certificate authority; name one in the kubeconfig")
}

/// Trusts what `config` does. If that is a pod's, its `ca.crt` is read again as it changes.
pub fn client_config(config: &kube::Config) -> Result<ClientConfig> {
    // This fails only if it has been done before.
    let _ = aws_lc_rs::default_provider().install_default();
    Ok(config.rustls_client_config()?)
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
