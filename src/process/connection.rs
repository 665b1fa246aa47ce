//! Finds the cluster and its credentials in the same way as kubectl.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use kube::{
    Config,
    config::{KubeConfigOptions, Kubeconfig, KubeconfigError},
};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct Connection {
    /// The kubeconfig file [default: $KUBECONFIG, ~/.kube/config, then the pod's ServiceAccount]
    #[arg(long, global = true, value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,
    /// The kubeconfig context [default: the current one]
    #[arg(long, global = true, value_name = "NAME")]
    pub context: Option<String>,
    /// The namespace [default: the context's, or the pod's]
    #[arg(short, long, global = true, value_name = "NAME")]
    pub namespace: Option<String>,
}

impl Connection {
    /// The client's settings, with `-n` as their default namespace.
    pub async fn config(&self) -> Result<Config> {
        let options = KubeConfigOptions { context: self.context.clone(), ..Default::default() };
        let file = self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        let chosen = self.kubeconfig.is_some() || self.context.is_some() || std::env::var_os("KUBECONFIG").is_some();
        let mut config = match file {
            Ok(file) => Config::from_custom_kubeconfig(file, &options).await.map_err(explain)?,
            Err(error) if chosen => return Err(explain(error)),
            Err(error) => Config::incluster().map_err(|_| explain(error))?,
        };
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        // kube's retries are off because they also repeat writes, and repeating a write that had succeeded would be
        // reported as a conflict.
        config.default_retry = false;
        Ok(config)
    }
}

fn explain(error: KubeconfigError) -> anyhow::Error {
    let cause = match error {
        // The parser's message is left out because it quotes the file, which contains credentials.
        KubeconfigError::Parse(_) => "the kubeconfig is not valid YAML".to_owned(),
        error => error.to_string(),
    };
    anyhow!("no cluster to talk to: {cause}; set KUBECONFIG or pass --kubeconfig and --context, as for kubectl")
}
