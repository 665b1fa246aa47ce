//! The command line as a plugin of kubectl.

use testkit::{Run, assert_says, keywheel, namespace, tool};

#[test]
fn it_works_as_a_kubectl_plugin() {
    let (ns, bin) = (namespace(), tempfile::tempdir().unwrap());
    std::os::unix::fs::symlink(keywheel().get_program(), bin.path().join("kubectl-keywheel")).unwrap();
    let kubectl =
        |line: &str| ns.command(tool("kubectl")).env("PATH", bin.path()).args(line.split(' ')).run().success();
    assert_says(&kubectl("keywheel rotate --help"), &["Usage: kubectl keywheel rotate"]);
    assert_says(&kubectl("keywheel status -n default"), &["No policies"]);
}
