//! An earlier release of keywheel, from the git history.

use std::path::PathBuf;

use serde_json::{Value, json};
use testkit::{Cluster, SYSTEM_NAMESPACE, hack, release::*, steps::*};

/// The commits of 0.1.0 and 0.2.0.
pub const FIRST: &str = "ac849ce";
pub const SECOND: &str = "d8523f5";

pub struct Release {
    /// Its checkout.
    pub dir: PathBuf,
    pub program: PathBuf,
}

impl Release {
    pub fn of(commit: &str) -> Self {
        let dir = PathBuf::from(hack("earlier-release.sh").arg(commit).run().success().trim());
        Self { program: dir.join("bin/keywheel"), dir }
    }

    /// A new cluster with this release's chart.
    pub fn install(&self) -> Cluster {
        cluster_with(&self.dir.join(CHART), json!({"serve": {"enabled": true}, "networkPolicy": {"enabled": true}}))
    }
}

/// Upgrades the release to today's chart. `values` is Helm's flag for what becomes of the old values.
pub fn upgrade_chart(ns: &Namespace, values: &str) {
    ns.cluster().helm(&["upgrade", "keywheel", CHART, values, "-n", SYSTEM_NAMESPACE]).success();
}

/// The name and the entries of every output in the cluster.
pub fn outputs(api: &Api) -> Vec<Value> {
    let list = |kind| {
        let path = format!("/api/v1/{kind}?labelSelector=keywheel.dev/policy");
        items(&api.request("GET", &path, &Value::Null).unwrap()["items"]).to_vec()
    };
    let objects = ["secrets", "configmaps"].into_iter().flat_map(list);
    let outputs = objects.filter(|object| object["type"] != "keywheel.dev/keyring");
    outputs.map(|output| json!([output["metadata"]["name"], output["data"]])).collect()
}
