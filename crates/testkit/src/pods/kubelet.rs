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
    /// What the last sync read.
    sources: Sources,
    /// A pod is then not ready until [`Self::pass_probe`].
    has_probes: bool,
    /// While this is set, pods start but the API server is not told.
    pub is_silent: bool,
    /// How many pods it has started.
    pub starts: usize,
}

struct Running {
    pod: Value,
    started_at: String,
    /// What its containers read when they started.
    read_once: Entries,
    /// Whether they would read the same now.
    is_up_to_date: bool,
    /// What its mounted directories hold now.
    mounted: Entries,
    is_reported: bool,
    is_ready: bool,
}

impl Running {
    fn status(&self) -> Value {
        status(&self.pod["spec"], &self.started_at, self.is_ready)
    }
}

impl Kubelet {
    /// One whose pods are ready as soon as they start.
    pub fn new(api: &Api) -> Self {
        let (pods, sources) = (BTreeMap::new(), Sources { api: api.clone(), fetched: BTreeMap::new() });
        Self { api: api.clone(), pods, sources, has_probes: false, is_silent: false, starts: 0 }
    }

    /// One for a test that runs a process for each pod. See [`Self::run`] and [`Self::pass_probe`].
    pub fn with_probes(api: &Api) -> Self {
        Self { has_probes: true, ..Self::new(api) }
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
        self.pods
            .retain(|_, running| listed.iter().any(|pod| pod["metadata"]["uid"] == running.pod["metadata"]["uid"]));
        // The kubelet neither starts a terminating pod nor updates its volumes.
        listed.retain(|pod| pod["metadata"]["deletionTimestamp"].is_null());
        listed.retain(|pod| pod["metadata"]["annotations"][UNSTARTABLE].is_null());
        self.sources.fetched.clear();
        let started_at = time(now());
        for pod in &listed {
            let name = text(&pod["metadata"]["name"]);
            if let Some((read_once, mounted)) = self.sources.read_by(pod) {
                self.starts += usize::from(!self.pods.contains_key(&name));
                let running = self.pods.entry(name.clone()).or_insert_with(|| Running {
                    pod: pod.clone(),
                    started_at: started_at.clone(),
                    read_once: read_once.clone(),
                    is_up_to_date: true,
                    mounted: Entries::new(),
                    is_reported: false,
                    is_ready: !self.has_probes,
                });
                (running.is_up_to_date, running.mounted) = (running.read_once == read_once, mounted);
            }
            if let Some(running) = self.pods.get_mut(&name).filter(|running| !running.is_reported && !self.is_silent) {
                running.is_reported = true;
                self.api.report_pod(&name, running.status());
            }
        }
    }

    /// Syncs, and tells whether just one pod runs, and it started with what its sources hold now.
    pub fn runs_present_keys(&mut self) -> bool {
        self.sync();
        self.pods.len() == 1 && self.pods.values().all(|running| running.is_up_to_date)
    }

    /// The version of a Secret that the last sync gave to pods.
    pub fn secret(&mut self, name: &str) -> Entries {
        self.sources.fetch(true, name.into()).unwrap_or_else(|| panic!("there is no Secret {name}"))
    }

    /// Keeps one of `processes` for each running pod, by name. `start` is given the name and the spec of a new pod.
    pub fn run<P>(&self, processes: &mut BTreeMap<String, P>, mut start: impl FnMut(&str, &Value) -> P) {
        processes.retain(|name, _| self.pods.contains_key(name));
        for (name, running) in &self.pods {
            processes.entry(name.clone()).or_insert_with(|| start(name, &running.pod["spec"]));
        }
    }

    /// Reports that a running pod is ready, unless that is known.
    pub fn pass_probe(&mut self, pod: &str) {
        if let Some(running) = self.pods.get_mut(pod).filter(|running| !running.is_ready) {
            running.is_ready = true;
            self.api.report_pod(pod, running.status());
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
        self.api.report_pod(pod, json!({"phase": phase, "containerStatuses": containers}));
    }

    /// Removes a pod at once, as the kubelet does when the containers of a terminating pod have stopped.
    pub fn remove(&self, pod: &str) {
        self.api.request("DELETE", &self.api.path("Pod", pod), &json!({"gracePeriodSeconds": 0})).unwrap();
    }
}

impl Api {
    /// Merges `status` into a pod's, as a kubelet does.
    #[track_caller]
    pub fn report_pod(&self, pod: &str, status: Value) {
        let reported = self.request("PATCH", &(self.path("Pod", pod) + "/status"), &json!({"status": status}));
        // Its controller may have just deleted it.
        assert!(reported.as_ref().err().is_none_or(|refusal| refusal.code == 404), "{reported:?}");
    }
}

/// The variables of a pod's first container, which takes them from `secret` or from its spec.
pub fn variables(pod_spec: &Value, secret: &Entries) -> BTreeMap<String, String> {
    let value = |variable: &Value| match variable["valueFrom"]["secretKeyRef"]["key"].as_str() {
        Some(entry) => secret[entry].clone(),
        None => text(&variable["value"]),
    };
    items(&pod_spec["containers"][0]["env"]).iter().map(|variable| (text(&variable["name"]), value(variable))).collect()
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

/// The status of a pod whose containers all started `at` that time.
fn status(spec: &Value, at: &str, is_ready: bool) -> Value {
    let running = |container: &Value| {
        let mut status = container_status(&container["name"], json!({"running": {"startedAt": at}}));
        status["ready"] = json!(is_ready);
        status
    };
    let init = |it: &Value| if is_sidecar(it) { running(it) } else { container_status(&it["name"], terminated(at, 0)) };
    json!({
        "phase": "Running",
        "conditions": [{"type": "Ready", "status": if is_ready { "True" } else { "False" }, "lastTransitionTime": at}],
        "containerStatuses": items(&spec["containers"]).iter().map(running).collect::<Value>(),
        "initContainerStatuses": items(&spec["initContainers"]).iter().map(init).collect::<Value>(),
    })
}

/// The Secrets and ConfigMaps that one sync reads. Each is fetched once.
struct Sources {
    api: Api,
    fetched: BTreeMap<(bool, String), Option<Entries>>,
}

impl Sources {
    /// What `pod` would read once if it started now, and what its directories would hold. `None` means that something
    /// which is not optional is absent: the kubelet then neither starts the pod nor updates any file of the volume.
    fn read_by(&mut self, pod: &Value) -> Option<(Entries, Entries)> {
        let (spec, mut once, mut mounted) = (&pod["spec"], Entries::new(), Entries::new());
        let init = items(&spec["initContainers"]).iter().map(|it| (it, is_sidecar(it)));
        for (container, keeps_running) in init.chain(items(&spec["containers"]).iter().map(|it| (it, true))) {
            let variables = items(&container["env"]).iter().map(|variable| &variable["valueFrom"]);
            for source in variables.chain(items(&container["envFrom"])) {
                let prefix = source["prefix"].as_str().unwrap_or_default();
                once.extend(self.read(source)?.into_iter().map(|(name, value)| (format!("{prefix}{name}"), value)));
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
        (is_optional || chosen.iter().all(|entry| entries.contains_key(*entry))).then_some(entries)
    }

    fn fetch(&mut self, is_secret: bool, name: String) -> Option<Entries> {
        let fetch = |(_, name): &(bool, String)| match is_secret {
            true => self.api.secret(name),
            false => Some(serde_json::from_value(self.api.get("ConfigMap", name)?["data"].take()).unwrap_or_default()),
        };
        self.fetched.entry((is_secret, name)).or_insert_with_key(fetch).clone()
    }
}
