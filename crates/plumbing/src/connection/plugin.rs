//! Runs a credential plugin, such as those of the clouds. Its output is the credential, so no error quotes it.
//!
//! kube quotes the output of a plugin that fails, gives it piped input, and drops its token if it also has a certificate.

use std::{
    io::{ErrorKind, IsTerminal},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, anyhow, ensure};
use kube::config::{ExecConfig, ExecInteractiveMode};
use serde_json::json;

use super::{
    kubeconfig::documents,
    login::{Credential, bearer},
    tls,
};
use crate::escape::escape_controls;

pub fn run(exec: &ExecConfig) -> Result<Credential> {
    let program = exec.command.as_ref().context("its exec has no command; name the plugin's program there")?;
    // A whole command line in `command` may have a password among its arguments.
    let plugin = format!("the plugin {}", program.split_whitespace().next().unwrap_or_default());
    // Input that is not a terminal is the command's own, such as a token to verify.
    let is_interactive = exec.interactive_mode != Some(ExecInteractiveMode::Never) && std::io::stdin().is_terminal();
    ensure!(
        is_interactive || exec.interactive_mode != Some(ExecInteractiveMode::Always),
        "{plugin} has interactiveMode: Always, and standard input is not a terminal; run this from one"
    );
    let mut request =
        json!({"apiVersion": exec.api_version, "kind": "ExecCredential", "spec": {"interactive": is_interactive}});
    if let Some(cluster) = &exec.cluster {
        request["spec"]["cluster"] = json!(cluster);
    }
    let variables = exec
        .env
        .iter()
        .flatten()
        .filter_map(|variable| Some((variable.get("name")?, variable.get("value").map_or("", String::as_str))));
    let output = Command::new(program)
        .args(exec.args.iter().flatten())
        .envs(variables)
        .env("KUBERNETES_EXEC_INFO", request.to_string())
        .stdin(if is_interactive { Stdio::inherit() } else { Stdio::null() })
        .stderr(Stdio::inherit())
        .output();
    let output =
        output.map_err(|error| match (error.kind(), exec.install_hint.as_deref().unwrap_or_default().trim()) {
            (ErrorKind::NotFound, "") => {
                anyhow!("{plugin} was not found; install it, or correct exec.command")
            }
            (ErrorKind::NotFound, hint) => anyhow!("{plugin} was not found. {}", escape_controls(hint)),
            _ => anyhow!("cannot run {plugin}: {error}; check that it is an executable program"),
        })?;
    ensure!(output.status.success(), "{plugin} failed ({}); log in again, as for kubectl", output.status);
    credential(&output.stdout).with_context(|| format!("cannot use what {plugin} printed"))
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
