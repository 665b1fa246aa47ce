//! A watch that keeps going whatever fails: a list and then its changes, with retries, and with errors that are safe to log.
//!
//! kube's watcher is not used, because it holds a whole page of a list in memory, however large its objects are.

use std::{io, pin::pin, time::Duration};

use futures::{AsyncBufReadExt, StreamExt};
use kube::{
    Client, Error, Resource,
    api::{ApiResource, DynamicObject, ListParams, WatchEvent, WatchParams},
    core::Request,
    runtime::watcher::Event,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use tokio::{sync::oneshot, time::timeout};

use super::{Backoff, MAX_PAUSE, list::read_page, root_cause};

const RETRY: Backoff = Backoff { first: Duration::from_millis(200), max: Duration::from_millis(3200) };
const PAGE: u32 = 200;
/// After this many failures in a row, the watch starts again with a list. The version that it was trying to resume from
/// may be one that the API server has lost, as after a restore of etcd.
const RELIST_AFTER: u32 = 4;

/// `T` is an object with only the fields that are needed. It must decode from anything that a tenant can store, or one
/// object stops the watch for all. `ObjectMeta` does not: its times can be set to a year that jiff refuses.
pub struct Watch<T> {
    pub client: Client,
    pub resource: ApiResource,
    /// Absent to watch every namespace.
    pub namespace: Option<String>,
    pub selector: Option<String>,
    /// How long one request lasts. One that has gone silent is given up five seconds later.
    pub seconds: u32,
    pub version_of: fn(&T) -> &str,
    /// Called each time that the watch fails.
    pub on_failure: Box<dyn Fn() + Send + Sync>,
}

/// The client's read timeout that goes with a watch of `seconds`. It is all that bounds a list.
pub fn read_timeout(seconds: u32) -> Duration {
    Duration::from_secs(u64::from(seconds) + 15)
}

impl<T: DeserializeOwned + Send + 'static> Watch<T> {
    /// Gives each event to `apply`. What it returns resolves after the first list.
    pub fn spawn(self, apply: impl FnMut(Event<T>) + Send + 'static) -> oneshot::Receiver<()> {
        let (listed, has_listed) = oneshot::channel();
        tokio::spawn(self.run(apply, Some(listed)));
        has_listed
    }

    async fn run(self, mut apply: impl FnMut(Event<T>), mut listed: Option<oneshot::Sender<()>>) {
        let (mut version, mut failures) = (None, 0u32);
        loop {
            let result = match &mut version {
                Some(version) => self.follow(version, &mut apply, &mut failures).await,
                None => {
                    apply(Event::Init);
                    self.list(None, |object| apply(Event::InitApply(object))).await.map(|reached| {
                        apply(Event::InitDone);
                        listed.take().map(|listed| listed.send(()));
                        (version, failures) = (Some(reached), 0);
                    })
                }
            };
            let Err(error) = result else { continue };
            let status = if let Error::Api(status) = &error { Some(status) } else { None };
            let code = status.map(|status| status.code);
            // An error that ends an open watch has no header, and asks for its pause in its details.
            let pause =
                status.and_then(|status| status.details.as_ref()).map_or(0, |details| details.retry_after_seconds);
            // An API server that is only busy is neither probed nor asked for a new list.
            let is_busy = code == Some(429);
            if let Some(cause) = cause(&error) {
                let (resource, namespace) = (&self.resource.plural, &self.namespace);
                tracing::warn!(resource, namespace, cause, "cannot watch; retrying");
                if !is_busy {
                    (self.on_failure)();
                }
            }
            tokio::time::sleep(Duration::from_secs(pause.into()).min(MAX_PAUSE) + RETRY.delay(failures)).await;
            failures = failures.saturating_add(1);
            if code == Some(410) || (failures % RELIST_AFTER == 0 && !is_busy) {
                version = None;
            }
        }
    }

    /// Gives each object that the watch covers to `each`, or only the one that is `named`. Returns the list's version.
    pub async fn list(&self, named: Option<&str>, mut each: impl FnMut(T)) -> Result<String, Error> {
        let mut query = ListParams { label_selector: self.selector.clone(), ..Default::default() }.limit(PAGE);
        query.field_selector = named.map(|name| format!("metadata.name={name}"));
        loop {
            let body = self.client.request_stream(self.requests().list(&query).map_err(Error::BuildRequest)?).await?;
            let end = read_page(body, &mut each).await.map_err(Error::ReadEvents)?;
            query.continue_token = end.next_page();
            if query.continue_token.is_none() {
                return versioned(&end.resource_version);
            }
        }
    }

    /// Applies the changes after `version`, and moves that on, until one request ends or goes silent.
    async fn follow(
        &self,
        version: &mut String,
        mut apply: impl FnMut(Event<T>),
        failures: &mut u32,
    ) -> Result<(), Error> {
        let query = WatchParams { label_selector: self.selector.clone(), ..Default::default() }.timeout(self.seconds);
        let request = self.requests().watch(&query, version).map_err(Error::BuildRequest)?;
        let silence = Duration::from_secs(u64::from(self.seconds) + 5);
        let Ok(body) = timeout(silence, self.client.request_stream(request)).await else { return Ok(()) };
        let mut lines = pin!(body?.lines());
        while let Ok(Some(line)) = timeout(silence, lines.next()).await {
            // A reply that is cut short has only ended early.
            let event = match line.map(|line| parse_event::<T>(&line)) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                Ok(Err(error)) if error.is_eof() => continue,
                event => event.map_err(Error::ReadEvents)?.map_err(Error::SerdeError)?,
            };
            match event {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                    (*version, *failures) = (versioned((self.version_of)(&object))?, 0);
                    apply(Event::Apply(object));
                }
                WatchEvent::Deleted(object) => {
                    *version = versioned((self.version_of)(&object))?;
                    apply(Event::Delete(object));
                }
                WatchEvent::Bookmark(bookmark) => *version = versioned(&bookmark.metadata.resource_version)?,
                WatchEvent::Error(status) => return Err(Error::Api(status.boxed())),
            }
        }
        Ok(())
    }

    fn requests(&self) -> Request {
        Request::new(DynamicObject::url_path(&self.resource, self.namespace.as_deref()))
    }
}

