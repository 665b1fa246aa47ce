//! The kubelet's part: it starts a namespace's pods, reports their containers, and remembers what each has read.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::steps::*;

/// A pod with this annotation is never started, as if its image could not be pulled.
pub const UNSTARTABLE: &str = "example.com/unstartable";
pub const RELOADS: &str = "keywheel.dev/reloads";

pub struct Kubelet {
    api: Api,
    /// The pods that run, by name.
    pods: BTreeMap<String, Running>,
    /// While this is set, pods start but the API server is not told.
    pub is_silent: bool,
}

struct Running {
    uid: Value,
    /// What its containers read when they started.
    read_once: Entries,
    /// What its mounted directories hold now.
    mounted: Entries,
    unreported_status: Option<Value>,
}

impl Kubelet {
    pub fn new(api: &Api) -> Self {
        Self { api: api.clone(), pods: BTreeMap::new(), is_silent: false }
    }

    /// Each running pod's name, and the entries that it has.
    pub fn pods(&self) -> BTreeMap<String, Entries> {
        let entries = |pod: &Running| pod.mounted.clone().into_iter().chain(pod.read_once.clone()).collect();
        self.pods.iter().map(|(name, pod)| (name.clone(), entries(pod))).collect()
    }

    /// Starts new pods, updates the volumes of the others, and forgets those that have finished or are gone.
    pub fn sync(&mut self) {
        let mut listed = self.api.list("Pod");
        listed.retain(|pod| pod["status"]["phase"] != "Succeeded" && pod["status"]["phase"] != "Failed");
        self.pods.retain(|_, running| listed.iter().any(|pod| pod["metadata"]["uid"] == running.uid));
        // The kubelet neither starts a terminating pod nor updates its volumes.
        listed.retain(|pod| pod["metadata"]["deletionTimestamp"].is_null());
        listed.retain(|pod| pod["metadata"]["annotations"][UNSTARTABLE].is_null());
        let mut sources = Sources { api: &self.api, fetched: BTreeMap::new() };
        let started_at = time(now());
        for pod in &listed {
            let name = text(&pod["metadata"]["name"]);
            if let Some((read_once, mounted)) = sources.read_by(pod) {
                let running = self.pods.entry(name.clone()).or_insert_with(|| Running {
                    uid: pod["metadata"]["uid"].clone(),
                    read_once,
                    mounted: Entries::new(),
                    unreported_status: Some(status(&pod["spec"], &started_at)),
                });
                running.mounted = mounted;
            }
            if let Some(status) =
                self.pods.get_mut(&name).and_then(|it| it.unreported_status.take_if(|_| !self.is_silent))
            {
                self.report(&name, status);
            }
        }
    }

    /// Starts a pod's containers again at the next [`Self::sync`], as after a crash.
    pub fn crash(&mut self, pod: &str) {
        self.pods.remove(pod);
    }

    /// Ends a pod's containers for good, in the phase `Succeeded` or `Failed`. The pod object stays.
    pub fn finish(&self, pod: &str, phase: &str) {
        let mut containers = self.api.get("Pod", pod).unwrap()["status"]["containerStatuses"].take();
        let container = &mut containers[0];
        let started_at = container["state"]["running"]["startedAt"].take();
        container["state"] = terminated(&text(&started_at), i32::from(phase == "Failed"));
        container["ready"] = json!(false);
        self.report(pod, json!({"phase": phase, "containerStatuses": containers}));
    }

    /// Removes a pod at once, as the kubelet does when the containers of a terminating pod have stopped.
    pub fn remove(&self, pod: &str) {
        self.api.request("DELETE", &self.api.path("Pod", pod), &json!({"gracePeriodSeconds": 0})).unwrap();
    }

    pub fn report(&self, pod: &str, status: Value) {
        let reported = self.api.request("PATCH", &(self.api.path("Pod", pod) + "/status"), &json!({"status": status}));
        // Its controller may have just deleted it.
        assert!(reported.as_ref().err().is_none_or(|refusal| refusal.code == 404), "{reported:?}");
    }
}

fn is_sidecar(container: &Value) -> bool {
    container["restartPolicy"] == "Always"
}

fn terminated(at: &str, exit_code: i32) -> Value {
    json!({"terminated": {"exitCode": exit_code, "startedAt": at, "finishedAt": at}})
}

