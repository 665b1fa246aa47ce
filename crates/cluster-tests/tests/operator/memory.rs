//! No tenant controls the memory of the operator or of `serve`, and what a policy claims later is still read.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value, json};
use testkit::{Cluster, sharing::public_jwk, steps::*, workload::workload_object};

/// So many large objects would slow the other tests' API server down.
static CLUSTER: LazyLock<Cluster> = LazyLock::new(Cluster::without_controllers);

/// A megabyte of text that does not compress.
static BULK: LazyLock<String> = LazyLock::new(|| {
    let mut bytes = vec![0; 750_000];
    aws_lc_rs::rand::fill(&mut bytes).unwrap();
    BASE64_STANDARD.encode(bytes)
});

/// So many objects of a megabyte are well over the allowance, if they are kept.
const ENOUGH: usize = 30;
const ALLOWANCE_MEBIBYTES: u64 = 20;

/// An operator and a `serve`, with the policy `auth` at work, and the most memory that each has taken for that.
struct Scene {
    ns: Namespace,
    tenant: Namespace,
    processes: [Operator; 2],
    usual_peaks: [u64; 2],
}

impl Scene {
    fn start(mut spec: Value) -> Self {
        let (ns, tenant) = (CLUSTER.namespace(), CLUSTER.namespace());
        let processes = [ns.operator(), ns.serve()].map(|launch| launch.watch(tenant.name()).start());
        spec["algorithm"] = json!("ES256");
        spec["publish"] = json!({"issuer": "https://keys.example.com"});
        ns.ready_policy("auth", quick(spec));
        let mut scene = Self { ns, tenant, processes, usual_peaks: [0; 2] };
        scene.rotate();
        scene.usual_peaks = scene.processes.each_ref().map(peak_kibibytes);
        scene
    }

    /// Once `serve` has the new key, its watch has brought every earlier ConfigMap.
    fn rotate(&self) {
        self.ns.force_rotation("auth");
        let next = eventually("a Next key", || Some(self.ns.status("auth")["nextKid"].as_str()?.to_owned()));
        wait_until("the new key to be served", || self.served("auth").contains(&next));
    }

    fn served(&self, policy: &str) -> String {
        self.processes[1].get(&format!("/{}/{policy}/.well-known/jwks.json", self.ns.name())).1
    }

    /// Checks the peaks as the watches have left them, and again after a restart.
    #[track_caller]
    fn assert_memory_is_as_usual(&mut self) {
        self.assert_peaks("from its watches");
        self.processes.iter_mut().for_each(Operator::restart);
        self.assert_peaks("after a restart");
    }

    #[track_caller]
    fn assert_peaks(&self, when: &str) {
        // Only the operator's watches can show it these two, and they bring every earlier object first.
        for kind in ["Secret", "ConfigMap"] {
            let name: String = words(1).collect();
            let labels = json!({"keywheel.dev/policy": "last", "keywheel.dev/from": self.ns.name()});
            self.tenant.create(json!({"kind": kind, "metadata": {"name": name, "labels": labels}}));
            self.tenant.await_event(&name, "PlaceholderRefused");
        }
        self.rotate();
        for ((name, process), usual) in ["the operator", "serve"].iter().zip(&self.processes).zip(self.usual_peaks) {
            let more = peak_kibibytes(process).saturating_sub(usual);
            println!("{name} takes {more} KiB more {when}");
            assert!(more < ALLOWANCE_MEBIBYTES * 1024, "{name} takes {more} KiB more {when}");
        }
    }

    fn placeholder_labels(&self) -> Value {
        json!({"keywheel.dev/policy": "auth", "keywheel.dev/from": self.ns.name()})
    }
}

fn peak_kibibytes(process: &Operator) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

/// A Secret or a ConfigMap of a megabyte.
fn large(kind: &str, name: &str, labels: &Value) -> Value {
    json!({"kind": kind, "metadata": {"name": name, "labels": labels}, "data": {"bulk": *BULK}})
}

/// Labels and annotations of about half a megabyte, besides `labels`.
fn large_metadata(name: &str, labels: Value) -> Value {
    let mut labels: Map<String, Value> = serde_json::from_value(labels).unwrap();
    labels.extend(words(2000).map(|word| (format!("example.com/{word}"), json!(word))));
    json!({"name": name, "labels": labels, "annotations": {"keywheel.dev/managed": BULK[..250_000]}})
}

fn words(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|_| format!("w{:030x}{:030x}", rand::random::<u128>() >> 8, rand::random::<u128>() >> 8))
}

/// A pod's spec with thousands of variables, each from another Secret, and with the keys of `auth` if it `reads_keys`.
fn large_pod_spec(reads_keys: bool) -> Value {
    let from_secret = |word| json!({"name": word, "valueFrom": {"secretKeyRef": {"name": word, "key": "key"}}});
    let mut container = json!({"name": "app", "image": "app", "env": words(2000).map(from_secret).collect::<Vec<_>>()});
    if reads_keys {
        container["envFrom"] = json!([{"secretRef": {"name": "auth"}}]);
    }
    json!({"containers": [container]})
}

fn deployment(metadata: Value, pod: Value) -> Value {
    let mut deployment = workload_object("Deployment", metadata, pod);
    deployment["spec"]["replicas"] = json!(0);
    deployment
}

