//! Makes a client honour 429 and `Retry-After`, and notes what else the replies tell of the API server.
//!
//! A request that gets a 429 has had no effect, so it is sent again, even if it is a write. `Retry-After` also holds back the
//! other requests for the same kind of object in the same namespace. It holds back no more than that, so that a limit on
//! Events or on one tenant delays neither the Lease nor another tenant's revocation.
//!
//! kube's `RetryPolicy` is not used. It knows only the request in hand, and it repeats a write after a 503 or a 504, which
//! may have landed.

use std::{collections::HashMap, sync::Arc, time::Duration};

use http::{HeaderMap, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use kube::{Client, client::Body};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::{BoxError, ServiceExt};
use tower_http::timeout::TimeoutBody;

use super::{Backoff, Service, Shared};

const MAX_ATTEMPTS: u32 = 10;
/// The least wait between attempts, which is all the wait there is if the reply has no `Retry-After`.
const RETRY: Backoff = Backoff { first: Duration::from_millis(200), max: Duration::from_secs(2) };
/// A longer `Retry-After` is cut to this, so that one wrong header cannot hold back revocations for hours.
pub const MAX_PAUSE: Duration = Duration::from_secs(60);
const MAX_JITTER: Duration = Duration::from_millis(500);
/// kube opens a watch again as soon as it ends. This keeps that slow if a proxy ends each one at once.
const BETWEEN_WATCHES: Duration = Duration::from_millis(250);

/// The API server's reply, or the refusal that is given in its place during a pause.
type Reply = Response<Either<Incoming, Full<Bytes>>>;

pub struct Throttle {
    service: Service,
    pauses: Shared<HashMap<String, Pause>>,
    /// Called each time that the API server asks for a pause.
    announce: fn(Duration),
    /// The `Date` of the last reply, and when that reply came.
    clock: Shared<Option<(Timestamp, Instant)>>,
    /// When a watch of each collection last began.
    watches: Shared<HashMap<String, Instant>>,
}

#[derive(Clone, Copy)]
struct Pause {
    until: Instant,
    /// The status of the reply that asked for it.
    status: StatusCode,
}

impl Throttle {
    pub fn new(service: Service, announce: fn(Duration)) -> Arc<Self> {
        let (pauses, clock, watches) = Default::default();
        Arc::new(Self { service, pauses, announce, clock, watches })
    }

    /// One that announces its pauses in the log.
    pub fn logged(service: Service) -> Arc<Self> {
        Self::new(service, |pause| {
            tracing::warn!(seconds = pause.as_secs(), "the API server is busy, and asks for a pause");
        })
    }

    /// A client of kube's whose requests honour the pauses. It has no default namespace.
    pub fn client(self: &Arc<Self>, max_wait: Duration) -> Client {
        self.client_with_timeout(max_wait, Duration::MAX)
    }

    /// Like [`Self::client`], but a request fails once the API server has been silent for `timeout`.
    pub fn client_with_timeout(self: &Arc<Self>, max_wait: Duration, timeout: Duration) -> Client {
        let throttle = self.clone();
        let send = move |request: Request<Body>| {
            let (throttle, (head, body)) = (throttle.clone(), request.into_parts());
            async move {
                let sent = throttle.send(Request::from_parts(head, body.collect_bytes().await?), max_wait);
                let reply = tokio::time::timeout(timeout.saturating_add(max_wait), sent).await??;
                Ok::<_, BoxError>(reply.map(|body| TimeoutBody::new(timeout, body)))
            }
        };
        Client::new(tower::service_fn(send), "")
    }

    /// When the latest pause ends, or ended.
    pub fn last_pause_end(&self) -> Option<Instant> {
        self.pauses.lock().values().map(|pause| pause.until).max()
    }

    /// The time on the API server's clock, once it has replied. A `Date` is rounded down, so this is never ahead of it.
    pub fn server_now(&self) -> Option<Timestamp> {
        let (date, received) = (*self.clock.lock())?;
        date.checked_add(received.elapsed()).ok()
    }

    /// When the watch that has gone longest without being opened again was opened.
    pub fn oldest_watch(&self) -> Option<Instant> {
        self.watches.lock().values().copied().min()
    }

    /// A request that would have to wait for more than `max_wait` in all gets the refusal instead, without reaching the
    /// API server.
    async fn send(&self, request: Request<Bytes>, max_wait: Duration) -> Result<Reply, BoxError> {
        let (head, body) = request.into_parts();
        let give_up = Instant::now() + max_wait;
        let mut failures = 0;
        loop {
            if let Some(Pause { until, status }) = self.pause_for(&head.uri) {
                let left = until.saturating_duration_since(Instant::now());
                if until > give_up {
                    return Ok(refusal(status, left));
                }
                sleep(left + (left / 4).min(MAX_JITTER).mul_f64(rand::random())).await;
                // Another request may have been told to wait meanwhile.
                continue;
            }
            let request = Request::from_parts(head.clone(), body.clone().into());
            let response = self.service.clone().oneshot(request).await?.map(Either::Left);
            if let Some(date) = response.headers().get(header::DATE).and_then(|date| parse_date(date.to_str().ok()?)) {
                *self.clock.lock() = Some((date, Instant::now()));
            }
            let status = response.status();
            let is_throttled = status == StatusCode::TOO_MANY_REQUESTS;
            let asked = retry_after(response.headers()).filter(|_| is_throttled || status.is_server_error());
            if let Some(pause) = asked {
                (self.announce)(pause);
                self.start_pause(&head.uri, status, pause);
            } else if status.is_success() && is_watch(&head.uri) {
                self.watches.lock().insert(head.uri.path().into(), Instant::now());
                self.start_pause(&head.uri, StatusCode::TOO_MANY_REQUESTS, BETWEEN_WATCHES);
            }
            if !is_throttled && (asked.is_none() || head.method != Method::GET) {
                return Ok(response);
            }
            let delay = RETRY.delay(failures);
            failures += 1;
            if failures == MAX_ATTEMPTS || Instant::now() + delay.max(asked.unwrap_or_default()) > give_up {
                return Ok(response);
            }
            drop(response);
            sleep(delay).await;
        }
    }

    fn pause_for(&self, uri: &Uri) -> Option<Pause> {
        self.pauses.lock().get(&lane(uri)).copied().filter(|pause| pause.until > Instant::now())
    }

    fn start_pause(&self, uri: &Uri, status: StatusCode, length: Duration) {
        let (mut pauses, lane, now) = (self.pauses.lock(), lane(uri), Instant::now());
        pauses.retain(|_, pause| pause.until > now);
        let until = pauses.get(&lane).map_or(now, |pause| pause.until).max(now + length);
        pauses.insert(lane, Pause { until, status });
    }
}

fn is_watch(uri: &Uri) -> bool {
    uri.query().is_some_and(|query| query.split('&').any(|part| part == "watch=true"))
}

/// Names the requests that pause together: those for one collection. Each watch is apart from the rest, because the API
/// server refuses watches while it fills its own cache, and serves single objects meanwhile.
fn lane(uri: &Uri) -> String {
    let path = uri.path();
    if is_watch(uri) {
        let selector = uri.query().and_then(|query| query.split('&').find(|part| part.starts_with("labelSelector=")));
        return format!("{path}?{}", selector.unwrap_or_default());
    }
    let Some((api, rest)) = path.split_once("/namespaces/") else { return path.into() };
    rest.split('/').take(2).fold(api.into(), |lane: String, part| lane + "/" + part)
}

/// The header is a number of seconds, or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || Timestamp::now().duration_until(parse_date(text)?).try_into().ok();
    Some(text.parse().ok().map(Duration::from_secs).or_else(until_date)?.min(MAX_PAUSE))
}

