//! Finds the cluster and its credentials in the same way as kubectl.
//!
//! kube merges the kubeconfigs, resolves the context, and sets up TLS and impersonation. Each module here covers something
//! that docs/cli.md promises and kube does not do, and says what that is.
//!
//! No error here shows a credential. Nor does one show a path that could not be read, because a common mistake is to put a
//! file's contents where its path belongs.

mod kubeconfig;
mod login;
mod oidc;
mod plugin;
mod proxy;
mod tls;
mod transport;
mod url;

use std::{
    collections::HashMap,
    env,
    io::ErrorKind,
    mem,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use http::Uri;
use kube::{
    client::{
        ConfigExt,
        middleware::{BaseUriLayer, ExtraHeadersLayer},
    },
    config::{AuthInfo, Kubeconfig, KubeconfigError, LoadDataError},
};
use tower::ServiceBuilder;

use kubeconfig::Files;
use login::Login;
use proxy::Proxy;
use transport::Route;
pub use transport::{Service, Transport};
use url::Url;

const NO_CLUSTER: &str = "no cluster to talk to";
const NOT_A_URL: &str = "its server is not a URL; write it as https://HOST:PORT";
const NAME_A_CLUSTER: &str = "set KUBECONFIG or pass --kubeconfig and --context, as for kubectl";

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
    /// Finds the cluster and logs in. That may wait for a person, so it is not left to a request that has a timeout.
    pub async fn config(&self) -> Result<Config> {
        let Files { merged, of_user } = self.read()?;
        let (is_empty, mut kubeconfig) = (merged.is_none(), merged.unwrap_or_default());
        let chosen = self.context.clone().filter(|name| !name.is_empty());
        let mut config = match chosen.or(kubeconfig.current_context.take()) {
            Some(name) => Config::of_context(kubeconfig, name, &of_user).await?,
            None => match kube::Config::incluster() {
                Ok(pod) if self.kubeconfig.is_none() => {
                    Config::without_proxy(pod).await.context("cannot use the pod's ServiceAccount")?
                }
                _ if is_empty => bail!("{NO_CLUSTER}: no kubeconfig was found, or it is empty; {NAME_A_CLUSTER}"),
                _ => bail!("{NO_CLUSTER}: the kubeconfig has no current-context; {NAME_A_CLUSTER}"),
            },
        };
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        Ok(config)
    }

    /// Unlike kube, this passes over a file of `KUBECONFIG` that is missing.
    fn read(&self) -> Result<Files> {
        let mut files = Files::default();
        let unreadable = |which: &str, error| anyhow!("{NO_CLUSTER}: cannot read {which}: {error}; {NAME_A_CLUSTER}");
        if let Some(path) = &self.kubeconfig {
            let bytes = std::fs::read(path).map_err(|error| unreadable("the file that --kubeconfig names", error))?;
            files.add(path, &bytes)?;
        } else if let Some(list) = env::var_os("KUBECONFIG").filter(|list| !list.is_empty()) {
            for (number, path) in (1..).zip(env::split_paths(&list)) {
                match std::fs::read(&path) {
                    Ok(bytes) => files.add(&path, &bytes)?,
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(error) => return Err(unreadable(&format!("file number {number} of KUBECONFIG"), error)),
                }
            }
        } else if let Some(path) = env::home_dir().map(|home| home.join(".kube/config")) {
            match std::fs::read(&path) {
                Ok(bytes) => files.add(&path, &bytes)?,
                // A platform that assigns a pod's user id may give it a home that it cannot enter.
                Err(error) if error.kind() == ErrorKind::NotFound || kube::Config::incluster().is_ok() => {}
                Err(error) => return Err(unreadable("~/.kube/config", error)),
            }
        }
        Ok(files)
    }
}

/// A cluster, with all that is needed to send it requests.
pub struct Config {
    /// The server's address. It has no user name or password in it, so it may be shown.
    pub cluster_url: Uri,
    pub default_namespace: String,
    pub transport: Arc<Transport>,
    impersonation: ExtraHeadersLayer,
}

impl Config {
    /// What sends the requests. It repeats none, because repeating a write that had succeeded would be reported as a
    /// conflict.
    pub fn service(self) -> Service {
        let layers = ServiceBuilder::new().layer(BaseUriLayer::new(self.cluster_url)).layer(self.impersonation);
        let transport = self.transport;
        Service::new(layers.service_fn(move |request| transport.clone().send(request)))
    }

    /// A server that is reached without a proxy, with a token and nothing else. No file is read, and no plugin run.
    pub async fn direct(server: &str, authorities: &[u8], token: &str) -> Result<Self> {
        let mut config = tls::trusting(server.parse()?, Some(authorities));
        config.auth_info.token = Some(token.into());
        Self::without_proxy(config).await
    }