/// The status of a container that has this `state`.
pub fn container_status(name: &Value, state: Value) -> Value {
    json!({"name": name, "image": "app", "imageID": "", "ready": true, "restartCount": 0, "state": state})
}

/// The status of a ready pod whose containers all started `at` that time.
fn status(spec: &Value, at: &str) -> Value {
    let running = |container: &Value| container_status(&container["name"], json!({"running": {"startedAt": at}}));
    let init = |it: &Value| if is_sidecar(it) { running(it) } else { container_status(&it["name"], terminated(at, 0)) };
    json!({
        "phase": "Running",
        "conditions": [{"type": "Ready", "status": "True", "lastTransitionTime": at}],
        "containerStatuses": items(&spec["containers"]).iter().map(running).collect::<Value>(),
        "initContainerStatuses": items(&spec["initContainers"]).iter().map(init).collect::<Value>(),
    })
}

/// The Secrets and ConfigMaps that one sync reads. Each is fetched once.
struct Sources<'a> {
    api: &'a Api,
    fetched: BTreeMap<(bool, String), Option<Entries>>,
}

impl Sources<'_> {
    /// What `pod` would read once if it started now, and what its directories would hold. `None` means that something
    /// which is not optional is absent: the kubelet then neither starts the pod nor updates any file of the volume.
    fn read_by(&mut self, pod: &Value) -> Option<(Entries, Entries)> {
        let (spec, mut once, mut mounted) = (&pod["spec"], Entries::new(), Entries::new());
        let init = items(&spec["initContainers"]).iter().map(|it| (it, is_sidecar(it)));
        for (container, keeps_running) in init.chain(items(&spec["containers"]).iter().map(|it| (it, true))) {
            let variables = items(&container["env"]).iter().map(|variable| &variable["valueFrom"]);
            for source in variables.chain(items(&container["envFrom"])) {
                once.extend(self.read(source)?);
            }
            for mount in items(&container["volumeMounts"]) {
                let volume = items(&spec["volumes"]).iter().find(|volume| volume["name"] == mount["name"]).unwrap();
                for source in items(&volume["projected"]["sources"]).iter().chain([volume]) {
                    let mut files = self.read(source)?;
                    let sub_path = mount["subPath"].as_str().map(|path| path.trim_start_matches("./"));
                    files.retain(|name, _| sub_path.is_none_or(|path| path == name));
                    let is_live = keeps_running && mount["subPath"].is_null() && mount["subPathExpr"].is_null();
                    if is_live { &mut mounted } else { &mut once }.extend(files);
                }
            }
        }
        if pod["metadata"]["annotations"][RELOADS] == "true" {
            mounted.append(&mut once);
        }
        Some((once, mounted))
    }

    /// The entries that a variable's source, an item of `envFrom`, a volume or a projection refers to.
    fn read(&mut self, source: &Value) -> Option<Entries> {
        let refers = |field: &str| field.starts_with("secret") || field.starts_with("configMap");
        let Some((field, reference)) = source.as_object().into_iter().flatten().find(|(field, _)| refers(field)) else {
            return Some(Entries::new());
        };
        let name = text(reference.get("secretName").unwrap_or(&reference["name"]));
        // Every pod mounts this one, which a controller makes some time after the namespace.
        let is_optional = reference["optional"] == true || name == "kube-root-ca.crt";
        let Some(mut entries) = self.fetch(field.starts_with("secret"), name) else {
            return is_optional.then(Entries::new);
        };
        let chosen = items(&reference["items"]).iter().chain([reference]).filter_map(|it| it["key"].as_str());
        let chosen: Vec<_> = chosen.collect();
        entries.retain(|entry, _| chosen.is_empty() || chosen.contains(&entry.as_str()));
        (is_optional || entries.len() >= chosen.len()).then_some(entries)
    }

    fn fetch(&mut self, is_secret: bool, name: String) -> Option<Entries> {
        let fetch = |(_, name): &(bool, String)| match is_secret {
            true => self.api.secret(name),
            false => Some(serde_json::from_value(self.api.get("ConfigMap", name)?["data"].take()).unwrap_or_default()),
        };
        self.fetched.entry((is_secret, name)).or_insert_with_key(fetch).clone()
    }
}
