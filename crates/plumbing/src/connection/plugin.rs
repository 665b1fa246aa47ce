//! Runs a credential plugin, such as those of the clouds. Its output is the credential, so no error quotes it.

use std::{
    io::{ErrorKind, IsTerminal},
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, anyhow, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use super::{
    kubeconfig::{Cluster, Entry, Exec, User, documents, has_name},
    login::{Credential, bearer},
    tls,
};
use crate::escape::escape_controls;

/// The cluster's extension of this name is passed to the plugin.
const EXTENSION: &str = "client.authentication.k8s.io/exec";

pub struct Plugin {
    program: PathBuf,
    exec: Exec,
    cluster: Value,
}

impl Plugin {
    pub fn new(user: &Entry<User>, exec: &Exec, cluster: &Cluster, authorities: Option<&[u8]>) -> Self {
        let extension = cluster.extensions.iter().find(|extension| has_name(extension, EXTENSION));
        let members = [
            ("server", json!(cluster.server)),
            ("tls-server-name", json!(cluster.tls_server_name)),
            ("insecure-skip-tls-verify", json!(cluster.insecure_skip_tls_verify)),
            ("certificate-authority-data", json!(BASE64_STANDARD.encode(authorities.unwrap_or_default()))),
            ("proxy-url", json!(cluster.proxy_url)),
            ("disable-compression", json!(cluster.disable_compression)),
            ("config", json!(extension.map(|it| &it["extension"]))),
        ];
        let cluster = members.into_iter().filter(|(_, value)| *value != "" && *value != false).collect();
        // A bare name is looked for on the PATH.
        let program = if exec.command.contains('/') { user.resolve(&exec.command) } else { (&exec.command).into() };
        Self { program, exec: exec.clone(), cluster }
    }

    pub fn run(&self) -> Result<Credential> {
        let Self { program, exec, cluster } = self;
        ensure!(!exec.command.is_empty(), "its exec has no command; name the plugin's program there");
        // A whole command line in `command` may have a password among its arguments.
        let plugin = format!("the plugin {}", exec.command.split_whitespace().next().unwrap_or_default());
        // Input that is not a terminal is the command's own, such as a token to verify.
        let is_interactive = exec.interactive_mode != "Never" && std::io::stdin().is_terminal();
        ensure!(
            is_interactive || exec.interactive_mode != "Always",
            "{plugin} has interactiveMode: Always, and standard input is not a terminal; run this from one"
        );
        let mut request =
            json!({"apiVersion": exec.api_version, "kind": "ExecCredential", "spec": {"interactive": is_interactive}});
        if exec.provide_cluster_info {
            request["spec"]["cluster"] = cluster.clone();
        }
        let output = Command::new(program)
            .args(&exec.args)
            .envs(exec.env.iter().map(|variable| (&variable.name, &variable.value)))
            .env("KUBERNETES_EXEC_INFO", request.to_string())
            .stdin(if is_interactive { Stdio::inherit() } else { Stdio::null() })
            .stderr(Stdio::inherit())
            .output();
        let output = output.map_err(|error| match (error.kind(), exec.install_hint.trim()) {
            (ErrorKind::NotFound, "") => {
                anyhow!("{plugin} was not found; install it, or correct exec.command")
            }
            (ErrorKind::NotFound, hint) => anyhow!("{plugin} was not found. {}", escape_controls(hint)),
            _ => anyhow!("cannot run {plugin}: {error}; check that it is an executable program"),
        })?;
        ensure!(output.status.success(), "{plugin} failed ({}); log in again, as for kubectl", output.status);
        credential(&output.stdout).with_context(|| format!("cannot use what {plugin} printed"))
    }
}

fn credential(output: &[u8]) -> Result<Credential> {
    let reply = documents(output).ok().and_then(|documents| documents.into_iter().next());
    let reply = reply.context("it is not an ExecCredential; have the plugin print its messages to standard error")?;
    let field = |name: &str| reply["status"][name].as_str().filter(|text| !text.is_empty());
    let pair = field("clientCertificateData").zip(field("clientKeyData"));
    ensure!(
        field("token").is_some() || pair.is_some(),
        "its status has neither a token nor a certificate with a key; log in again, as for kubectl"
    );
    let expires_at = field("expirationTimestamp").map(str::parse).transpose().ok();
    Ok(Credential {
        authorization: field("token").map(bearer).transpose()?,
        identity: pair.map(|(chain, key)| tls::identity(chain.as_bytes(), key.as_bytes())).transpose()?,
        expires_at: expires_at.context("its expirationTimestamp is not an RFC 3339 time; correct the plugin")?,
    })
}
