use std::process::Command;

use testkit::{Run, repository};

fn tree(flags: &[&str]) -> Vec<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["tree", "--locked", "--package=keywheel", "--edges", "normal,build", "--prefix", "none"])
        .current_dir(repository(""));
    cargo.args(flags).run().success().lines().filter_map(|line| line.split(' ').next()).map(Into::into).collect()
}

#[test]
fn without_default_features_there_is_no_kube_or_tokio_in_the_tree() {
    let (library, binary) = (tree(&["--no-default-features"]), tree(&[]));
    for family in ["kube", "k8s", "tokio", "hyper"] {
        let is_in = |tree: &[String]| tree.iter().any(|name| name.starts_with(family));
        assert!(is_in(&binary), "the binary has no {family}, so this proves nothing");
        assert!(!is_in(&library), "{family} is in {library:?}");
    }
}
