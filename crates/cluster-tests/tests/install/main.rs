//! Each way of installing, from outside the checkout, gives a keywheel that does the main job.

mod dist;

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::json;
use testkit::{repository, steps::*};

const VERSION: &str = env!("CARGO_PKG_VERSION");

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
    let _operator = ns.operator().program(program).start();

    ns.ready_policy("auth", json!({"algorithm": "ES256", "propagationDelay": "1s", "rotation": {"interval": "5s"}}));
    let token = keywheel().args(["sign", "auth"]).run().success();
    ns.successor("auth", &ns.signer("auth"));
    keywheel().args(["verify", "auth", token.trim()]).run().success();
}

#[test]
fn the_packaged_crates_install_and_rotate_keys() {
    let dir = tempfile::tempdir().unwrap();
    let package = ["package", "--locked", "--no-verify", "--allow-dirty", "--target-dir"];
    cargo(&repository("")).args(package).arg(dir.path()).run().success();

    // The packages name each other as crates of the registry, so each is replaced by its own file.
    let mut patches = String::from("[patch.crates-io]\n");
    for entry in fs::read_dir(dir.path().join("package")).unwrap() {
        let file = entry.unwrap().file_name().into_string().unwrap();
        let Some(name) = file.strip_suffix(&format!("-{VERSION}.crate")) else { continue };
        Command::new("tar").arg("-xzf").arg(format!("package/{file}")).current_dir(&dir).run().success();
        if name != "keywheel" {
            patches += &format!("{name}.path = '{name}-{VERSION}'\n");
        }
    }
    fs::create_dir(dir.path().join(".cargo")).unwrap();
    fs::write(dir.path().join(".cargo/config.toml"), patches).unwrap();

    // This also writes the replacements into the package's Cargo.lock, and changes no other version.
    let root = format!("keywheel-{VERSION}");
    let metadata = cargo(&dir.path().join(&root)).args(["metadata", "--format-version=1"]).run().success();
    let metadata = parse(&metadata);
    let packages = items(&metadata["packages"]);
    let ours: Vec<_> = packages.iter().filter(|package| text(&package["name"]).starts_with("keywheel")).collect();
    assert!(ours.len() > 1 && ours.iter().all(|package| package["source"].is_null()), "{ours:?}");
    install_and_rotate(dir.path(), &["--path", &root]);
}

#[test]
fn the_last_commit_installs_from_a_git_url_and_rotates_keys() {
    let dir = tempfile::tempdir().unwrap();
    let url = format!("file://{}", repository("").display());
    install_and_rotate(dir.path(), &["--git", &url, "keywheel"]);
}
