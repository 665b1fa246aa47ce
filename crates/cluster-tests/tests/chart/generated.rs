//! Files that are derived from others, or that describe them, are up to date.

use serde_json::{Value, json};
use testkit::{fixture::read, hack, keywheel, release::*, steps::*};

#[test]
fn the_chart_passes_the_crd_on_unchanged() {
    // Helm writes 2.0 as 2.
    fn as_floats(value: &Value) -> Value {
        match value {
            Value::Number(number) => json!(number.as_f64()),
            Value::Array(items) => items.iter().map(as_floats).collect(),
            Value::Object(fields) => fields.iter().map(|(name, value)| (name.clone(), as_floats(value))).collect(),
            other => other.clone(),
        }
    }
    let source: Value = serde_saphyr::from_str(&read("crds/jwtsecretpolicies.yaml")).unwrap();
    let objects = render(json!({}));
    let rendered = find(&objects, "CustomResourceDefinition", "jwtsecretpolicies.keywheel.dev");
    assert!(as_floats(&rendered["spec"]) == as_floats(&source["spec"]));
}

#[test]
fn the_plain_manifests_are_what_the_chart_renders() {
    let parse = |text: &str| serde_saphyr::from_multiple::<Value>(text).unwrap();
    let rendered = hack("render-deploy.sh").run().success();
    assert!(parse(&read("deploy/keywheel.yaml")) == parse(&rendered), "deploy/ is stale: run `make generate`");
}

#[test]
fn the_crd_files_are_what_the_binary_prints() {
    let printed = keywheel().arg("crd").run().success();
    for path in ["crds/jwtsecretpolicies.yaml", "charts/keywheel/files/jwtsecretpolicies.yaml"] {
        assert!(read(path).trim_end() == printed.trim_end(), "{path} is stale: run `make generate`");
    }
}

#[test]
fn the_chart_has_the_version_of_the_crate() {
    let chart: Value = serde_saphyr::from_str(&read("charts/keywheel/Chart.yaml")).unwrap();
    assert_eq!([&chart["version"], &chart["appVersion"]], [env!("CARGO_PKG_VERSION"); 2]);
}

#[test]
fn every_value_is_documented() {
    fn leaves(path: &str, schema: &Value) -> Vec<String> {
        let Some(properties) = schema["properties"].as_object() else { return vec![path[1..].into()] };
        properties.iter().flat_map(|(name, schema)| leaves(&format!("{path}.{name}"), schema)).collect()
    }
    let page = read("docs/chart.md");
    let documented = |value: &String| {
        let for_either_pod = value.replace("operator.", "POD.").replace("serve.", "POD.");
        [value, &for_either_pod].iter().any(|name| page.contains(&format!("`{name}`")))
    };
    let mut missing = leaves("", &serde_json::from_str(&read("charts/keywheel/values.schema.json")).unwrap());
    missing.retain(|value| !documented(value));
    assert_eq!(missing, [""; 0]);
}
