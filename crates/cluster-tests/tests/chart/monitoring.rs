//! The alerts and the dashboard, against the operator's real metrics.

use std::collections::BTreeSet;

use regex_lite::Regex;
use serde_json::{Value, json};
use testkit::{fixture::read, release::*, steps::*};

#[test]
fn the_service_monitor_scrapes_the_job_that_the_alerts_name() {
    let monitor = json!({"enabled": true, "labels": {"release": "prometheus"}});
    let objects = render(json!({"serviceMonitor": monitor, "serve": {"enabled": true}}));
    assert_scrapes(&objects, "keywheel", "keywheel-metrics");
    assert_scrapes(&objects, "keywheel-serve", "keywheel-tokens");
}

fn assert_scrapes(objects: &[Value], monitor: &str, job: &str) {
    let monitor = find(objects, "ServiceMonitor", monitor);
    let wanted = monitor["spec"]["selector"]["matchLabels"].as_object().unwrap();
    let selected = objects.iter().filter(|object| {
        object["kind"] == "Service" && wanted.iter().all(|(label, value)| object["metadata"]["labels"][label] == *value)
    });
    let port = &monitor["spec"]["endpoints"][0]["port"];
    let has_port = |service: &&Value| items(&service["spec"]["ports"]).iter().any(|found| found["name"] == *port);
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
    let documented = names(&read("docs/metrics.md"));
    let (rules, dashboard) = rules_and_dashboard();
    let used = names(&format!("{rules} {dashboard}"));
    assert!(used.len() > 10 && used.is_subset(&documented), "{:?}", &used - &documented);

    // Some series exist only in trouble, so make some: lost keys, a Secret that cannot give up an expired key, and a
    // pod that signs with an old one.
    let (ns, mut operator) = start();
    ns.ready_policy("lost", json!({}));
    operator.kill();
    ns.delete("Secret", "lost");
    ns.delete("Secret", "lost-keyring");
    operator.restart();
    let brief = json!({"ttl": "1s", "maxRetention": "1s", "propagationDelay": "1s", "rotation": {"interval": "1s"}});
    ns.policy("expiring", brief);
    ns.await_event("expiring", "KeyExpired");
    ns.ready_policy("retired", json!({}));
    ns.annotate("retired", FORCE_ROTATE, "1");
    let kid = ns.ready_policy("frozen", json!({}))["currentKid"].clone();
    ns.patch("Secret", "frozen", json!({"immutable": true}));
    ns.edit("frozen", json!({"revoke": [{"kid": kid}]}));

    ns.ready_policy("held", json!({"propagationDelay": "1s"}));
    let container = json!({"name": "app", "image": "app", "envFrom": [{"secretRef": {"name": "held"}}]});
    ns.create(json!({"kind": "Pod", "metadata": {"name": "signer"}, "spec": {"containers": [container]}}));
    ns.report_pod("signer", json!({"phase": "Running"}));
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
