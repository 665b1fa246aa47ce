//! Finds the cluster and its credentials in the same way as kubectl.
//!
//! `kubeconfig` reads and merges the files, `proxy` chooses the route, `login` gets the credentials, from `plugin` or
//! `oidc` if need be, and `transport` sends the requests.
//!
//! kube can do all of this itself, but it fails on files that kubectl takes. It refuses an X.509 v1 client certificate and
//! a token file that ends in a line break, and it has other rules for proxies. It also quotes a failed plugin's output, and
//! does not save a new OIDC refresh token, which logs the user out of kubectl.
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

use std::{env, io::ErrorKind, path::PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use http::Uri;
use kube::client::{
    ConfigExt,
    middleware::{BaseUriLayer, ExtraHeadersLayer},
};
use tokio_rustls::rustls::pki_types::ServerName;
use tower::ServiceBuilder;

use kubeconfig::{Cluster, Entry, Kubeconfig, User};
use login::{Credential, Login};
use proxy::Proxy;
pub use transport::{BearerToken, Service};
use transport::{Route, Transport};
use url::Url;

const NO_CLUSTER: &str = "no cluster to talk to";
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
        let files = self.read()?;
        let chosen = self.context.as_deref().filter(|name| !name.is_empty());
        let mut config = match chosen.or_else(|| files.current_context()) {
            Some(name) => Config::of_context(&files, name).await?,
            None => match kube::Config::incluster() {
                Ok(pod) if self.kubeconfig.is_none() => Config::of_pod(pod).await?,
                _ if files.is_empty() => {
                    bail!("{NO_CLUSTER}: no kubeconfig was found, or it is empty; {NAME_A_CLUSTER}")
                }
                _ => bail!("{NO_CLUSTER}: the kubeconfig has no current-context; {NAME_A_CLUSTER}"),
            },
        };
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        Ok(config)
    }

    fn read(&self) -> Result<Kubeconfig> {
        let mut files = Kubeconfig::default();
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
    impersonation: ExtraHeadersLayer,
    route: Route,
    login: Login,
    credential: Credential,
}

impl Config {
    /// What sends the requests. It repeats none, because repeating a write that had succeeded would be reported as a
    /// conflict.
    pub fn service(self) -> Service {
        self.service_with_token().0
    }

    /// Like [`Self::service`], with a way to get the token that it sends.
    pub fn service_with_token(self) -> (Service, BearerToken) {
        let transport = Transport::new(self.route, self.login, self.credential);
        let service = ServiceBuilder::new()
            .layer(BaseUriLayer::new(self.cluster_url))
            .layer(self.impersonation)
            .service(transport.clone());
        (service, BearerToken(transport))
    }

    /// A server that is reached without a proxy, with a token and nothing else. No file is read, and no plugin run.
    pub async fn direct(server: &str, authorities: &[u8], token: &str) -> Result<Self> {
        let fields = User { token: token.into(), ..User::default() };
        let user = Entry { kind: "user", name: String::new(), file: "/".into(), fields };
        let (mut login, cluster_url) = (Login::of(&user, &Cluster::default(), None)?, server.parse()?);
        Ok(Self {
            credential: login.obtain().await?,
            login,
            impersonation: impersonation(&User::default(), &cluster_url)?,
            route: Route::new(tls::trusting(Some(authorities), false)?, None, None),
            cluster_url,
            default_namespace: String::new(),
        })
    }

    /// The cluster that this pod runs in. Its API server is reached directly, whatever the proxy variables say.
    async fn of_pod(pod: kube::Config) -> Result<Self> {
        let user = User { token_file: pod.auth_info.token_file.clone().unwrap_or_default(), ..User::default() };
        let user = Entry { kind: "user", name: "ServiceAccount".into(), file: "/".into(), fields: user };
        let failed = "cannot use the pod's ServiceAccount";
        let mut login = Login::of(&user, &Cluster::default(), None).context(failed)?;
        Ok(Self {
            credential: login.obtain().await.context(failed)?,
            login,
            impersonation: pod.extra_headers_layer()?,
            route: Route::new(tls::client_config(&pod).context(failed)?, None, None),
            cluster_url: pod.cluster_url,
            default_namespace: pod.default_namespace,
        })
    }