#[test]
fn a_hundred_and_fifty_config_maps_of_a_megabyte_for_no_policy_cost_their_names() {
    let mut scene = Scene::start(json!({}));
    // `serve` would keep only a key set.
    let data = json!({"jwks.json": json!({"keys": [public_jwk(&BULK)]}).to_string()});
    for index in 0..150 {
        let metadata = json!({"name": format!("large-{index}"), "labels": {"keywheel.dev/policy": "none"}});
        scene.ns.create(json!({"kind": "ConfigMap", "metadata": metadata, "data": data}));
    }
    scene.assert_memory_is_as_usual();
}

#[test]
fn what_is_labelled_for_a_policy_that_has_no_use_for_it_costs_its_name() {
    let mut scene = Scene::start(json!({}));
    let own = json!({"keywheel.dev/policy": "auth"});
    for index in 0..ENOUGH {
        scene.ns.create(large("Secret", &format!("stray-{index}"), &own));
        scene.tenant.create(large("Secret", &format!("refused-{index}"), &scene.placeholder_labels()));
        let metadata = large_metadata(&format!("wordy-{index}"), scene.placeholder_labels());
        scene.tenant.create(json!({"kind": "ConfigMap", "metadata": metadata}));
    }
    scene.tenant.await_event("refused-0", "PlaceholderRefused");
    scene.assert_memory_is_as_usual();
}

#[test]
fn large_copies_that_are_not_let_in_are_emptied_in_turn_and_keep_their_other_entries() {
    let mut scene = Scene::start(json!({}));
    scene.processes[0].kill();
    for index in 0..ENOUGH {
        let mut copy = large("ConfigMap", &format!("copy-{index}"), &scene.placeholder_labels());
        copy["metadata"]["annotations"] = json!({"keywheel.dev/revision": "1"});
        copy["data"]["jwks.json"] = json!("{}");
        scene.tenant.create(copy);
    }
    scene.processes[0].restart();
    for index in 0..ENOUGH {
        let data = || scene.tenant.get("ConfigMap", &format!("copy-{index}")).unwrap()["data"].take();
        wait_until("the copy to be emptied, and no more", || data() == json!({"bulk": *BULK}));
    }
    scene.assert_memory_is_as_usual();
}

#[test]
fn large_placeholders_that_any_namespace_may_make_get_the_keys_in_turn() {
    let mut scene = Scene::start(json!({"share": {"publicKeys": ["*"]}}));
    for index in 0..ENOUGH {
        scene.tenant.create(large("ConfigMap", &format!("copy-{index}"), &scene.placeholder_labels()));
    }
    scene.rotate();
    for index in 0..ENOUGH {
        let data = || scene.tenant.get("ConfigMap", &format!("copy-{index}")).unwrap()["data"].take();
        let wanted = || json!({"bulk": *BULK, "jwks.json": scene.ns.entries("auth")["jwks.json"]});
        wait_until("the copy to have the keys", || data() == wanted());
    }
    scene.assert_memory_is_as_usual();
}

#[test]
fn large_workloads_and_pods_cost_only_what_they_read_of_the_keys() {
    let mut scene = Scene::start(json!({}));
    for index in 0..ENOUGH {
        let metadata = large_metadata(&format!("app-{index}"), json!({"keywheel.dev/restart": "true"}));
        scene.ns.create(json!({"kind": "Pod", "metadata": metadata, "spec": large_pod_spec(true)}));
        scene.ns.create(deployment(metadata, large_pod_spec(false)));
    }
    scene.assert_memory_is_as_usual();
}

#[test]
fn what_a_policy_claims_later_is_read_and_works() {
    let scene = Scene::start(json!({}));
    let (ns, tenant) = (&scene.ns, &scene.tenant);
    let (own, secret) = (json!({"keywheel.dev/policy": "later"}), random_text());
    ns.app_secret("legacy", Some("followed"), &[("KEY", &secret)]);
    ns.create(json!({"kind": "ConfigMap", "metadata": {"name": "keys", "labels": own}, "data": {"mine": "kept"}}));
    let labels = json!({"keywheel.dev/policy": "later", "keywheel.dev/from": ns.name()});
    tenant
        .create(json!({"kind": "ConfigMap", "metadata": {"name": "copy", "labels": labels}, "data": {"mine": "kept"}}));
    let mut pod = large_pod_spec(false);
    pod["containers"][0]["envFrom"] = json!([{"secretRef": {"name": "later"}}]);
    ns.create(deployment(json!({"name": "app", "labels": {"keywheel.dev/restart": "true"}}), pod));
    scene.rotate();

    ns.policy("followed", json!({"import": {"secretName": "legacy", "current": {"key": "KEY"}, "follow": true}}));
    assert_eq!(ns.entries("followed")["current.key"], secret);
    let spec = json!({"algorithm": "ES256", "publish": {"configMap": "keys"}, "share": {"publicKeys": ["*"]}});
    ns.policy("later", spec);
    let wanted = json!({"mine": "kept", "jwks.json": ns.entries("later")["jwks.json"]});
    wait_until("the ConfigMap", || ns.get("ConfigMap", "keys").unwrap()["data"] == wanted);
    wait_until("the placeholder", || tenant.get("ConfigMap", "copy").unwrap()["data"] == wanted);

    // The ConfigMap does not change with this edit, so no watch brings it again.
    ns.edit("later", json!({"publish": {"issuer": "https://keys.example.com"}}));
    let signer = ns.signer("later");
    wait_until("the keys to be served", || scene.served("later").contains(&signer));

    ns.annotate("later", FORCE_ROTATE, "1");
    wait_until("a restart", || {
        ns.get("Deployment", "app").unwrap()["spec"]["template"]["metadata"]["annotations"].is_object()
    });
}
