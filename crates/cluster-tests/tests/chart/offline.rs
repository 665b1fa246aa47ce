//! The checks of the chart that need neither Helm nor a cluster, so that `make unit` runs them.

use serde_json::Value;
use testkit::{Run, keywheel};

use crate::generated::read;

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