fn parse_date(text: &str) -> Option<Timestamp> {
    DateTimeParser::new().parse_timestamp(text).ok()
}

/// The reply that the API server would give during a pause.
fn refusal(status: StatusCode, left: Duration) -> Reply {
    let body = json!({
        "status": "Failure", "code": status.as_u16(), "message": "the API server has asked for a pause",
        "details": {"retryAfterSeconds": left.as_secs() + 1},
    });
    let mut response = Response::new(Either::Right(body.to_string().into()));
    *response.status_mut() = status;
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_has_a_limit() {
        let parse = |text: &str| retry_after(&HeaderMap::from_iter([(header::RETRY_AFTER, text.parse().unwrap())]));
        assert_eq!(parse("2"), Some(Duration::from_secs(2)));
        assert_eq!([parse("86400"), parse("Fri, 01 Jan 2100 00:00:00 GMT")], [Some(MAX_PAUSE); 2]);
        assert_eq!([parse("-1"), parse("soon"), parse("Sat, 01 Jan 2000 00:00:00 GMT")], [None; 3]);
    }

    #[test]
    fn a_pause_covers_one_collection_and_no_watch() {
        let of = |uri: &str| lane(&uri.parse().unwrap());
        let secret = of("/api/v1/namespaces/a/secrets/auth");
        assert_eq!(secret, of("/api/v1/namespaces/a/secrets?fieldManager=keywheel"));
        for other in ["a/configmaps/auth", "b/secrets/auth", "a/secrets?watch=true"] {
            assert_ne!(secret, of(&format!("/api/v1/namespaces/{other}")));
        }
    }
}
