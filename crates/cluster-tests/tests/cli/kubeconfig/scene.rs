//! Runs both programs, and compares who the API server took each of them for.
//!
//! The users have no rights. So the server refuses them, with a message that names the user and the namespace.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::{Output, binary, imports::merged, steps::*, tool};

/// Stands for any credential that is not a real token.
pub const PASSWORD: &str = "hunter2";

pub struct Scene {
    pub ns: Namespace,
    /// The tokens of the ServiceAccounts `alice` and `bob`.
    pub alice: String,
    pub bob: String,
    home: TempDir,
}

impl Scene {
    pub fn new() -> Self {
        let ns = namespace();
        let [alice, bob] = ["alice", "bob"].map(|name| {
            ns.create(json!({"kind": "ServiceAccount", "metadata": {"name": name}}));
            ns.cluster().token(ns.name(), name)
        });
        Self { ns, alice, bob, home: TempDir::new().unwrap() }
    }

    /// A path in the home directory, which is not the working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, contents).unwrap();
        path
    }

    pub fn script(&self, name: &str, body: &str) -> PathBuf {
        // Another thread's child could inherit a file that this process had open for writing, which could then not be run.
        let (text, path) = (self.write(&format!("{name}.txt"), format!("#!/bin/sh\n{body}\n")), self.path(name));
        Command::new("cp").arg(text).arg(&path).run().success();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).unwrap();
        path
    }

    /// The API server's certificate authority, as PEM.
    pub fn authority(&self) -> String {
        std::fs::read_to_string(self.ns.cluster().ca_file()).unwrap()
    }

    /// A kubeconfig whose entries are all called `test`. `changes` are made to a cluster that works.
    pub fn config(&self, changes: Value, user: Value) -> Value {
        let (server, authority) = (self.ns.cluster().server(), base64(self.authority()));
        let cluster = merged(json!({"server": server, "certificate-authority-data": authority}), changes);
        json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": self.ns.name()}}],
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": user}],
        })
    }

    /// A case whose `KUBECONFIG` is the file `config`, with these contents.
    pub fn file(&self, contents: impl AsRef<[u8]>) -> Case<'_> {
        self.files(&[&self.write("config", contents)])
    }

    pub fn files(&self, paths: &[&Path]) -> Case<'_> {
        let case = Case { scene: self, env: Vec::new(), args: Vec::new() };
        case.env("HOME", self.home.path()).env("KUBECONFIG", std::env::join_paths(paths).unwrap())
    }

    pub fn user(&self, user: Value) -> Case<'_> {
        self.file(self.config(json!({}), user).to_string())
    }

    /// A case with alice's token.
    pub fn cluster(&self, changes: Value) -> Case<'_> {
        self.file(self.config(changes, json!({"token": self.alice})).to_string())
    }
}

#[must_use]
pub struct Case<'a> {
    scene: &'a Scene,
    env: Vec<(&'static str, OsString)>,
    args: Vec<String>,
}

impl Case<'_> {
    pub fn env(mut self, name: &'static str, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name, value.as_ref().into()));
        self
    }

    pub fn arg(mut self, argument: impl Into<String>) -> Self {
        self.args.push(argument.into());
        self
    }

    pub fn command(&self, program: impl AsRef<OsStr>, args: &[&str]) -> Command {
        let mut command = self.scene.ns.command(program);
        command.envs(self.env.iter().cloned()).args(args).args(&self.args);
        command
    }

    pub fn kubectl(&self) -> Output {
        self.command(tool("kubectl"), &["get", "jwtsecretpolicies"]).run()
    }

    #[track_caller]
    pub fn keywheel(&self) -> Output {
        let output = self.command(binary(), &["status"]).run();
        for secret in [self.scene.alice.as_str(), self.scene.bob.as_str(), PASSWORD, "PRIVATE KEY"] {
            assert!(!output.stdout.contains(secret) && !output.stderr.contains(secret), "{output:?} shows {secret}");
        }
        output
    }

    /// What the API server says to this user in the scene's namespace.
    pub fn refusal_of(&self, user: &str) -> String {
        let namespace = self.scene.ns.name();
        format!(
            r#"{user}" cannot list resource "jwtsecretpolicies" in API group "keywheel.dev" in the namespace "{namespace}""#
        )
    }

    #[track_caller]
    pub fn both_are(&self, user: &str) {
        assert_says(&self.kubectl().failure(), &[&self.refusal_of(user)]);
        self.keywheel_says(&[&self.refusal_of(user)]);
    }

    /// Neither gets as far as a refusal of rights, and keywheel's error has these parts.
    #[track_caller]
    pub fn both_fail(&self, parts: &[&str]) {
        let kubectl = self.kubectl().failure();
        assert!(!kubectl.contains("cannot list resource"), "{kubectl}");
        self.keywheel_says(parts);
    }

    #[track_caller]
    pub fn keywheel_says(&self, parts: &[&str]) {
        let output = self.keywheel();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert_says(&output.stderr, parts);
    }
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}
