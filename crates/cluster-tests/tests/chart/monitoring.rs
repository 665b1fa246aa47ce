//! The alerts and the dashboard, against promtool and the operator's real metrics.

use std::collections::BTreeSet;

use regex_lite::Regex;
use serde_json::{Value, json};
use testkit::{
    Output, Run, command, items, namespace,
    release::{find, render},
    repository, tool, wait_until,
};

/// The rules and the dashboard of a release that is not called by the default name.
fn rendered() -> (Value, Value) {
    let objects = render(json!({
        "fullnameOverride": "shard",
        "prometheusRule": {"enabled": true, "rotationOverdueSeconds": 600},
        "dashboard": {"enabled": true},
    }));
    let dashboard = find(&objects, "ConfigMap", "shard-dashboard")["data"]["keywheel.json"].as_str().unwrap();
    (find(&objects, "PrometheusRule", "shard")["spec"].clone(), serde_json::from_str(dashboard).unwrap())
}

fn promtool(rules: &Value, args: &[&str]) -> Output {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("rules.json"), rules.to_string()).unwrap();
    std::fs::copy(repository("crates/cluster-tests/tests/chart/alerts.test.yaml"), dir.path().join("alerts.test.yaml"))
        .unwrap();
    command(tool("promtool")).args(args).current_dir(&dir).run()
}

#[test]
fn each_alert_fires_when_it_should_and_only_then() {
    promtool(&rendered().0, &["test", "rules", "alerts.test.yaml"]).success();
}

#[test]
fn the_dashboards_queries_are_valid() {
    let (_, dashboard) = rendered();
    let queries = items(&dashboard["panels"]).iter().flat_map(|panel| items(&panel["targets"]));
    let rules = queries.enumerate().map(|(index, query)| {
        json!({"record": format!("query{index}"), "expr": query["expr"].as_str().unwrap().replace("$__rate_interval", "5m")})
    });
    let rules: Vec<_> = rules.collect();
    assert!(rules.len() >= items(&dashboard["panels"]).len());
    promtool(&json!({"groups": [{"name": "dashboard", "rules": rules}]}), &["check", "rules", "rules.json"]).success();
}

#[test]
fn the_service_monitor_scrapes_the_job_that_the_alerts_name() {
    let objects = render(
        json!({"serviceMonitor": {"enabled": true, "labels": {"release": "prometheus"}}, "serve": {"enabled": true}}),
    );
    assert_scrapes(&objects, "keywheel", "keywheel-metrics");
    assert_scrapes(&objects, "keywheel-serve", "keywheel-tokens");
}

fn assert_scrapes(objects: &[Value], monitor: &str, job: &str) {
    let monitor = find(objects, "ServiceMonitor", monitor);
    let wanted = monitor["spec"]["selector"]["matchLabels"].as_object().unwrap();
    let selected = objects.iter().filter(|object| {
        object["kind"] == "Service" && wanted.iter().all(|(label, value)| object["metadata"]["labels"][label] == *value)
    });
    let has_port = |it: &&Value| {
        items(&it["spec"]["ports"]).iter().any(|it| it["name"] == monitor["spec"]["endpoints"][0]["port"])
    };
    assert_eq!(selected.filter(has_port).map(|service| &service["metadata"]["name"]).collect::<Vec<_>>(), [job]);
    assert_eq!(monitor["spec"]["endpoints"][0]["honorLabels"], true);
    assert_eq!(monitor["metadata"]["labels"]["release"], "prometheus");
}

#[test]
fn keywheel_has_exactly_the_metrics_that_the_alerts_dashboard_and_manual_name() {
    let names = |text: &str| -> BTreeSet<String> {
        let name = Regex::new(r"\b((?:keywheel|jwt)_[a-z_]+?)(?:_bucket|_sum|_created)?\b").unwrap();
        name.captures_iter(&text.replace("seconds_count", "seconds")).map(|found| found[1].into()).collect()
    };
    let documented = names(&std::fs::read_to_string(repository("docs/metrics.md")).unwrap());
    let (rules, dashboard) = rendered();
    let used = names(&format!("{rules} {dashboard}"));
    assert!(used.len() > 10 && used.is_subset(&documented), "{:?}", &used - &documented);

    // Some series exist only in trouble, so make some: lost keys, a Secret that cannot give up an expired key, and a
    // pod that signs with an old one.
    let ns = namespace();
    let mut operator = ns.operator().start();
    ns.policy("lost", json!({}));
    ns.ready("lost");
    operator.kill();
    ns.delete("Secret", "lost");
    ns.delete("Secret", "lost-keyring");
    operator.restart();
    let brief = json!({"ttl": "1s", "maxRetention": "1s", "propagationDelay": "1s", "rotation": {"interval": "1s"}});
    ns.policy("expiring", brief);
    ns.await_event("expiring", "KeyExpired");
    ns.policy("retired", json!({}));
    ns.policy("frozen", json!({}));
    ns.ready("retired");
    ns.annotate("retired", "keywheel.dev/force-rotate", "1");
    let kid = ns.ready("frozen")["currentKid"].clone();
    ns.patch("Secret", "frozen", json!({"immutable": true}));
    ns.edit("frozen", json!({"revoke": [{"kid": kid}]}));

    ns.policy("held", json!({"propagationDelay": "1s"}));
    ns.ready("held");
    let container = json!({"name": "app", "image": "app", "envFrom": [{"secretRef": {"name": "held"}}]});
    ns.create(json!({"kind": "Pod", "metadata": {"name": "signer"}, "spec": {"containers": [container]}}));
    ns.request("PATCH", &(ns.path("Pod", "signer") + "/status"), &json!({"status": {"phase": "Running"}})).unwrap();
    ns.annotate("held", "keywheel.dev/rotate", "1");

    let publish = json!({"issuer": "https://keys.example.com", "verify": {"audiences": ["api"]}});
    ns.policy("shared", json!({"algorithm": "ES256", "publish": publish, "share": {"replicas": [{"namespace": ns.name(), "name": "region"}]}}));
    let labels = json!({"keywheel.dev/policy": "shared", "keywheel.dev/from": ns.name()});
    ns.create(json!({"kind": "Secret", "metadata": {"name": "region", "labels": labels}}));
    let serve = ns.serve().args(&["--metrics-addr=127.0.0.1:0"]).start();

    let exposed = || {
        let text = operator.metrics().text + &serve.token_metrics().text;
        names(&text.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n"))
    };
    let mut last = BTreeSet::new();
    wait_until("every documented metric", || {
        let now = exposed();
        if now != last {
            println!("still missing: {:?}", &documented - &now);
        }
        last = now;
        documented.is_subset(&last)
    });
    assert_eq!(last, documented);
}
