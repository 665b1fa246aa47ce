//! Every version of a namespace's Secrets, from a watch that no fault touches.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::runtime::{WatchStreamExt, watcher};
use serde_json::Value;
use tokio::task::AbortHandle;

use crate::{Api, Entries, items, runtime, wait_until};

/// One version of a consumer Secret or of a key ring.
#[derive(Clone, Debug, Default)]
pub struct Version {
    /// When the watch showed it, in Unix seconds.
    pub seen: f64,
    /// The API server's time of writing, in Unix seconds, which a slow test cannot skew.
    pub at: i64,
    /// Its resourceVersion, which orders all of these writes.
    pub order: u64,
    /// The kid that signs.
    pub signer: String,
    /// The kids that a Secret accepts, or all that a ring holds.
    pub kids: BTreeSet<String>,
    /// A Secret's `ttl`.
    pub ttl: f64,
    /// A Secret's `keywheel.dev/revision`.
    pub revision: u64,
    /// A Secret's `keywheel.dev/keys`.
    pub summary: String,
    /// A Secret's entries. A ring is left out, since a soak has too many to keep.
    pub entries: Entries,
}

impl Version {
    fn of(secret: &Secret) -> Self {
        let data = secret.data.iter().flatten();
        let mut entries: Entries =
            data.map(|(name, bytes)| (name.clone(), String::from_utf8_lossy(&bytes.0).into())).collect();
        let json = |text: Option<&String>| text.and_then(|text| text.parse::<Value>().ok()).unwrap_or_default();
        let note = |key: &str| secret.annotations().get(key).cloned().unwrap_or_default();
        let (jwks, ring) = (json(entries.get("jwks.json")), json(entries.remove("keyring.json").as_ref()));
        let writes = secret.managed_fields().iter().filter_map(|fields| fields.time.as_ref());
        let lists = [&jwks["keys"], &ring["retired"], &ring["expired"]].into_iter().flat_map(items);
        let keys = lists.chain([&ring["current"], &ring["next"]]);
        Self {
            seen: now(),
            at: writes.map(|time| time.0.as_second()).max().unwrap_or_default(),
            order: secret.resource_version().unwrap().parse().unwrap(),
            signer: entries.get("current.kid").cloned().unwrap_or_default(),
            kids: keys.filter_map(|key| Some(key["kid"].as_str()?.into())).collect(),
            ttl: json(entries.get("ttl")).as_f64().unwrap_or_default(),
            revision: note("keywheel.dev/revision").parse().unwrap_or_default(),
            summary: note("keywheel.dev/keys"),
            entries,
        }
    }
}

/// The time in Unix seconds.
pub fn now() -> f64 {
    jiff::Timestamp::now().as_duration().as_secs_f64()
}

pub struct Witness {
    api: Api,
    versions: Arc<Mutex<BTreeMap<String, Vec<Version>>>>,
    watching: AbortHandle,
}

impl Witness {
    /// It has listed the namespace when this returns, so it misses no later write.
    pub fn start(api: &Api) -> Self {
        let versions = Arc::new(Mutex::new(BTreeMap::<String, Vec<Version>>::new()));
        let secrets = kube::Api::<Secret>::default_namespaced(api.client());
        let (record, (listed, has_listed)) = (versions.clone(), std::sync::mpsc::channel());
        let watching = runtime().spawn(async move {
            let mut events = watcher(secrets, Default::default()).default_backoff().boxed();
            while let Some(event) = events.next().await {
                match event {
                    Ok(watcher::Event::Apply(secret) | watcher::Event::InitApply(secret)) => {
                        let version = Version::of(&secret);
                        record.lock().unwrap().entry(secret.name_any()).or_default().push(version);
                    }
                    Ok(watcher::Event::InitDone) => drop(listed.send(())),
                    _ => {}
                }
            }
        });
        wait_until("the first list of Secrets", || has_listed.try_recv().is_ok());
        Self { api: api.clone(), versions, watching: watching.abort_handle() }
    }

    /// Waits until it has seen every write so far.
    pub fn catch_up(&self) {
        for secret in self.api.list("Secret") {
            let [name, order] = ["name", "resourceVersion"].map(|field| secret["metadata"][field].as_str().unwrap());
            wait_until("the watch to catch up", || self.latest(name).order >= order.parse().unwrap());
        }
    }

