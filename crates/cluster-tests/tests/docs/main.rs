//! Every YAML example in the README and the manual goes to a real API server, and every policy among them to a real
//! operator. `tests/manual` checks the rest of those pages.

use std::fs;

use serde_json::{Value, json};
use testkit::{Cluster, fixture::read, repository, steps::*};

/// The path and the text of each page in `docs/`, and of those beside the README.
fn pages() -> Vec<(std::path::PathBuf, String)> {
    let docs = fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.chain(["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md"].map(repository));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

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
                // The suite `chart` applies it, on a cluster that has no Helm release.
                "Kustomization" => assert!(page.ends_with("install.md")),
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
    let (ns, _operator) = start();
    ns.kubectl(&["apply", "-f", "examples/policies"]).success();
    let manual = read("docs/policy.md");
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
