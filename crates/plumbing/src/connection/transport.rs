//! Sends requests: directly or through a proxy, with credentials that are renewed as they expire.
//!
//! kube's connector sends no password to a SOCKS proxy. Nor does kube run a plugin again once its credential is refused or
//! its certificate expires.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context as _;
use http::{HeaderValue, Request, Response, StatusCode, Uri, header::AUTHORIZATION};
use hyper::body::Incoming;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_timeout::TimeoutConnector;
use hyper_util::{
    client::legacy::{
        self,
        connect::{
            HttpConnector,
            proxy::{SocksV5, Tunnel},
        },
    },
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use kube::client::Body;
use tokio::{net::TcpStream, sync::Mutex};
use tokio_rustls::rustls::{
    ClientConfig,
    pki_types::ServerName,
    sign::{CertifiedKey, SingleCertAndKey},
};
use tower::{BoxError, ServiceExt, util::BoxCloneSyncService};

use super::{
    login::{Credential, Login, basic},
    proxy::Proxy,
    tls,
};
use crate::root_cause;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const WRITE_TIMEOUT: Duration = Duration::from_secs(295);
/// Each pooled connection keeps the largest buffer that it has needed, which a list would take to 400 KiB. A reply's
/// headers must fit in it.
const MAX_BUFFER: usize = 16 * 1024;
/// A plugin that keeps giving a bad credential is not run for every request.
const MIN_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

/// Sends a request that has only a path to the API server, with the user's credentials.
pub type Service = BoxCloneSyncService<Request<Body>, Response<Incoming>, BoxError>;
/// Opens a stream to a server, over which TLS to that server has yet to start.
type Dialer = BoxCloneSyncService<Uri, MaybeHttpsStream<TokioIo<TcpStream>>, BoxError>;
type HttpClient = legacy::Client<TimeoutConnector<HttpsConnector<Dialer>>, Body>;

/// How a server is reached and checked.
pub struct Route {
    tls: ClientConfig,
    /// The name to expect in the server's certificate, if that is not its host's.
    server_name: Option<ServerName<'static>>,
    proxy: Option<Proxy>,
}

impl Route {
    /// `config` must have no user, or kube would run its plugin.
    pub fn new(config: &kube::Config, proxy: Option<Proxy>) -> anyhow::Result<Self> {
        let server_name = config.tls_server_name.clone().map(ServerName::try_from).transpose().ok();
        let server_name = server_name.context("its tls-server-name is not a host name; correct it")?;
        Ok(Self { tls: tls::client_config(config)?, server_name, proxy })
    }

    pub fn client(&self, identity: Option<Arc<CertifiedKey>>) -> HttpClient {
        let mut tls = self.tls.clone();
        if let Some(identity) = identity {
            tls.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
        }
        let mut connector = TimeoutConnector::new(self.secure(tls.clone(), self.dialer(tls)));
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        connector.set_write_timeout(Some(WRITE_TIMEOUT));
        let mut client = legacy::Client::builder(TokioExecutor::new());
        client.pool_timer(TokioTimer::new()).http1_max_buf_size(MAX_BUFFER).build(connector)
    }

    /// Adds TLS to `inner`, for addresses that start with `https`.
    fn secure<C>(&self, tls: ClientConfig, inner: C) -> HttpsConnector<C> {
        let mut builder = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        if let Some(name) = &self.server_name {
            builder = builder.with_server_name_resolver(FixedServerNameResolver::new(name.clone()));
        }
        builder.enable_http1().wrap_connector(inner)
    }

    fn dialer(&self, tls: ClientConfig) -> Dialer {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        let Some(proxy) = &self.proxy else {
            return Dialer::new(tcp.map_response(MaybeHttpsStream::Http).map_err(BoxError::from));
        };
        // kubectl checks an HTTPS proxy with the settings of the server, too.
        let to_proxy = self.secure(tls, tcp);
        if proxy.is_socks {
            let mut socks = SocksV5::new(proxy.address.clone(), to_proxy);
            if let Some((name, password)) = proxy.login.clone() {
                socks = socks.with_auth(name, password);
            }
            return Dialer::new(socks.map_err(BoxError::from));
        }
        let mut tunnel = Tunnel::new(proxy.address.clone(), to_proxy);
        if let Some(header) = proxy.login.as_ref().and_then(|(name, password)| basic(name, password).ok()) {
            tunnel = tunnel.with_auth(header);
        }
        Dialer::new(tunnel.map_err(BoxError::from))
    }

    /// Callers show an error's root cause. This adds what that would leave out: the proxy, and how to mend a certificate.
    pub fn explain(&self, error: legacy::Error) -> BoxError {
        let cause = root_cause(&error);
        let advice = if ["CaUsedAsEndEntity", "UnsupportedCertVersion"].iter().any(|name| cause.contains(name)) {
            "; unlike kubectl, keywheel needs the server to have an X.509 v3 certificate that is not a CA's"
        } else if cause.contains("not valid for name") {
            "; set tls-server-name to a name that the certificate has"
        } else if cause.contains("UnknownIssuer") || cause.contains("BadSignature") {
            "; give the kubeconfig the certificate authority that signed it"
        } else {
            ""
        };
        match self.proxy.as_ref().filter(|_| error.is_connect()) {
            Some(proxy) => format!("through {proxy}: {cause}{advice}").into(),
            None if advice.is_empty() => error.into(),
            None => format!("{cause}{advice}").into(),
        }
    }
}

/// Sends requests along a route, as one user.
pub struct Transport {
    route: Route,
    session: Mutex<Session>,
}

struct Session {
    login: Login,
    credential: Credential,
    /// Its connections present the credential's certificate, if that has one.
    client: Arc<HttpClient>,
    renewed_at: Instant,
    was_refused: bool,
}

impl Transport {
    pub(super) fn new(route: Route, login: Login, credential: Credential) -> Arc<Self> {
        let client = Arc::new(route.client(credential.identity.clone()));
        let session = Session { login, credential, client, renewed_at: Instant::now(), was_refused: false };
        Arc::new(Self { route, session: Mutex::new(session) })
    }

    /// The token that it sends, which changes as it is renewed. It is absent if the user logs in with something else.
    pub async fn bearer_token(&self) -> Option<zeroize::Zeroizing<String>> {
        let (_, header) = self.authorize().await.ok()?;
        Some(header?.to_str().ok()?.strip_prefix("Bearer ")?.to_owned().into())
    }

    pub(super) async fn send(self: Arc<Self>, mut request: Request<Body>) -> Result<Response<Incoming>, BoxError> {
        let (client, authorization) = self.authorize().await?;
        request.headers_mut().extend(authorization.map(|header| (AUTHORIZATION, header)));
        let response = client.request(request).await.map_err(|error| self.route.explain(error))?;
        if response.status() == StatusCode::UNAUTHORIZED {
            self.session.lock().await.was_refused = true;
        }
        Ok(response)
    }

    async fn authorize(&self) -> Result<(Arc<HttpClient>, Option<HeaderValue>), BoxError> {
        let mut session = self.session.lock().await;
        let is_due = session.was_refused || session.credential.is_expiring();
        if is_due && session.renewed_at.elapsed() >= MIN_RENEWAL_INTERVAL {
            let renewed = session.login.obtain().await;
            session.renewed_at = Instant::now();
            let renewed = renewed.map_err(|error| format!("cannot renew the credentials: {error:#}"))?;
            let chain = |credential: &Credential| credential.identity.as_ref().map(|identity| identity.cert.clone());
            if chain(&renewed) != chain(&session.credential) {
                session.client = Arc::new(self.route.client(renewed.identity.clone()));
            }
            (session.credential, session.was_refused) = (renewed, false);
        }
        Ok((session.client.clone(), session.credential.authorization.clone()))
    }
}
