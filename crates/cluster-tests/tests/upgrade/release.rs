//! An earlier release of keywheel, from the git history.

use std::path::PathBuf;

use testkit::{Cluster, Run, SYSTEM_NAMESPACE, hack};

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
        let (cluster, chart) = (Cluster::empty(), self.dir.join("charts/keywheel"));
        let (chart, values) = (chart.to_str().unwrap(), "--set=serve.enabled=true,networkPolicy.enabled=true");
        cluster.helm(&["install", "keywheel", chart, "-n", SYSTEM_NAMESPACE, "--create-namespace", values]).success();
        cluster.await_crd();
        cluster
    }
}