    async fn of_context(files: &Kubeconfig, name: &str) -> Result<Self> {
        let context = files.find::<kubeconfig::Context>("context", name)?.with_context(|| {
            format!(
                "{NO_CLUSTER}: there is no context {name:?}; `kubectl config get-contexts` lists those for --context"
            )
        })?;
        let cluster = files.find::<Cluster>("cluster", &context.fields.cluster)?.with_context(|| {
            let name = &context.fields.cluster;
            format!(
                "{NO_CLUSTER}: {context} names the cluster {name:?}, which no kubeconfig defines; add it to KUBECONFIG"
            )
        })?;
        // As with kubectl, a context needs no user. Something in front of the server may say who the caller is.
        let mut user = files.find::<User>("user", &context.fields.user)?.unwrap_or_else(|| Entry {
            kind: "user",
            name: context.fields.user.clone(),
            file: context.file.clone(),
            fields: User::default(),
        });

        let in_cluster = || format!("cannot use {cluster}");
        let server = server(&cluster.fields).with_context(in_cluster)?;
        let cluster_url = server.to_uri().with_context(in_cluster)?;
        let authorities = tls::authorities(&cluster).with_context(in_cluster)?;
        let route = route(&cluster.fields, &server, authorities.as_deref()).with_context(in_cluster)?;

        let impersonation = impersonation(&user.fields, &cluster_url).with_context(|| format!("cannot use {user}"))?;
        // kubectl sends no credentials without TLS. On this machine alone they are safe, and a sidecar may need them.
        let stays_local = server.is_loopback() && cluster.fields.proxy_url.is_empty();
        if !server.scheme.as_deref().is_some_and(|scheme| scheme == "https" || stays_local) {
            user.fields = User::default();
        }
        let as_user = || format!("cannot log in as {user}");
        let mut login = Login::of(&user, &cluster.fields, authorities.as_deref()).with_context(as_user)?;
        if let Some((name, password)) = &server.login {
            login.prefer(name, password)?;
        }
        let credential = login.obtain().await.with_context(as_user)?;

        let namespace = Some(context.fields.namespace).filter(|name| !name.is_empty());
        let default_namespace = namespace.unwrap_or_else(|| "default".into());
        Ok(Self { cluster_url, default_namespace, impersonation, route, login, credential })
    }
}

fn server(cluster: &Cluster) -> Result<Url> {
    let url = Url::parse(&cluster.server).filter(|url| matches!(url.scheme.as_deref(), None | Some("http" | "https")));
    let url = url.context("its server is not a URL; write it as https://HOST:PORT")?;
    // To kubectl, no scheme means plain HTTP, and it ignores these settings. Whoever wrote them meant something else.
    let expects_tls = cluster.insecure_skip_tls_verify
        || !cluster.certificate_authority.is_empty()
        || !cluster.certificate_authority_data.is_empty();
    ensure!(
        url.scheme.is_some() || !expects_tls,
        "its server has no scheme; put https:// in front, or http:// if it has no TLS"
    );
    Ok(url)
}

fn route(cluster: &Cluster, server: &Url, authorities: Option<&[u8]>) -> Result<Route> {
    let proxy = match cluster.proxy_url.as_str() {
        "" => Proxy::from_environment(server)?,
        url => Some(Proxy::parse(url, "proxy-url")?),
    };
    let name = Some(cluster.tls_server_name.clone()).filter(|name| !name.is_empty());
    let name = name
        .map(ServerName::try_from)
        .transpose()
        .ok()
        .context("its tls-server-name is not a host name; correct it")?;
    Ok(Route::new(tls::trusting(authorities, cluster.insecure_skip_tls_verify)?, name, proxy))
}

/// The headers that ask the API server to treat the caller as somebody else.
fn impersonation(user: &User, server: &Uri) -> Result<ExtraHeadersLayer> {
    let mut config = kube::Config::new(server.clone());
    let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    config.auth_info.impersonate = given(&user.r#as);
    config.auth_info.impersonate_uid = given(&user.as_uid);
    config.auth_info.impersonate_groups = Some(user.as_groups.clone());
    config.auth_info.impersonate_user_extra = Some(user.as_user_extra.clone());
    config.extra_headers_layer().ok().context("one of its `as` fields has a line break or the like; remove that")
}
