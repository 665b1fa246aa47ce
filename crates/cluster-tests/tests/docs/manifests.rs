//! Every YAML example goes to a real API server, and every policy among them to a real operator.

use std::fs;

use serde_json::{Value, json};
use testkit::{Cluster, Namespace, eventually, items, namespace, repository};

use crate::pages;

/// The `yaml` blocks of a page, also those indented in a list.
fn blocks(page: &str) -> Vec<String> {
    let mut lines = page.lines();
    let mut blocks = Vec::new();
    while let Some(indent) = lines.find_map(|line| line.strip_suffix("```yaml")) {
        let body = lines.by_ref().take_while(|line| line.trim() != "```");
        blocks.push(body.map(|line| format!("{}\n", line.strip_prefix(indent).unwrap_or(line))).collect());
    }
    blocks
}

/// Applies an overlay from a folder beside a copy of `deploy/`, on a cluster with nothing installed.
fn apply_overlay(text: &str) {
    let (cluster, dir) = (Cluster::empty(), tempfile::tempdir().unwrap());
    std::os::unix::fs::symlink(repository("deploy"), dir.path().join("deploy")).unwrap();
    let mine = dir.path().join("mine");
    fs::create_dir(&mine).unwrap();
    fs::write(mine.join("kustomization.yaml"), text).unwrap();
    cluster.kubectl(&["apply", "-k", mine.to_str().unwrap()]).success();
    let operator = cluster.in_namespace("keywheel-system").get("Deployment", "keywheel").unwrap();
    let image = operator["spec"]["template"]["spec"]["containers"][0]["image"].as_str().unwrap();
    assert!(image.starts_with("registry.example.com/"), "{image}");
}

/// A policy that imports has no source here, so asking for one is as far as it can get.
fn assert_works(ns: &Namespace, policy: &Value) {
    let name = policy["metadata"]["name"].as_str().unwrap();
    let _operator = ns.operator().cluster_wide().start();
    let ready = eventually("a status", || ns.condition(name, "Ready"));
    let wanted = if policy["spec"]["import"].is_null() { "KeysDelivered" } else { "ConsentMissing" };
    assert_eq!(ready["reason"], wanted, "{ready}");
    assert_eq!(ns.condition(name, "Degraded"), None);
}

#[test]
fn every_yaml_block_applies() {
    let cluster = Cluster::private();
    let mut policies = 0;
    for (page, text) in pages() {
        assert_eq!(blocks(&text).len(), text.matches("```yaml").count(), "{} has an odd fence", page.display());
        for block in blocks(&text) {
            let object: Value = serde_saphyr::from_str(&block).unwrap();
            let ns = match object["metadata"]["namespace"].as_str() {
                Some(name) => cluster.namespace_named(name),
                None => cluster.namespace(),
            };
            match object["kind"].as_str().unwrap() {
                "Kustomization" => apply_overlay(&block),
                "Application" => {
                    // Argo CD is not here, so its kind gets a CRD that checks no field.
                    let schema = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
                    let version = json!({"name": "v1alpha1", "served": true, "storage": true, "schema": {"openAPIV3Schema": schema}});
                    cluster.apply(json!({
                        "kind": "CustomResourceDefinition", "metadata": {"name": "applications.argoproj.io"},
                        "spec": {
                            "group": "argoproj.io", "scope": "Namespaced", "versions": [version],
                            "names": {"kind": "Application", "plural": "applications"},
                        },
                    }));
                    eventually("the Application", || ns.kubectl_apply(&block).status.success().then_some(()));
                }
                kind => {
                    ns.kubectl_apply(&block).success();
                    if kind == "JwtSecretPolicy" {
                        assert_works(&ns, &object);
                        policies += 1;
                    }
                }
            }
        }
    }
    assert!(policies > 5);
}

#[test]
fn each_profile_has_the_retention_that_the_manual_gives() {
    let ns = namespace();
    let _operator = ns.operator().start();
    ns.kubectl(&["apply", "-f", "examples/policies"]).success();
    let manual = fs::read_to_string(repository("docs/policy.md")).unwrap();
    let profiles = [("development", "1h30m"), ("high-security", "12h"), ("production", "48h"), ("quarterly", "168h")];
    assert_eq!(ns.list("JwtSecretPolicy").len(), profiles.len());
    for (name, retention) in profiles {
        let status = ns.ready(name);
        assert_eq!((&status["retention"], items(&status["keys"]).len()), (&json!(retention), 2));
        let row = manual.lines().find(|line| line.starts_with(&format!("| [{name}]"))).unwrap();
        assert!(row.ends_with(&format!("| {retention} |")), "{row}");
    }
    assert!(ns.status("production")["nextRotationAt"].as_str().unwrap().ends_with("-01T02:00:00Z"));
}
