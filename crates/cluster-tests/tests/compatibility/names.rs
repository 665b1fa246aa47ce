//! The public names that only a running operator shows: routes, metrics, entries, labels, annotations, and the fields of
//! the commands' JSON.

use regex_lite::Regex;
use serde_json::{Value, json};
use testkit::fixture::{Names, assert_names_remain};
use testkit::{Metrics, pods::specs::mounting, sharing::placeholder, steps::*, workload::*};

#[test]
fn routes_metrics_entries_labels_annotations_and_fields_of_output_remain() {
    assert_names_remain(&["route", "metric", "entry", "label", "annotation", "output"], &in_use());
}

/// Uses each feature that has a name of its own, and returns the names that were seen at work.
fn in_use() -> Names {
    let (ns, subscriber) = (namespace(), namespace());
    let operator = ns.operator().watch(subscriber.name()).start();
    let spec = json!({
        "algorithm": "ES256",
        "publish": {"issuer": "https://keys.example.com", "verify": {"audiences": ["api"]}},
        "escrow": {"recipients": [age::pq::Identity::generate().to_public().to_string()]},
        "share": {"publicKeys": [subscriber.name()]},
    });
    ns.ready_policy("auth", spec);
    ns.ready_policy("pair", json!({"algorithm": "ES256", "maxKeys": 2}));

    let mut names = routes(&ns, &operator);
    subscribe(&ns, &subscriber);
    ask_for_rotations(&ns);
    restart_and_refresh(&ns);
    names.extend(outputs(&ns));
    names.extend(on_objects(&ns));
    names.extend(on_objects(&subscriber));
    names.extend(metrics(&ns, &operator));
    names
}

fn routes(ns: &Namespace, operator: &Operator) -> Names {
    let server = ns.serve().args(&["--metrics-addr=127.0.0.1:0"]).start();
    let published = ["jwks.json", "openid-configuration"].map(|file| format!("/NAMESPACE/POLICY/.well-known/{file}"));
    let paths = ["/healthz", "/readyz", "/metrics", &published[0], &published[1]];
    let mut names = Names::new();
    for (command, process) in [("operator", operator), ("serve", &server)] {
        let answers =
            |path: &&str| process.get(&path.replace("NAMESPACE", ns.name()).replace("POLICY", "auth")).0 == 200;
        names.extend(paths.into_iter().filter(answers).map(|path| format!("route {command} GET {path}")));
    }
    if server.get(&format!("/{}/auth/verify", ns.name())).0 == 401 {
        names.insert("route serve GET /NAMESPACE/POLICY/verify".into());
    }
    names.extend(series(&server.token_metrics()));
    names
}

// Users write the labels and annotations in the next three functions, so each is awaited by its effect.

fn subscribe(ns: &Namespace, subscriber: &Namespace) {
    subscriber.create(placeholder(ns, "Secret", "copy"));
    wait_until("the labels of a placeholder to act", || !subscriber.accepted_kids("copy").is_empty());
}

fn ask_for_rotations(ns: &Namespace) {
    for (annotation, action) in [("force-rotate", "KeyRotated"), ("rotate", "RotationRequested")] {
        // The second request has the words of the first, so only its request-id gets it the credit.
        let annotations = json!({
            format!("keywheel.dev/{annotation}"): "1",
            "keywheel.dev/requested-by": "ada",
            "keywheel.dev/reason": "a drill",
            "keywheel.dev/request-id": annotation,
        });
        let earlier = ns.history("auth", action).len();
        ns.patch("JwtSecretPolicy", "auth", json!({"metadata": {"annotations": annotations}}));
        wait_until(&format!("keywheel.dev/{annotation} to act"), || ns.history("auth", action).len() > earlier);
        let entry = ns.history("auth", action).pop().unwrap();
        assert_eq!([&entry["by"], &entry["reason"]], ["ada", "a drill"], "{entry}");
    }
}

fn restart_and_refresh(ns: &Namespace) {
    let pod = mounting(json!({"secret": {"secretName": "pair"}}));
    ns.create(json!({"kind": "Pod", "metadata": {"name": "mounting"}, "spec": pod}));
    ns.report_pod("mounting", json!({"phase": "Running"}));
    let mut app =
        workload_object("Deployment", json!({"name": "app", "labels": {"keywheel.dev/restart": "true"}}), pod);
    app["spec"]["replicas"] = json!(0);
    ns.create(app);
    // The ring must know the Deployment before the keys change, or it could pass for one that started with the new keys.
    let ring = || ns.entries("pair-keyring").into_values().collect::<String>();
    wait_until("keywheel.dev/restart to act", || ring().contains("/app"));
    ns.keywheel(&["revoke", "pair", "--all", "--yes", "--wait"]).success();
    Workload::existing(ns, "Deployment", "app").restarted(&Value::Null);
}

