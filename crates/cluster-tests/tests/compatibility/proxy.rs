//! A proxy on loopback that makes the test's API server seem to live at the operator's date.
//!
//! libfaketime cannot move the API server's clock, and two things would give that away. Its certificate is not yet valid
//! in the past, so the proxy speaks plain HTTP, or has a certificate that is older. And the operator compares its clock with the times in each object's
//! metadata, so the proxy moves those. Nothing else in a request or a reply is changed.

use std::io;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, LazyLock};

use futures::{AsyncBufReadExt, Stream, TryStreamExt};
use http::{Request, Response, header};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Bytes, Frame, Incoming};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use jiff::{SignedDuration, Timestamp};
use regex_lite::{Captures, Regex};
use testkit::{Cluster, block_on, runtime};
use tokio::net::TcpListener;
use tokio::task::AbortHandle;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::{ServerConfig, crypto::aws_lc_rs::default_provider, pki_types::PrivateKeyDer};

pub struct Proxy {
    pub url: String,
    offset: Arc<AtomicI64>,
    listening: AbortHandle,
}

impl Proxy {
    /// It has no credentials of its own, so a client has the same rights as without it.
    pub fn start(cluster: &Cluster) -> Self {
        Self::listen(cluster, None)
    }

    /// One that a replica will connect to, and its certificate in PEM. rcgen dates that from 1975.
    pub fn with_tls(cluster: &Cluster) -> (Self, String) {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
        let config =
            ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
        let config =
            config.unwrap().with_no_client_auth().with_single_cert(vec![made.cert.der().clone()], key).unwrap();
        let certificate = pem::encode(&pem::Pem::new("CERTIFICATE", made.cert.der().to_vec()));
        (Self::listen(cluster, Some(Arc::new(config).into())), certificate)
    }

    fn listen(cluster: &Cluster, tls: Option<TlsAcceptor>) -> Self {
        let mut config = kube::Config::new(cluster.server().parse().unwrap());
        let certificates = pem::parse_many(std::fs::read(cluster.ca_file()).unwrap()).unwrap();
        config.root_cert = Some(certificates.into_iter().map(pem::Pem::into_contents).collect());
        let upstream = block_on(async { config.try_into().unwrap() });
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let (url, offset) = (format!("{scheme}://{}", listener.local_addr().unwrap()), Arc::<AtomicI64>::default());
        Self { url, listening: runtime().spawn(accept(listener, tls, upstream, offset.clone())).abort_handle(), offset }
    }

    /// New connections see the API server's clock this many seconds from the true time.
    pub fn move_clock_by(&self, offset: i64) {
        self.offset.store(offset, Ordering::SeqCst);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.listening.abort();
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, upstream: kube::Client, offset: Arc<AtomicI64>) {
    loop {
        let socket = listener.accept().await.unwrap().0;
        let _ = socket.set_nodelay(true);
        let (upstream, offset) = (upstream.clone(), SignedDuration::from_secs(offset.load(Ordering::SeqCst)));
        let service = service_fn(move |request| forward(upstream.clone(), request, offset));
        let (http, tls) = (http1::Builder::new(), tls.clone());
        tokio::spawn(async move {
            match tls {
                Some(tls) => http.serve_connection(TokioIo::new(tls.accept(socket).await.ok()?), service).await.ok(),
                None => http.serve_connection(TokioIo::new(socket), service).await.ok(),
            }
        });
    }
}

async fn forward(
    upstream: kube::Client,
    request: Request<Incoming>,
    offset: SignedDuration,
) -> io::Result<Response<StreamBody<impl Stream<Item = io::Result<Frame<Bytes>>>>>> {
    let (mut head, body) = request.into_parts();
    head.headers.remove(header::HOST);
    head.headers.remove(header::ACCEPT_ENCODING);
    let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
    let reply = upstream.send(Request::from_parts(head, body.into())).await.map_err(io::Error::other)?;

    let (mut head, body) = reply.into_parts();
    head.headers.remove(header::TRANSFER_ENCODING);
    head.headers.remove(header::CONTENT_LENGTH);
    // A reply, like each event of a watch, is one line of JSON.
    let lines = body.into_data_stream().map_err(io::Error::other).into_async_read().lines();
    let frames = lines.map_ok(move |line| Frame::data(Bytes::from(move_times(&line, offset) + "\n")));
    Ok(Response::from_parts(head, StreamBody::new(frames)))
}

/// Moves the times that the API server sets: an object's `creationTimestamp`, and the `time` in its `managedFields`.
fn move_times(json: &str, offset: SignedDuration) -> String {
    static TIME: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r#""(creationTimestamp|time)":"([-0-9T:]+Z)""#).unwrap());
    let moved = |found: &Captures| {
        // Objects are made a year older too. A Deployment that was loaded a moment ago would otherwise seem to have
        // started after the last rotation, and so to have the present keys.
        let age = SignedDuration::from_hours(if &found[1] == "time" { 0 } else { 365 * 24 });
        format!(r#""{}":"{}""#, &found[1], found[2].parse::<Timestamp>().unwrap() + offset - age)
    };
    TIME.replace_all(json, moved).into()
}
