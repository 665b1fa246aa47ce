//! The three requests that a replica makes of its owner's API server, all about one Secret.
//!
//! kube's watcher is not used, since it takes a reply of any size. No redirect is followed, and no error quotes a reply.

use std::time::Duration;

use http::{Method, Request, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Limited};
use keywheel_api::{
    names::{self, annotation},
    reason::clip,
    validate::is_object_name,
};
use keywheel_engine::{
    Credentials,
    resource::{Id, Object},
};
use keywheel_plumbing::{Config, MAX_PAUSE, Throttle, root_cause};
use kube::client::Body;
use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;

use super::ApiServerAddress;

const DEADLINE: Duration = Duration::from_secs(10);
/// A Secret has at most 1 MiB of data, which is in base64 here, and some metadata.
const MAX_OBJECT_BYTES: usize = 2 * 1024 * 1024;
const TOO_LARGE: &str = "sent something that is not a Secret, or is larger than any; check the entry server";

pub struct OwnerClient {
    kube: kube::Client,
    placeholder: Id,
}

#[derive(Deserialize)]
struct WatchEvent {
    #[serde(rename = "type")]
    kind: String,
    object: serde_json::Value,
}

/// Each error is the rest of a sentence about the server.
impl OwnerClient {
    pub async fn new(server: &ApiServerAddress, credentials: &Credentials) -> Result<Self, String> {
        let Credentials { placeholder, authorities, token, .. } = credentials;
        if !is_object_name(placeholder.namespace()) || !is_object_name(placeholder.name()) {
            return Err("cannot be asked for that name; correct spec.replicaOf".into());
        }
        let config = Config::direct(&server.0, authorities.as_bytes(), &String::from_utf8_lossy(token.expose())).await;
        let config = config.map_err(|error| format!("cannot be used with these credentials: {error:#}"))?;
        let kube = Throttle::logged(config.service()).client(MAX_PAUSE);
        Ok(Self { kube, placeholder: placeholder.clone() })
    }

    pub async fn get(&self) -> Result<Option<Object>, String> {
        let Some(body) = self.send(Method::GET, &format!("/{}", self.placeholder.name()), Vec::new()).await? else {
            return Ok(None);
        };
        let read = timeout(DEADLINE, Limited::new(body, MAX_OBJECT_BYTES).collect()).await.map_err(|_| silent())?;
        serde_json::from_slice(&read.map_err(|_| TOO_LARGE)?.to_bytes()).map(Some).map_err(|_| TOO_LARGE.into())
    }

    /// Gives the placeholder to `apply`, and again after each change, for about this many `seconds`.
    pub async fn watch(&self, seconds: u32, mut apply: impl FnMut(Option<Object>)) -> Result<(), String> {
        let name = self.placeholder.name();
        let query = format!("?watch=true&fieldSelector=metadata.name%3D{name}&timeoutSeconds={seconds}");
        let mut body = self.send(Method::GET, &query, Vec::new()).await?.ok_or(TOO_LARGE)?;
        let read = async {
            let mut line = zeroize::Zeroizing::new(Vec::new());
            while let Some(frame) = body.frame().await {
                let bytes = frame.map_err(|error| unreachable(&error))?.into_data().unwrap_or_default();
                for part in bytes.split_inclusive(|byte| *byte == b'\n') {
                    line.extend_from_slice(part);
                    if line.len() > MAX_OBJECT_BYTES {
                        return Err(TOO_LARGE.into());
                    }
                    if part.ends_with(b"\n") {
                        let event: WatchEvent = serde_json::from_slice(&line).map_err(|_| TOO_LARGE)?;
                        match event.kind.as_str() {
                            "ADDED" | "MODIFIED" => {
                                apply(Some(Object::deserialize(event.object).map_err(|_| TOO_LARGE)?))
                            }
                            "DELETED" => apply(None),
                            _ => return Ok(()),
                        }
                        line.clear();
                    }
                }
            }
            Ok(())
        };
        timeout(Duration::from_secs(u64::from(seconds) + 5), read).await.map_err(|_| silent())?
    }

    pub async fn acknowledge(&self, text: &str) -> Result<(), String> {
        let patch = json!({"metadata": {"annotations": {annotation::ACKNOWLEDGED: text}}}).to_string();
        let path = format!("/{}?fieldManager={}", self.placeholder.name(), names::REPLICA);
        if let Some(body) = self.send(Method::PATCH, &path, patch.into()).await? {
            // The reply is read only so that the connection can be used again.
            let _ = timeout(DEADLINE, Limited::new(body, MAX_OBJECT_BYTES).collect()).await;
        }
        Ok(())
    }

    /// `rest` follows the path of the namespace's Secrets. The body is absent if there is no such object.
    async fn send(&self, method: Method, rest: &str, body: Vec<u8>) -> Result<Option<Body>, String> {
        let uri = format!("/api/v1/namespaces/{}/secrets{rest}", self.placeholder.namespace());
        let request = Request::builder().method(method).uri(uri).header(CONTENT_TYPE, "application/merge-patch+json");
        let request = request.body(body.into()).map_err(|error| error.to_string())?;
        let reply = timeout(DEADLINE, self.kube.send(request)).await.map_err(|_| silent())?;
        let reply = reply.map_err(|error| unreachable(&error))?;
        Err(match reply.status().as_u16() {
            200..300 => return Ok(Some(reply.into_body())),
            404 => return Ok(None),
            300..=399 => {
                "redirects, which is not followed; put the API server's own address in the entry server".into()
            }
            401 => "refuses the token, which may have expired; put a new one in the entry token".into(),
            403 => format!("forbids it; give the token's account get, list, watch and patch on {}", self.placeholder),
            status => format!("answers with the status {status}; see that it is healthy"),
        })
    }
}

fn silent() -> String {
    "does not answer; check the network between the clusters".into()
}

fn unreachable(error: &(dyn std::error::Error + 'static)) -> String {
    let cause = root_cause(error);
    // What follows is advice about a kubeconfig.
    let cause = clip(cause.split(';').next().unwrap_or_default(), 200);
    match cause.contains("certificate") {
        true => format!("is not trusted ({cause}); put the authority that signed its certificate in the entry ca.crt"),
        false => "cannot be reached; check the entry server, and the network between the clusters".into(),
    }
}
