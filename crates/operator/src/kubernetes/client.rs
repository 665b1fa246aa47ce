//! Requests to the API server, each with a deadline, and errors that are safe to show.
//!
//! kube builds and sends the requests. Its `Api<K>` is not used, because that needs types with a full `ObjectMeta`, and those in
//! [`keywheel_engine::resource`] have less for good reasons.

use std::{io, pin::pin, sync::Arc, time::Duration};

use futures::{AsyncBufRead, AsyncReadExt};
use keywheel_api::{names, reason::clip};
use keywheel_engine::{
    RequestError,
    resource::{Id, Kind, Object},
};
use keywheel_plumbing::{
    Service, Throttle,
    list::{PageEnd, from_json, read_page},
    root_cause,
};
use keywheel_ring::UnixTime;
use kube::{
    api::{GetParams, ListParams, Patch, PatchParams, PostParams},
    core::{Request, request::Error as BuildError},
};
use serde::{
    Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::{Value, json};

use super::outages::Outages;

const DEADLINE: Duration = Duration::from_secs(10);
/// How much of that a request may spend waiting because the API server is busy. The queue's back-off covers longer pauses.
const MAX_WAIT: Duration = Duration::from_secs(5);
const PROBE_DEADLINE: Duration = Duration::from_secs(5);

type BuiltRequest = Result<http::Request<Vec<u8>>, BuildError>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot {verb} {subject}: {cause}")]
pub struct ApiError {
    verb: &'static str,
    subject: String,
    cause: String,
    code: Option<u16>,
}

impl ApiError {
    pub fn is_forbidden(&self) -> bool {
        self.code == Some(403)
    }

    /// Whether the API server has no time for the request now.
    pub fn is_busy(&self) -> bool {
        matches!(self.code, Some(429 | 503))
    }

    /// Whether the object was not as it had been read, so reading it again is all that is needed.
    pub fn is_conflict(&self) -> bool {
        self.code == Some(409) || (self.code == Some(404) && matches!(self.verb, "update" | "patch"))
    }
}

impl From<ApiError> for RequestError {
    fn from(error: ApiError) -> Self {
        match error.code {
            _ if error.is_conflict() => Self::Conflict,
            Some(400 | 403 | 422) => Self::Refused(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

/// Why a request failed, in words that cannot hold what was sent or received.
///
/// Admission webhooks and parsers may quote a Secret's entries. So for Secrets, only the API server's own messages
/// about rights, quotas, sizes and immutability are passed on.
fn cause(kind: Kind, error: &kube::Error) -> String {
    const HARMLESS: [&str; 6] = [
        " cannot ",
        "exceeded quota",
        "status unknown for quota",
        "being terminated",
        "is immutable when",
        ": Too long",
    ];
    match error {
        kube::Error::Api(status) => {
            let message = &status.message;
            let by_admission = message.contains("webhook") || message.contains("AdmissionPolicy");
            let own = status.reason == "Forbidden" || status.reason == "Invalid";
            if kind != Kind::Secret || (own && !by_admission && HARMLESS.iter().any(|words| message.contains(words))) {
                return clip(message, 400);
            }
            let text =
                http::StatusCode::from_u16(status.code).map_or_else(|_| "an error".into(), |code| code.to_string());
            let who = if by_admission { "an admission check" } else { "the API server" };
            format!("{who} answered {text}")
        }
        kube::Error::BuildRequest(_) => "its name or its contents are not valid".into(),
        kube::Error::Auth(_) => "the credentials could not be loaded".into(),
        kube::Error::ReadEvents(error) if error.kind() == io::ErrorKind::InvalidData => {
            "the reply could not be parsed".into()
        }
        error => format!("the API server did not answer ({})", clip(&root_cause(error), 200)),
    }
}

#[derive(Clone)]
pub struct Client {
    throttle: Arc<Throttle>,
    api: kube::Client,
    pub outages: Arc<Outages>,
}

impl Client {
    pub fn new(service: Service) -> Self {
        let throttle = Throttle::logged(service);
        Self { api: throttle.client(MAX_WAIT), throttle, outages: Arc::default() }
    }

    /// The time on the API server's clock, once it has replied.
    pub fn server_now(&self) -> Option<UnixTime> {
        self.throttle.server_now().map(Into::into)
    }

    /// A client whose requests fail at once when the API server is busy.
    pub fn without_waiting(&self) -> Self {
        Self { api: self.throttle.client(Duration::ZERO), ..self.clone() }
    }

    /// Whether the API server answers at all. A refusal is an answer too.
    pub async fn is_reachable(&self) -> bool {
        match tokio::time::timeout(PROBE_DEADLINE, self.throttle.client(Duration::ZERO).apiserver_version()).await {
            Ok(Err(kube::Error::Api(status))) => status.code < 500,
            answer => matches!(answer, Ok(Ok(_))),
        }
    }

    /// A client of kube's that shares this one's connections, for watches.
    pub fn kube(&self, read_timeout: Duration) -> kube::Client {
        self.throttle.client_with_timeout(MAX_WAIT, read_timeout)
    }

    /// The object as it is now. Only the API server's own "not found" gives `None`.
    pub async fn get<T: DeserializeOwned>(&self, id: &Id) -> Result<Option<T>, ApiError> {
        match self.send("read", id, collection(id).get(id.name(), &GetParams::default())).await {
            Err(error) if error.code == Some(404) => Ok(None),
            Err(error) if error.code == Some(429) => Err(error),
            result => result.map(Some).inspect_err(|_| self.outages.report_failure()),
        }
    }

    pub async fn namespace_uid(&self, name: &str) -> Result<String, ApiError> {
        let request = Request::new("/api/v1/namespaces").get(name, &GetParams::default());
        let namespace: Object = self.send("read", &Id::new(Kind::Namespace, "", name), request).await?;
        Ok(namespace.metadata.uid)
    }

    /// Gives `each` the items of one page of objects of the kind and namespace of `like`, as they arrive.
    pub async fn list<T: DeserializeOwned>(
        &self,
        like: &Id,
        query: &ListParams,
        each: impl FnMut(T),
    ) -> Result<PageEnd, ApiError> {
        let page = async {
            let body = self.open(collection(like).list(query)).await?;
            read_page(body, each).await.map_err(kube::Error::ReadEvents)
        };
        self.in_time("list", like, page).await
    }

    pub async fn create<T: DeserializeOwned>(&self, id: &Id, object: &impl Serialize) -> Result<T, ApiError> {
        self.send("create", id, collection(id).create(&post_params(), to_json(object))).await
    }

    /// Like [`Self::create`], for a caller that has no use for the reply.
    pub async fn post(&self, id: &Id, object: &impl Serialize) -> Result<(), ApiError> {
        self.create::<IgnoredAny>(id, object).await.map(drop)
    }

    /// `object` carries the resourceVersion that it was read at, which makes the write conditional.
    pub async fn update<T: DeserializeOwned>(&self, id: &Id, object: &impl Serialize) -> Result<T, ApiError> {
        self.send("update", id, collection(id).replace(id.name(), &post_params(), to_json(object))).await
    }

    pub async fn merge<T: DeserializeOwned>(&self, id: &Id, patch: &Value) -> Result<T, ApiError> {
        self.send("patch", id, collection(id).patch(id.name(), &patch_params(), &Patch::Merge(patch))).await
    }

    /// Sets each field, which a JSON pointer names, to its value.
    pub async fn patch_status<T: DeserializeOwned>(&self, id: &Id, fields: Vec<(&str, Value)>) -> Result<T, ApiError> {
        let operations = fields.into_iter().map(|(path, value)| json!({"op": "add", "path": path, "value": value}));
        let patch = Patch::<()>::Json(serde_json::from_value(operations.collect()).expect("the paths are pointers"));
        self.send("patch", id, collection(id).patch_subresource("status", id.name(), &patch_params(), &patch)).await
    }

    /// The reply is read as bytes, because kube's own decoding logs the whole of one that it cannot parse.
    async fn send<T: DeserializeOwned>(
        &self,
        verb: &'static str,
        id: &Id,
        request: BuiltRequest,
    ) -> Result<T, ApiError> {
        let reply = async {
            let mut bytes = Vec::new();
            pin!(self.open(request).await?).read_to_end(&mut bytes).await.map_err(kube::Error::ReadEvents)?;
            from_json(&bytes).ok_or_else(|| kube::Error::ReadEvents(io::ErrorKind::InvalidData.into()))
        };
        self.in_time(verb, id, reply).await
    }

    /// Runs a request, from its start to the end of its reply.
    async fn in_time<T>(
        &self,
        verb: &'static str,
        id: &Id,
        request: impl Future<Output = kube::Result<T>>,
    ) -> Result<T, ApiError> {
        let failed = |cause: String, code| ApiError { verb, subject: id.to_string(), cause, code };
        match tokio::time::timeout(DEADLINE, request).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) => {
                // A 404 from a proxy or a load balancer says nothing about the object.
                let code = match &error {
                    // But a cluster that has no CRD for Rollouts answers in just that way.
                    kube::Error::Api(status) if id.kind == Kind::Rollout => Some(status.code),
                    kube::Error::Api(status) if status.code != 404 || status.reason == "NotFound" => Some(status.code),
                    _ => None,
                };
                Err(failed(cause(id.kind, &error), code))
            }
            Err(_) => Err(failed(format!("the API server did not answer within {}s", DEADLINE.as_secs()), None)),
        }
    }

    async fn open(&self, request: BuiltRequest) -> kube::Result<impl AsyncBufRead> {
        self.api.request_stream(request.map_err(kube::Error::BuildRequest)?).await
    }
}

fn collection(id: &Id) -> Request {
    Request::new(id.kind.collection_path(id.namespace()))
}

pub(super) fn to_json(object: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(object).expect("an object has only strings for map keys")
}

fn post_params() -> PostParams {
    PostParams { field_manager: Some(names::OPERATOR.into()), ..Default::default() }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(names::OPERATOR.into()), ..Default::default() }
}
