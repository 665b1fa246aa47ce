//! How long ago the API server last took up each of the watches. They are opened anew twice a minute, so this tells a
//! `serve` that is cut off from one in a quiet cluster, whatever the cause is.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use http::Request;
use kube::{Client, client::Body};

pub struct LastContact {
    started: Instant,
    /// When a watch of each collection last began.
    opened: Mutex<HashMap<String, Instant>>,
}

impl LastContact {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { started: Instant::now(), opened: Mutex::default() })
    }

    /// A client like `client`, whose watches are recorded here.
    pub fn observe(self: &Arc<Self>, client: Client) -> Client {
        let contact = self.clone();
        let send = move |request: Request<Body>| {
            let (contact, client, uri) = (contact.clone(), client.clone(), request.uri().clone());
            async move {
                let reply = client.send(request).await?;
                let is_watch = uri.query().is_some_and(|query| query.split('&').any(|part| part == "watch=true"));
                if is_watch && reply.status().is_success() {
                    let mut opened = contact.opened.lock().unwrap_or_else(PoisonError::into_inner);
                    opened.insert(uri.path().into(), Instant::now());
                }
                Ok::<_, kube::Error>(reply)
            }
        };
        Client::new(tower::service_fn(send), "")
    }

    /// The age of the oldest watch. Until every watch `has_listed`, it is the age of the process.
    pub fn silence(&self, has_listed: bool) -> Duration {
        let opened = self.opened.lock().unwrap_or_else(PoisonError::into_inner);
        let oldest = if has_listed { opened.values().min() } else { None };
        oldest.unwrap_or(&self.started).elapsed()
    }
}
