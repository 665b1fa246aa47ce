//! The chart's alerts and dashboard, against promtool.

use serde_json::{Value, json};
use testkit::{Output, Run, command, items, release::rules_and_dashboard, repository, tool};

fn promtool(rules: &Value, args: &[&str]) -> Output {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("rules.json"), rules.to_string()).unwrap();
    let tests = repository("crates/cluster-tests/tests/interop/alerts.test.yaml");
    std::fs::copy(tests, dir.path().join("alerts.test.yaml")).unwrap();
    command(tool("promtool")).args(args).current_dir(&dir).run()
}

#[test]
fn each_alert_fires_when_it_should_and_only_then() {
    promtool(&rules_and_dashboard().0, &["test", "rules", "alerts.test.yaml"]).success();
}

#[test]
fn the_dashboards_queries_are_valid() {
    let (_, dashboard) = rules_and_dashboard();
    let queries = items(&dashboard["panels"]).iter().flat_map(|panel| items(&panel["targets"]));
    let rules = queries.enumerate().map(|(index, query)| {
        json!({"record": format!("query{index}"), "expr": query["expr"].as_str().unwrap().replace("$__rate_interval", "5m")})
    });
    let rules: Vec<_> = rules.collect();
    assert!(rules.len() >= items(&dashboard["panels"]).len());
    promtool(&json!({"groups": [{"name": "dashboard", "rules": rules}]}), &["check", "rules", "rules.json"]).success();
}