/// Behind a proxy that sorts the fields, an event's object comes before its type. kube's own reader then has to buffer the
/// object, and cannot give any part of it as raw JSON, which is how a policy keeps its spec.
fn parse_event<T: DeserializeOwned>(line: &str) -> serde_json::Result<WatchEvent<T>> {
    #[derive(Deserialize, Serialize)]
    struct TypeFirst {
        r#type: String,
        object: Box<RawValue>,
    }
    serde_json::from_str(line).or_else(|_| {
        let reordered = serde_json::to_string(&serde_json::from_str::<TypeFirst>(line)?)?;
        serde_json::from_str(&reordered)
    })
}

/// A watch from no version would start from now, and miss what came before.
fn versioned(version: &str) -> Result<String, Error> {
    if version.is_empty() { Err(Error::ReadEvents(io::ErrorKind::InvalidData.into())) } else { Ok(version.into()) }
}

/// What to log of an error, unless it is routine. It never quotes a reply, which may hold whatever a Secret does.
pub fn cause(error: &Error) -> Option<String> {
    let unusable = || Some("the reply could not be used".into());
    let code = match error {
        Error::Api(status) => status.code,
        Error::ReadEvents(error) if error.kind() == io::ErrorKind::InvalidData => return unusable(),
        Error::Service(_) | Error::HyperError(_) | Error::ReadEvents(_) => {
            return Some(format!("the API server did not answer ({})", root_cause(error)));
        }
        Error::Auth(_) => return Some("the credentials could not be loaded".into()),
        _ => return unusable(),
    };
    Some(match code {
        410 => return None,
        400 => "the API server refused the request; check --selector and --watch-namespace".into(),
        401 => "the API server refused the credentials".into(),
        403 => "forbidden; grant this account list and watch there, or pass --watch-namespace".into(),
        404 => "the CRD is not installed; install the chart, or run `keywheel crd | kubectl apply -f -`".into(),
        code => format!("the API server answered {code}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_events_object_keeps_its_text_whether_it_comes_before_or_after_the_type() {
        let object = r#"{"b": 1, "a": [] }"#;
        for fields in
            [format!(r#""type": "ADDED", "object": {object}"#), format!(r#""object": {object}, "type": "ADDED""#)]
        {
            let event = parse_event::<Box<RawValue>>(&format!("{{{fields}}}"));
            assert!(matches!(event, Ok(WatchEvent::Added(found)) if found.get() == object), "{fields}");
        }
    }
}
