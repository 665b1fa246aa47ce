//! Every version of an object, from a watch.

use std::sync::{Arc, Mutex};

use futures::{AsyncBufReadExt, StreamExt};
use serde_json::Value;

use crate::{block_on, policy::decode, runtime, steps::*};

/// Every version of the objects of one kind from now on, so that a test sees states that polling would miss.
pub struct Versions(Arc<Mutex<Vec<Value>>>);

impl Versions {
    pub fn of(ns: &Api, kind: &str) -> Self {
        let request = http::Request::get(format!("{}?watch=true", ns.path(kind, ""))).body(Vec::new()).unwrap();
        let (client, versions) = (ns.client(), Arc::new(Mutex::new(Vec::new())));
        let (opened, is_open) = tokio::sync::oneshot::channel();
        let seen = versions.clone();
        runtime().spawn(async move {
            let mut lines = std::pin::pin!(client.request_stream(request).await.unwrap().lines());
            opened.send(()).unwrap();
            while let Some(Ok(line)) = lines.next().await {
                seen.lock().unwrap().push(parse(&line)["object"].take());
            }
        });
        block_on(is_open).unwrap();
        Self(versions)
    }

    pub fn all(&self) -> Vec<Value> {
        self.0.lock().unwrap().clone()
    }
}

#[derive(Clone, Debug)]
pub struct Version {
    /// The API server's time of writing, in Unix seconds, which a slow test cannot skew.
    pub at: i64,
    pub entries: Entries,
}

/// The versions of one Secret.
pub struct Timeline {
    api: Api,
    name: String,
    secrets: Versions,
}

impl Timeline {
    /// Starts recording. The Secret need not exist yet.
    pub fn of(api: &Api, name: &str) -> Self {
        Self { api: api.clone(), name: name.into(), secrets: Versions::of(api, "Secret") }
    }

    /// The versions so far, oldest first.
    pub fn versions(&self) -> Vec<Version> {
        let latest = self.api.version(&self.name);
        eventually("the watch to catch up", || {
            let mut secrets = self.secrets.all();
            secrets.retain(|secret| secret["metadata"]["name"] == self.name);
            let has_caught_up = secrets.iter().any(|secret| secret["metadata"]["resourceVersion"] == latest);
            has_caught_up.then(|| secrets.iter().map(version).collect())
        })
    }

    /// The first promise, for an app that reads `current.kid` and `jwks.json`.
    #[track_caller]
    pub fn assert_no_token_lost(&self, delay: i64, ttl: i64) {
        self.assert_safe(delay, ttl, "current.kid", |entries, kid| entries["jwks.json"].contains(kid));
    }

    /// The first promise, for an app that reads `JWT_SECRET` and `JWT_SECRET_PREVIOUS`.
    #[track_caller]
    pub fn assert_two_key_app_lost_no_token(&self, delay: i64, ttl: i64) {
        let slots = ["JWT_SECRET", "JWT_SECRET_PREVIOUS"];
        self.assert_safe(delay, ttl, slots[0], |entries, key| slots.iter().any(|slot| entries[*slot] == key));
    }

    /// Pods may use a version for `delay` after it is replaced, and what they sign lives for `ttl`.
    #[track_caller]
    fn assert_safe(&self, delay: i64, ttl: i64, signing_entry: &str, accepts: impl Fn(&Entries, &str) -> bool) {
        let versions = self.versions();
        let used_until = |index: usize| versions.get(index + 1).map_or(now(), |next| next.at) + delay;
        assert!(versions.iter().any(|it| it.entries[signing_entry] != versions[0].entries[signing_entry]));
        for (s, signer) in versions.iter().enumerate() {
            for (v, verifier) in versions.iter().enumerate() {
                let meet = used_until(v) > signer.at && verifier.at < used_until(s) + ttl;
                assert!(
                    !meet || accepts(&verifier.entries, &signer.entries[signing_entry]),
                    "version {v} refuses a live token from version {s}: {versions:#?}"
                );
            }
        }
    }
}

fn version(secret: &Value) -> Version {
    let writes = items(&secret["metadata"]["managedFields"]).iter().filter_map(|fields| fields.get("time"));
    Version { at: writes.map(seconds).max().unwrap(), entries: decode(secret) }
}