    /// The versions of a Secret, oldest first.
    pub fn versions(&self, secret: &str) -> Vec<Version> {
        self.versions.lock().unwrap().get(secret).cloned().unwrap_or_default()
    }

    pub fn latest(&self, secret: &str) -> Version {
        self.versions.lock().unwrap().get(secret).and_then(|all| all.last().cloned()).unwrap_or_default()
    }

    /// The kids that have signed, in turn.
    pub fn signers(&self, secret: &str) -> Vec<String> {
        let all = self.versions.lock().unwrap();
        let mut signers: Vec<_> = all.get(secret).into_iter().flatten().map(|version| &version.signer).collect();
        signers.dedup();
        signers.into_iter().cloned().collect()
    }

    /// How many keys a policy's ring has ever held.
    pub fn keys_made(&self, policy: &str) -> usize {
        let rings = self.versions(&format!("{policy}-keyring"));
        rings.into_iter().flat_map(|ring| ring.kids).collect::<BTreeSet<_>>().len()
    }

    /// The ways in which a policy's Secret has been wrong, whatever its spec.
    pub fn flaws(&self, policy: &str, secret: &str) -> Vec<String> {
        let (versions, rings) = (self.versions(secret), self.versions(&format!("{policy}-keyring")));
        let (mut flaws, mut before) = (Vec::new(), &Version::default());
        for version in versions.iter().filter(|version| version.revision > 0) {
            let earlier = &rings[..rings.partition_point(|ring| ring.order < version.order)];
            let stored = |kid| earlier.iter().rev().any(|ring| ring.kids.contains(kid));
            let rules = [
                ("it does not accept its own signing key", version.kids.contains(&version.signer)),
                ("it moved backwards", version.revision >= before.revision),
                ("a key was published before it was stored", version.kids.difference(&before.kids).all(stored)),
            ];
            let broken = rules.into_iter().filter(|(_, holds)| !holds);
            flaws.extend(broken.map(|(rule, _)| format!("{policy}: {rule}: {before:?} became {version:?}")));
            before = version;
        }
        flaws
    }

    /// The kids that left a Secret and came back. Only raising retention may do that.
    pub fn returned(&self, secret: &str) -> BTreeSet<String> {
        let (mut gone, mut returned) = (BTreeSet::new(), BTreeSet::new());
        for pair in self.versions(secret).windows(2) {
            gone.extend(pair[0].kids.difference(&pair[1].kids).cloned());
            returned.extend(pair[1].kids.intersection(&gone).cloned());
        }
        returned
    }

    /// The first promise, for an app that reads `current.kid` and `jwks.json`.
    #[track_caller]
    pub fn assert_no_token_lost(&self, secret: &str, delay: i64, ttl: i64) {
        self.assert_safe(secret, delay, ttl, "current.kid", |version, kid| version.kids.contains(kid));
    }

    /// The first promise, for an app that reads `JWT_SECRET` and `JWT_SECRET_PREVIOUS`.
    #[track_caller]
    pub fn assert_two_key_app_lost_no_token(&self, secret: &str, delay: i64, ttl: i64) {
        let slots = ["JWT_SECRET", "JWT_SECRET_PREVIOUS"];
        let accepts = |version: &Version, key: &str| slots.iter().any(|slot| version.entries[*slot] == key);
        self.assert_safe(secret, delay, ttl, slots[0], accepts);
    }

    /// Pods sign with `entry`. They may use a version for `delay` after it is replaced, and tokens live for `ttl`.
    #[track_caller]
    fn assert_safe(&self, secret: &str, delay: i64, ttl: i64, entry: &str, accepts: impl Fn(&Version, &str) -> bool) {
        self.catch_up();
        let versions = self.versions(secret);
        let used_until = |index: usize| versions.get(index + 1).map_or(now() as i64, |next| next.at) + delay;
        assert!(versions.iter().any(|version| version.entries[entry] != versions[0].entries[entry]));
        for (s, signer) in versions.iter().enumerate() {
            for (v, verifier) in versions.iter().enumerate() {
                let meet = used_until(v) > signer.at && verifier.at < used_until(s) + ttl;
                assert!(
                    !meet || accepts(verifier, &signer.entries[entry]),
                    "version {v} refuses a live token from version {s}: {versions:#?}"
                );
            }
        }
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        self.watching.abort();
    }
}
