//! Files that are derived from others are up to date.

use serde_json::{Value, json};
use testkit::{
    Run, hack,
    release::{find, render},
    repository,
};

pub fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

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
