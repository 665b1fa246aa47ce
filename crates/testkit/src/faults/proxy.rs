//! A proxy on loopback that passes requests to the test's real API server, and spoils those that the test chooses.

use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use http::{Method, Request, Response, header};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::{Bytes, Frame, Incoming};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::{broadcast, mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{Cluster, block_on, runtime};

/// What happens to one request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The connection closes, and the API server never sees the request.
    Drop,
    /// This status comes back in plain text, as from a load balancer.
    Error(u16),
    /// 429 comes back, with this many seconds in `Retry-After`.
    Busy(u64),
    /// Nothing ever comes back, and the API server never sees the request.
    Hang,
    /// It reaches the API server late, even if its sender has given up.
    Delay(Duration),
    /// It reaches the API server at the next [`Proxy::heal`], even if its sender has given up.
    Hold,
    /// It takes effect, and then the connection closes.
    LoseReply,
    /// It takes effect, and nothing ever comes back.
    HangReply,
    /// It takes effect, and only the headers of its reply come back.
    HangBody,
}

/// What happens to the watches that are open.
#[derive(Clone, Copy, Debug)]
pub enum Upset {
    /// They stay open for ever, and say nothing more.
    Silence,
    /// They end with 410 Gone.
    Expire,
}

/// What a request is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Ring,
    Secret,
    ConfigMap,
    Policy,
    Event,
    Lease,
    Pod,
    Workload,
}

/// One request.
#[derive(Clone, Debug)]
pub struct Call {
    pub subject: Subject,
    /// The policy that it is for, going by default names. Empty for lists and watches.
    pub policy: String,
    pub is_write: bool,
    pub at: Instant,
    pub fault: Option<Fault>,
    /// The API server's answer, once there is one.
    pub code: Option<u16>,
}

impl Call {
    fn of(request: &Request<Bytes>) -> Self {
        let mut path = request.uri().path().split('/').skip_while(|part| *part != "namespaces").skip(2);
        let (plural, name) = (path.next().unwrap_or_default(), path.next());
        let created: Value = match name {
            None => serde_json::from_slice(request.body()).unwrap_or_default(),
            Some(_) => Value::Null,
        };
        let name = name.or(created["regarding"]["name"].as_str()).or(created["metadata"]["name"].as_str());
        let name = name.unwrap_or_default();
        let subject = match plural {
            "secrets" if name.ends_with("-keyring") => Subject::Ring,
            "secrets" => Subject::Secret,
            "configmaps" => Subject::ConfigMap,
            "jwtsecretpolicies" => Subject::Policy,
            "events" => Subject::Event,
            "leases" => Subject::Lease,
            "pods" => Subject::Pod,
            _ => Subject::Workload,
        };
        let policy = name.trim_end_matches("-keyring").trim_end_matches("-jwks").into();
        Self { subject, policy, is_write: request.method() != Method::GET, at: Instant::now(), fault: None, code: None }
    }
}

type Rule = Box<dyn FnMut(&Call) -> Option<Fault> + Send>;
type Reply = Response<UnsyncBoxBody<Bytes, Infallible>>;

struct Shared {
    upstream: kube::Client,
    rule: Mutex<Rule>,
    calls: Mutex<Vec<Call>>,
    watch_lag: Mutex<Duration>,
    upsets: broadcast::Sender<Upset>,
    healed: watch::Sender<()>,
}

pub struct Proxy {
    pub url: String,
    shared: Arc<Shared>,
    listening: AbortHandle,
}

impl Proxy {
    /// It has no credentials of its own, so a client has the same rights as without it.
    pub fn start(cluster: &Cluster) -> Self {
        let mut config = kube::Config::new(cluster.server().parse().unwrap());
        let certificates = pem::parse_many(std::fs::read(cluster.ca_file()).unwrap()).unwrap();
        config.root_cert = Some(certificates.into_iter().map(pem::Pem::into_contents).collect());
        config.default_retry = false;
        let shared = Arc::new(Shared {
            upstream: block_on(async { config.try_into().unwrap() }),
            rule: Mutex::new(Box::new(|_| None)),
            calls: Mutex::default(),
            watch_lag: Mutex::default(),
            upsets: broadcast::channel(16).0,
            healed: watch::Sender::new(()),
        });
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        Self { url, listening: runtime().spawn(accept(listener, shared.clone())).abort_handle(), shared }
    }

