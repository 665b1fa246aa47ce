//! Running pods that use no output of keywheel. They are as large as those of a real service, with a sidecar, probes,
//! Secrets of their own and a kubelet's status, because the operator has to read through all of that.

use serde_json::{Value, json};
use testkit::Api;

use crate::load::{self, Call};

const PODS_PER_SERVICE: usize = 10;
const CONTAINERS: [&str; 2] = ["app", "proxy"];
const STARTED: &str = "2026-01-01T00:00:00Z";

/// Creates `count` pods, and returns the size of one as the API server sends it, in bytes.
pub fn create(api: &Api, count: usize) -> usize {
    let status = json!({"status": status()});
    let calls = |index| {
        vec![Call::create(api, "Pod", &pod(index)), Call::patch(api.path("Pod", &name(index)) + "/status", &status)]
    };
    load::run(api, 32, (0..count).map(calls));
    api.get("Pod", &name(0)).unwrap().to_string().len()
}

fn service(index: usize) -> String {
    format!("service-{}", index / PODS_PER_SERVICE)
}

fn name(index: usize) -> String {
    format!("{}-7d9c6b5f48-{index:05}", service(index))
}

fn pod(index: usize) -> Value {
    let service = service(index);
    let owner = json!({
        "apiVersion": "apps/v1", "kind": "ReplicaSet", "name": format!("{service}-7d9c6b5f48"), "controller": true,
        "uid": format!("00000000-0000-4000-8000-{:012}", index / PODS_PER_SERVICE),
    });
    json!({
        "metadata": {
            "name": name(index), "ownerReferences": [owner],
            "labels": {"app.kubernetes.io/name": service, "app.kubernetes.io/version": "1.42.0", "pod-template-hash": "7d9c6b5f48"},
            "annotations": {"checksum/config": "c".repeat(64), "prometheus.io/scrape": "true", "prometheus.io/port": "9090"},
        },
        "spec": {
            "nodeName": format!("node-{}", index % 100),
            "containers": CONTAINERS.map(|name| container(name, &service)),
            "volumes": [
                {"name": "config", "configMap": {"name": service}},
                {"name": "tls", "secret": {"secretName": format!("{service}-tls")}},
            ],
        },
    })
}

fn container(name: &str, service: &str) -> Value {
    let settings =
        (0..8).map(|n| json!({"name": format!("SETTING_{n}"), "value": format!("http://backend-{n}.example:8080")}));
    let password = json!({"secretKeyRef": {"name": format!("{service}-database"), "key": "password"}});
    let env: Vec<_> = settings.chain([json!({"name": "DATABASE_PASSWORD", "valueFrom": password})]).collect();
    let probe = json!({"httpGet": {"path": "/healthz", "port": 8080}});
    json!({
        "name": name, "image": format!("registry.example/{name}:1.42.0"), "env": env,
        "resources": {"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {"memory": "512Mi"}},
        "livenessProbe": probe, "readinessProbe": probe,
        "volumeMounts": [{"name": "config", "mountPath": "/etc/app"}, {"name": "tls", "mountPath": "/etc/tls"}],
    })
}

fn status() -> Value {
    let conditions = ["PodReadyToStartContainers", "Initialized", "Ready", "ContainersReady", "PodScheduled"]
        .map(|type_| json!({"type": type_, "status": "True", "lastTransitionTime": STARTED}));
    let containers = CONTAINERS.map(|name| {
        json!({
            "name": name, "ready": true, "started": true, "restartCount": 0, "state": {"running": {"startedAt": STARTED}},
            "image": format!("registry.example/{name}:1.42.0"), "containerID": format!("containerd://{}", "a".repeat(64)),
            "imageID": format!("registry.example/{name}@sha256:{}", "b".repeat(64)),
        })
    });
    json!({
        "phase": "Running", "startTime": STARTED, "hostIP": "192.0.2.1", "podIP": "192.0.2.2",
        "conditions": conditions, "containerStatuses": containers,
    })
}