/// The fields that scripts read from each command that prints JSON of its own.
fn outputs(ns: &Namespace) -> Names {
    fn add(names: &mut Names, path: &str, value: &Value) {
        items(value).iter().for_each(|item| add(names, &format!("{path}[]"), item));
        for (field, value) in value.as_object().into_iter().flatten() {
            names.insert(format!("{path}.{field}"));
            add(names, &format!("{path}.{field}"), value);
        }
    }
    let token = ns.keywheel(&["sign", "pair"]).success();
    let commands: [&[&str]; 4] = [
        &["verify", "pair", token.trim()],
        &["consumers", "pair"],
        &["history", "auth"],
        &["plan", "-f", "examples/policies/production.yaml"],
    ];
    let mut names = Names::new();
    for command in commands {
        let printed = ns.keywheel(&[command, &["-o", "json"]].concat());
        let json = serde_json::from_str(&printed.stdout).unwrap_or_else(|_| panic!("{printed:?} has no JSON"));
        add(&mut names, &format!("output {} ", command[0]), &json);
    }
    names
}

/// keywheel's labels and annotations on the objects in a namespace, and the entries of its Secrets and ConfigMaps.
fn on_objects(ns: &Namespace) -> Names {
    let keys = |map: &Value| map.as_object().into_iter().flat_map(|map| map.keys().cloned()).collect::<Vec<_>>();
    let (mut names, digest) = (Names::new(), Regex::new("-[0-9a-f]{20}$").unwrap());
    for kind in ["JwtSecretPolicy", "Secret", "ConfigMap", "Deployment", "Pod"] {
        for object in ns.list(kind) {
            let template = &object["spec"]["template"]["metadata"];
            for (place, metadata) in [(kind, &object["metadata"]), ("PodTemplate", template)] {
                for (word, field) in [("label", "labels"), ("annotation", "annotations")] {
                    let ours = keys(&metadata[field]).into_iter().filter(|key| key.contains("keywheel.dev/"));
                    let ours = ours.map(|key| key.replace(ns.name(), "NAMESPACE").replace("/pair", "/POLICY"));
                    let ours = ours.map(|key| digest.replace(&key, "-DIGEST").into_owned());
                    names.extend(ours.map(|key| format!("{word} {place} {key}")));
                }
            }
            if object["metadata"]["labels"]["keywheel.dev/policy"].is_string() {
                let name = text(&object["metadata"]["name"]).replace("auth", "POLICY").replace("pair", "POLICY");
                names.extend(keys(&object["data"]).iter().map(|entry| format!("entry {kind} {name} {entry}")));
            }
        }
    }
    names
}

/// Some series exist only while something is wrong, so this loses one policy's keys and spoils another's ConfigMap.
fn metrics(ns: &Namespace, operator: &Operator) -> Names {
    ns.ready_policy("lost", json!({}));
    // The operator would rebuild either Secret from the other.
    operator.signal("STOP");
    ns.delete("Secret", "lost");
    ns.delete("Secret", "lost-keyring");
    operator.signal("CONT");
    wait_until("the status to show the loss", || !ns.history("lost", "KeysLost").is_empty());

    ns.patch("ConfigMap", "auth-jwks", json!({"immutable": true}));
    ns.edit("auth", json!({"revoke": [{"kid": ns.status("auth")["nextKid"]}]}));
    ns.await_condition("auth", "Degraded");
    series(&operator.metrics())
}

fn series(metrics: &Metrics) -> Names {
    let label = Regex::new(r#"(\w+)=""#).unwrap();
    let mut names = Names::new();
    for line in metrics.text.lines() {
        if let Some(family) = line.strip_prefix("# TYPE ") {
            names.insert(format!("metric {}", family.replace(' ', " type ")));
        } else if !line.starts_with('#') {
            let series = line.split(['{', ' ']).next().unwrap();
            names.insert(format!("metric {series}"));
            names.extend(label.captures_iter(line).map(|found| format!("metric {series} label {}", &found[1])));
        }
    }
    names
}