    async fn without_proxy(mut config: kube::Config) -> Result<Self> {
        let mut login = Login::of(mem::take(&mut config.auth_info), "", Path::new(""))?;
        let (credential, impersonation) = (login.obtain().await?, config.extra_headers_layer()?);
        let transport = Transport::new(Route::new(&config, None)?, login, credential);
        let kube::Config { cluster_url, default_namespace, .. } = config;
        Ok(Self { cluster_url, default_namespace, transport, impersonation })
    }

    async fn of_context(kubeconfig: Kubeconfig, name: String, user_files: &HashMap<String, PathBuf>) -> Result<Self> {
        let context = kubeconfig.contexts.iter().find(|entry| entry.name == name);
        let context = context.and_then(|entry| entry.context.clone()).with_context(|| {
            format!(
                "{NO_CLUSTER}: there is no context {name:?}; `kubectl config get-contexts` lists those for --context"
            )
        })?;
        let cluster = kubeconfig.clusters.iter().find(|entry| entry.name == context.cluster);
        let cluster = cluster.and_then(|entry| entry.cluster.clone()).with_context(|| {
            format!(
                "{NO_CLUSTER}: the context {name:?} names the cluster {:?}, which no kubeconfig defines; add it to \
                 KUBECONFIG",
                context.cluster
            )
        })?;
        let user_name = context.user.unwrap_or_default();
        let file = user_files.get(&user_name).cloned().unwrap_or_default();
        let in_cluster = || format!("cannot use the cluster {:?}", context.cluster);
        let as_user = || format!("cannot log in as the user {user_name:?} of {}", file.display());

        let config = kube::Config::try_from(Kubeconfig { current_context: Some(name), ..kubeconfig });
        let mut config = config.map_err(explain).with_context(in_cluster)?;
        let server = server(&config).with_context(in_cluster)?;
        let impersonation = config.extra_headers_layer().ok();
        let impersonation = impersonation
            .context("one of its `as` fields has a line break or the like; remove that")
            .with_context(as_user)?;
        let user = mem::take(&mut config.auth_info);
        let proxy = Proxy::choose(&server, cluster.proxy_url.as_deref()).with_context(in_cluster)?;
        let route = Route::new(&config, proxy).with_context(in_cluster)?;

        // kubectl sends no credentials without TLS. On this machine alone they are safe, and a sidecar may need them.
        let stays_local = server.is_loopback() && cluster.proxy_url.is_none();
        let is_safe = server.is_https() || (server.scheme.is_some() && stays_local);
        let user = if is_safe { user } else { AuthInfo::default() };
        let mut login = Login::of(user, &user_name, &file).with_context(as_user)?;
        if let Some((name, password)) = &server.login {
            login.prefer(name, password)?;
        }
        let credential = login.obtain().await.with_context(as_user)?;
        let (cluster_url, default_namespace) = (server.to_uri().with_context(in_cluster)?, config.default_namespace);
        Ok(Self { cluster_url, default_namespace, transport: Transport::new(route, login, credential), impersonation })
    }
}

fn server(config: &kube::Config) -> Result<Url> {
    let url = Url::parse(&config.cluster_url.to_string());
    let url = url.filter(|url| matches!(url.scheme.as_deref(), None | Some("http" | "https"))).context(NOT_A_URL)?;
    // To kubectl, no scheme means plain HTTP, and it ignores these settings. Whoever wrote them meant something else.
    ensure!(
        url.scheme.is_some() || !(config.accept_invalid_certs || config.root_cert.is_some()),
        "its server has no scheme; put https:// in front, or http:// if it has no TLS"
    );
    Ok(url)
}

/// kube's messages may quote a field, and name no fix.
fn explain(error: KubeconfigError) -> anyhow::Error {
    match error {
        KubeconfigError::MissingClusterUrl | KubeconfigError::ParseClusterUrl(_) => anyhow!(NOT_A_URL),
        KubeconfigError::ParseProxyUrl(_) => {
            anyhow!(
                "proxy-url or HTTPS_PROXY is not a URL; write it as http://HOST:PORT, and percent-encode any password"
            )
        }
        KubeconfigError::LoadCertificateAuthority(LoadDataError::ReadFile(error, _)) => anyhow!(
            "cannot read the file that its certificate-authority names: {error}; correct the path, or use \
             certificate-authority-data"
        ),
        // The context and the cluster are known to exist, so only the authority is left to be wrong.
        _ => anyhow!("its certificate authority is damaged; give a PEM file, in base64 if it is inline"),
    }
}