    /// From now on `rule` chooses the fault of each request.
    pub fn inject(&self, rule: impl FnMut(&Call) -> Option<Fault> + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    /// From now on watch events arrive this late.
    pub fn lag_watches(&self, lag: Duration) {
        *self.shared.watch_lag.lock().unwrap() = lag;
    }

    /// Returns how many watches were open.
    pub fn upset_watches(&self, upset: Upset) -> usize {
        self.shared.upsets.send(upset).unwrap_or(0)
    }

    /// Spoils nothing more, and lets the held requests go.
    pub fn heal(&self) {
        self.inject(|_| None);
        self.lag_watches(Duration::ZERO);
        self.shared.healed.send_replace(());
    }

    /// The requests so far that are `wanted`, oldest first.
    pub fn calls(&self, wanted: impl Fn(&Call) -> bool) -> Vec<Call> {
        self.shared.calls.lock().unwrap().iter().filter(|call| wanted(call)).cloned().collect()
    }

    /// The requests so far that were given a fault.
    pub fn spoiled(&self) -> Vec<Call> {
        self.calls(|call| call.fault.is_some())
    }

    /// The writes so far, apart from those of the Lease.
    pub fn writes(&self) -> Vec<Call> {
        self.calls(|call| call.is_write && call.subject != Subject::Lease)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.listening.abort();
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    loop {
        let (socket, shared) = (listener.accept().await.unwrap().0, shared.clone());
        let _ = socket.set_nodelay(true);
        let service = service_fn(move |request| answer(shared.clone(), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

/// An error closes the connection.
async fn answer(shared: Arc<Shared>, request: Request<Incoming>) -> io::Result<Reply> {
    let (mut head, body) = request.into_parts();
    head.headers.remove(header::HOST);
    let request = Request::from_parts(head, body.collect().await.map_err(io::Error::other)?.to_bytes());
    let (call, mut healed) = (Call::of(&request), shared.healed.subscribe());
    let fault = shared.rule.lock().unwrap()(&call);
    let index = {
        let mut calls = shared.calls.lock().unwrap();
        calls.push(Call { fault, ..call });
        calls.len() - 1
    };
    match fault {
        Some(Fault::Drop) => return Err(io::Error::other("dropped")),
        Some(Fault::Error(code)) => {
            return Ok(Response::builder().status(code).body(Full::from("injected").boxed_unsync()).unwrap());
        }
        Some(Fault::Busy(seconds)) => {
            let reply = Response::builder().status(429).header(header::RETRY_AFTER, seconds);
            return Ok(reply.body(Full::from("Too many requests").boxed_unsync()).unwrap());
        }
        Some(Fault::Hang) => pending().await,
        _ => {}
    }
    // A task of its own, since a request that is on its way does not end with its sender.
    let sent = tokio::spawn(async move {
        match fault {
            Some(Fault::Delay(delay)) => sleep(delay).await,
            Some(Fault::Hold) => drop(healed.changed().await),
            _ => {}
        }
        let reply = forward(&shared, request).await?;
        shared.calls.lock().unwrap()[index].code = Some(reply.status().as_u16());
        Ok::<_, kube::Error>(reply)
    });
    let reply = sent.await?.map_err(io::Error::other)?;
    match fault {
        Some(Fault::LoseReply) => Err(io::Error::other("lost")),
        Some(Fault::HangReply) => pending().await,
        Some(Fault::HangBody) => Ok(reply.map(|_| StreamBody::new(stream::pending()).boxed_unsync())),
        _ => Ok(reply),
    }
}

async fn forward(shared: &Arc<Shared>, request: Request<Bytes>) -> kube::Result<Reply> {
    let is_watch = request.uri().query().is_some_and(|query| query.contains("watch=true"));
    let (mut head, body) = shared.upstream.send(request.map(Into::into)).await?.into_parts();
    head.headers.remove(header::TRANSFER_ENCODING);
    let body = match is_watch {
        true => StreamBody::new(relay(shared, body).map(|events| Ok(Frame::data(events)))).boxed_unsync(),
        false => Full::new(body.collect_bytes().await?).boxed_unsync(),
    };
    Ok(Response::from_parts(head, body))
}

/// A watch's events, lagged and upset. Only whole lines pass, so that a 410 never lands inside an event.
fn relay(shared: &Arc<Shared>, mut body: kube::client::Body) -> impl Stream<Item = Bytes> + use<> {
    let (shared, mut upsets) = (shared.clone(), shared.upsets.subscribe());
    let (sender, receiver) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let send = |lines: Vec<u8>| drop(sender.send((Instant::now() + *shared.watch_lag.lock().unwrap(), lines)));
        let mut unsent = Vec::new();
        let upset = loop {
            tokio::select! {
                biased;
                upset = upsets.recv() => break upset,
                () = sender.closed() => return,
                frame = body.frame() => {
                    let Some(Ok(frame)) = frame else { return };
                    unsent.extend_from_slice(&frame.into_data().unwrap_or_default());
                    if let Some(end) = unsent.iter().rposition(|byte| *byte == b'\n') {
                        send(unsent.drain(..=end).collect());
                    }
                }
            }
        };
        drop((body, upsets));
        let status = json!({"status": "Failure", "reason": "Expired", "code": 410, "message": "too old"});
        match upset {
            Ok(Upset::Silence) => sender.closed().await,
            _ => send(format!("{}\n", json!({"type": "ERROR", "object": status})).into_bytes()),
        }
    });
    stream::unfold(receiver, async |mut receiver| {
        let (due, lines) = receiver.recv().await?;
        sleep_until(due).await;
        Some((lines.into(), receiver))
    })
}
