//! What the tests' proxy and issuer share: a port on loopback, with TLS or without.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use testkit::{Cluster, block_on, runtime};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::{ServerConfig, crypto::aws_lc_rs};

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
pub type Stream = BufReader<Box<dyn Duplex>>;

/// Serves until the test binary ends. With TLS, it has the certificate of the cluster's API server.
pub fn listen<F>(tls: Option<&Cluster>, serve: impl Fn(Stream) -> F + Clone + Send + 'static) -> SocketAddr
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let acceptor = tls.map(|cluster| {
        let chain = CertificateDer::pem_file_iter(cluster.ca_file()).unwrap().map(Result::unwrap).collect();
        let key = PrivateKeyDer::from_pem_file(cluster.dir().join("apiserver.key")).unwrap();
        let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        TlsAcceptor::from(Arc::new(config.with_single_cert(chain, key).unwrap()))
    });
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    runtime().spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (acceptor, serve) = (acceptor.clone(), serve.clone());
            tokio::spawn(async move {
                let stream: Box<dyn Duplex> = match acceptor {
                    Some(acceptor) => Box::new(acceptor.accept(socket).await?),
                    None => Box::new(socket),
                };
                serve(BufReader::new(stream)).await
            });
        }
    });
    address
}

/// The first line and the headers of an HTTP request.
pub struct Head(pub String);

impl Head {
    pub async fn read(stream: &mut Stream) -> io::Result<Self> {
        let mut text = String::new();
        while stream.read_line(&mut text).await? > "\r\n".len() {}
        Ok(Self(text))
    }

    pub fn target(&self) -> &str {
        self.0.split(' ').nth(1).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.0.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}
