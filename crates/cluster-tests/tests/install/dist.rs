//! The files of `make dist`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use testkit::{Cluster, SYSTEM_NAMESPACE, release::cluster_with, repository, steps::*};

fn unpack(dir: &Path, archive: &str) {
    command("tar").args(["-xf", archive]).current_dir(dir).run().success();
}

/// The one file in the image.
fn binary_in_image(dir: &Path, archive: &str) -> PathBuf {
    unpack(dir, archive);
    let manifest: Value = serde_json::from_slice(&fs::read(dir.join("manifest.json")).unwrap()).unwrap();
    assert_eq!(manifest[0]["RepoTags"][0], concat!("localhost/keywheel:", env!("CARGO_PKG_VERSION")));
    items(&manifest[0]["Layers"]).iter().for_each(|layer| unpack(dir, &text(layer)));
    dir.join("keywheel")
}

#[test]
fn a_releases_files_install_and_rotate_keys() {
    let scratch = tempfile::tempdir().unwrap();
    let (dir, release) = (scratch.path(), concat!("keywheel-", env!("CARGO_PKG_VERSION")));
    let for_machine = format!("{release}-linux-{}", std::env::consts::ARCH);
    command("cp").arg("-a").arg(repository("target/dist/.")).arg(dir).run().success();
    let checked = command("sha256sum").args(["-c", "SHA256SUMS"]).current_dir(dir).run().success();
    assert_eq!(checked.lines().count() + 1, fs::read_dir(dir).unwrap().count());

    let bill: Value = serde_json::from_slice(&fs::read(dir.join(format!("{for_machine}.cdx.json"))).unwrap()).unwrap();
    let has = |name: &str| items(&bill["components"]).iter().any(|component| component["name"] == name);
    assert_eq!(["keywheel", "aws-lc-sys", "age", "stateright"].map(has), [true, true, true, false]);

    let with_helm = cluster_with(&dir.join(format!("{release}.tgz")), json!({}));
    crate::rotate(&with_helm.namespace(), &binary_in_image(dir, &format!("{for_machine}.image.tar")));

    let with_kubectl = Cluster::empty();
    with_kubectl.kubectl(&["create", "namespace", SYSTEM_NAMESPACE]).success();
    with_kubectl.kubectl_apply(fs::read(dir.join(format!("{release}.yaml"))).unwrap()).success();
    with_kubectl.await_crd();
    crate::rotate(&with_kubectl.namespace(), &dir.join(for_machine));
}
