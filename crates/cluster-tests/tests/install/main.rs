//! Each way of installing, from outside the checkout, gives a keywheel that does the main job.

mod dist;
mod upgrade;

use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::json;

use testkit::{Background, Namespace, Run, SYSTEM_NAMESPACE, namespace, repository, wait_until};

/// Cargo, run in `dir`. It keeps the proxy variables for its downloads, and reuses the tests' compiled dependencies.
fn cargo(dir: &Path) -> Command {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(dir).env("CARGO_TARGET_DIR", target).stderr(Stdio::inherit());
    cargo
}

fn install_and_rotate(dir: &Path, source: &[&str]) {
    // With the checkout's own settings, Cargo could take the checkout's build for this source's, and compile nothing.
    let apart = format!("profile.dev.package.keywheel.codegen-units={}", rand::random_range(300..60_000));
    let install = ["install", "--locked", "--debug", "--root=installed", "--color=never", "--config", &apart];
    let output = cargo(dir).args(install).args(source).stderr(Stdio::piped()).run();
    assert!(output.stderr.contains("Compiling keywheel"), "{output:?}");
    output.success();

    rotate(&namespace(), &dir.join("installed/bin/keywheel"));
}

/// Runs `program` as the operator, with the rights that were installed, and checks that a token outlives a rotation.
fn rotate(ns: &Namespace, program: &Path) {
    let keywheel = || {
        let mut command = ns.command(program);
        command.current_dir(program.parent().unwrap());
        command
    };
    let cluster = ns.cluster();
    let kubeconfig =
        cluster.write_kubeconfig(cluster.server(), &cluster.token(SYSTEM_NAMESPACE, "keywheel"), ns.name());
    let args = ["operator", "--http-addr=127.0.0.1:0", "--watch-namespace", ns.name()];
    let _operator =
        Background::spawn(keywheel().args(args).env("KUBECONFIG", kubeconfig), &cluster.scratch("operator.log"));

    ns.policy("auth", json!({"algorithm": "ES256", "propagationDelay": "1s", "rotation": {"interval": "5s"}}));
    ns.ready("auth");
    let token = keywheel().args(["sign", "auth"]).run().success();
    let signed_with = ns.entries("auth")["current.kid"].clone();
    wait_until("a rotation", || ns.entries("auth")["current.kid"] != signed_with);
    keywheel().args(["verify", "auth", token.trim()]).run().success();
}

#[test]
#[ignore = "run by make install-check"]
fn the_packaged_crate_installs_and_rotates_keys() {
    let dir = tempfile::tempdir().unwrap();
    let package = ["package", "--locked", "--no-verify", "--allow-dirty", "--target-dir"];
    cargo(&repository("")).args(package).arg(dir.path()).run().success();
    let name = concat!("keywheel-", env!("CARGO_PKG_VERSION"));
    Command::new("tar").arg("-xzf").arg(format!("package/{name}.crate")).current_dir(&dir).run().success();
    install_and_rotate(dir.path(), &["--path", name]);
}

#[test]
#[ignore = "run by make install-check"]
fn the_last_commit_installs_from_a_git_url_and_rotates_keys() {
    let dir = tempfile::tempdir().unwrap();
    let url = format!("file://{}", env!("CARGO_MANIFEST_DIR"));
    install_and_rotate(dir.path(), &["--git", &url, "keywheel"]);
}
