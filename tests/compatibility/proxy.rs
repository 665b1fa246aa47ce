//! A proxy on loopback that makes the test's API server seem to live at the operator's date.
//!
//! libfaketime cannot move the API server's clock, and two things would give that away. Its certificate is not yet valid
//! in the past, so the proxy speaks plain HTTP. And the operator compares its clock with the times in each object's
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
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use crate::support::{Cluster, block_on, runtime};

pub struct Proxy {
    pub url: String,
    offset: Arc<AtomicI64>,
    listening: AbortHandle,
}

impl Proxy {
    /// It has no credentials of its own, so a client has the same rights as without it.
    pub fn start(cluster: &Cluster) -> Self {
        let mut config = kube::Config::new(cluster.server().parse().unwrap());
        let certificates = pem::parse_many(std::fs::read(cluster.ca_file()).unwrap()).unwrap();
        config.root_cert = Some(certificates.into_iter().map(pem::Pem::into_contents).collect());
        let upstream = block_on(async { config.try_into().unwrap() });
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (url, offset) = (format!("http://{}", listener.local_addr().unwrap()), Arc::<AtomicI64>::default());
        Self { url, listening: runtime().spawn(accept(listener, upstream, offset.clone())).abort_handle(), offset }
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

async fn accept(listener: TcpListener, upstream: kube::Client, offset: Arc<AtomicI64>) {
    loop {
        let socket = listener.accept().await.unwrap().0;
        let _ = socket.set_nodelay(true);
        let (upstream, offset) = (upstream.clone(), SignedDuration::from_secs(offset.load(Ordering::SeqCst)));
        let service = service_fn(move |request| forward(upstream.clone(), request, offset));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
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
