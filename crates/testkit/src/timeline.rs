//! Every version of a Secret, with the API server's time of writing, so that a slow test cannot skew it.

use std::sync::{Arc, Mutex};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ListParams, WatchEvent, WatchParams};

use crate::{block_on, runtime, steps::*};

#[derive(Clone, Debug)]
pub struct Version {
    /// In Unix seconds.
    pub at: i64,
    pub entries: Entries,
    resource_version: String,
}

pub struct Timeline {
    api: Api,
    name: String,
    versions: Arc<Mutex<Vec<Version>>>,
}

impl Timeline {
    /// Starts recording. The Secret need not exist yet.
    pub fn of(api: &Api, name: &str) -> Self {
        let secrets = kube::Api::<Secret>::namespaced(api.client(), api.name());
        let named = format!("metadata.name={name}");
        let list = block_on(secrets.list(&ListParams::default().fields(&named))).unwrap();
        let versions = Arc::new(Mutex::new(list.items.iter().map(version).collect::<Vec<_>>()));
        let (record, since) = (versions.clone(), list.metadata.resource_version.unwrap());
        runtime().spawn(async move {
            let mut events = secrets.watch(&WatchParams::default().fields(&named), &since).await.unwrap().boxed();
            while let Some(Ok(event)) = events.next().await {
                if let WatchEvent::Added(secret) | WatchEvent::Modified(secret) = event {
                    record.lock().unwrap().push(version(&secret));
                }
            }
        });
        Self { api: api.clone(), name: name.into(), versions }
    }

    /// The versions so far, oldest first.
    pub fn versions(&self) -> Vec<Version> {
        let latest = self.api.version(&self.name);
        eventually("the watch to catch up", || {
            let versions = self.versions.lock().unwrap().clone();
            versions.iter().any(|version| latest == version.resource_version).then_some(versions)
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

fn version(secret: &Secret) -> Version {
    let writes = secret.metadata.managed_fields.iter().flatten().filter_map(|fields| fields.time.as_ref());
    let entries = secret.data.iter().flatten();
    Version {
        at: writes.map(|time| time.0.as_second()).max().unwrap(),
        entries: entries.map(|(name, bytes)| (name.clone(), String::from_utf8_lossy(&bytes.0).into())).collect(),
        resource_version: secret.metadata.resource_version.clone().unwrap(),
    }
}
