//! Pod specs, one for each way of reading a Secret or a ConfigMap.

use serde_json::{Value, json};

pub use crate::workload::reading;

/// The annotations of a pod, a workload or a policy whose pods verify no tokens.
pub fn signs_only() -> Value {
    json!({"keywheel.dev/signs-only": "true"})
}

fn with_container(mut container: Value) -> Value {
    (container["name"], container["image"]) = (json!("app"), json!("app"));
    json!({"containers": [container]})
}

/// Takes every entry of the Secret `auth` as a variable.
pub fn env_from() -> Value {
    with_container(json!({"envFrom": [{"secretRef": {"name": "auth"}}]}))
}

/// Takes every entry of the ConfigMap `auth-jwks` as a variable.
pub fn public_env_from() -> Value {
    with_container(json!({"envFrom": [{"configMapRef": {"name": "auth-jwks"}}]}))
}

/// Takes one variable from this `valueFrom`.
pub fn variable(source: Value) -> Value {
    with_container(json!({"env": [{"name": "KEY", "valueFrom": source}]}))
}

/// Mounts a volume as a directory.
pub fn mounting(mut volume: Value) -> Value {
    volume["name"] = json!("keys");
    let mut pod = with_container(json!({"volumeMounts": [{"name": "keys", "mountPath": "/keys"}]}));
    pod["volumes"] = json!([volume]);
    pod
}

/// Mounts the Secret `auth` as a directory.
pub fn mount() -> Value {
    mounting(json!({"secret": {"secretName": "auth"}}))
}

/// Mounts the ConfigMap `auth-jwks` as a directory.
pub fn public_mount() -> Value {
    mounting(json!({"configMap": {"name": "auth-jwks"}}))
}

/// Mounts a projected volume with this one source.
pub fn projected(source: Value) -> Value {
    mounting(json!({"projected": {"sources": [source]}}))
}

/// Mounts only these entries of the Secret `auth`.
pub fn mount_items(entries: &[&str], optional: bool) -> Value {
    let items: Value = entries.iter().map(|entry| json!({"key": entry, "path": entry})).collect();
    mounting(json!({"secret": {"secretName": "auth", "items": items, "optional": optional}}))
}

/// Narrows the mount of `pod` to the file `jwks.json`.
pub fn sub_path(mut pod: Value) -> Value {
    pod["containers"][0]["volumeMounts"][0]["subPath"] = json!("jwks.json");
    pod
}

/// Moves the container of `pod` to an init container, which is taken to hand on what it read.
pub fn in_init(mut pod: Value) -> Value {
    pod["initContainers"] = pod["containers"].take();
    pod["containers"] = json!([{"name": "main", "image": "app"}]);
    pod
}

/// Moves the container of `pod` to a native sidecar.
pub fn in_sidecar(pod: Value) -> Value {
    let mut pod = in_init(pod);
    pod["initContainers"][0]["restartPolicy"] = json!("Always");
    pod
}

/// Makes `pod` take an hour to stop. The API server gives a pod its grace period only if it is on a node.
pub fn slow_to_stop(mut pod: Value) -> Value {
    (pod["nodeName"], pod["terminationGracePeriodSeconds"]) = (json!("node"), json!(3600));
    pod
}
