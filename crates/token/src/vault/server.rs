//! Requests to Vault's HTTP API. It follows no redirect, uses no proxy, and quotes no reply.
//!
//! The crate vaultrs is not used, because it would add 46 crates for the five requests that keywheel makes.

use std::time::Duration;

use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Method, Request, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls_platform_verifier::BuilderVerifierExt;
use serde_json::Value;
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

/// Vault may take many seconds to make an RSA key of 4096 bits.
const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 1024 * 1024;
/// How often a request is sent if Vault asks for a pause each time, and the longest pause that is waited out.
const MAX_ATTEMPTS: u32 = 3;
const MAX_PAUSE: u64 = 60;

type VaultRequest = Request<Full<Bytes>>;

pub struct VaultServer {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    address: String,
    namespace: Option<HeaderValue>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum VaultFailure {
    /// The path is served, and has nothing.
    #[error("Vault has nothing at that path")]
    Absent,
    /// Vault looked at the request, and answered with this status of 400 or more.
    #[error("Vault refused the request with the status {0}; see its log")]
    Refused(u16),
    /// Any other request would fail too.
    #[error("{0}")]
    Unavailable(String),
}

/// Whether `text` can go into a URL as it is, and leads nowhere else.
pub fn is_path(text: &str) -> bool {
    let is_plain = |part: &str| part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    text.split('/').all(|part| is_plain(part) && !part.is_empty() && !part.starts_with('.'))
}

impl VaultServer {
    /// `authorities` is PEM. Without it, the system's certificate authorities are trusted.
    pub fn new(address: &str, authorities: Option<&[u8]>, namespace: Option<&str>) -> Result<Self, String> {
        let address = address.trim().trim_end_matches('/');
        let is_url = |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none();
        let uri = address.parse().ok().filter(|uri| is_url(uri) && !address.contains('@'));
        let uri = uri.ok_or("Vault's address must be a URL such as https://vault.example.com:8200")?;

        let tls = ClientConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(authorities.unwrap_or_default()).flatten());
        let tls = match authorities {
            Some(_) if roots.is_empty() => {
                return Err("Vault's CA file has no certificate; give one in PEM form".into());
            }
            None if uri.scheme_str() == Some("https") => tls
                .with_platform_verifier()
                .map_err(|_| "this system trusts no certificate authority; give the CA file of Vault's")?,
            _ => tls.with_root_certificates(roots),
        };
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth()).https_or_http();
        let client =
            Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector.enable_http1().build());
        let namespace =
            namespace.map(HeaderValue::try_from).transpose().map_err(|_| "Vault's namespace is not a name")?;
        Ok(Self { client, address: address.into(), namespace })
    }

    /// Sends a request to `/v1/{path}`, and returns the reply's JSON.
    pub async fn call(
        &self,
        method: Method,
        path: &str,
        token: Option<&str>,
        body: Option<&Value>,
    ) -> Result<Value, VaultFailure> {
        let unavailable = |why: &str| VaultFailure::Unavailable(format!("Vault at {} {why}", self.address));
        let request = self.request(method, path, token, body);
        let request = request.ok_or_else(|| unavailable("cannot be sent this token; give it alone, on one line"))?;
        let mut attempts = 0;
        loop {
            let reply = tokio::time::timeout(TIMEOUT, self.send(request.clone())).await;
            let reply =
                reply.map_err(|_| unavailable("did not answer in 30s; see that it runs, and is not overloaded"))?;
            let (status, pause, json) = reply.map_err(|why| unavailable(&why))?;
            attempts += 1;
            if let Some(seconds) =
                pause.filter(|seconds| status == 429 && attempts < MAX_ATTEMPTS && *seconds <= MAX_PAUSE)
            {
                let mut jitter = [0];
                // Without randomness, the pause is simply as long as was asked for.
                let _ = aws_lc_rs::rand::fill(&mut jitter);
                tokio::time::sleep(Duration::from_secs(seconds) + Duration::from_millis(jitter[0].into())).await;
                continue;
            }
            return match status {
                200..300 => Ok(json),
                300..400 => Err(unavailable("redirects, which is not followed; use the address of its active node")),
                404 if json["errors"].as_array().is_some_and(Vec::is_empty) => Err(VaultFailure::Absent),
                429 => Err(unavailable("is limiting requests; raise its quota")),
                502..=504 => Err(unavailable("is sealed or has no active node; unseal it")),
                status => Err(VaultFailure::Refused(status)),
            };
        }
    }

    fn request(&self, method: Method, path: &str, token: Option<&str>, body: Option<&Value>) -> Option<VaultRequest> {
        let mut request = Request::builder().method(method).uri(format!("{}/v1/{path}", self.address));
        if let Some(token) = token {
            let mut header = HeaderValue::try_from(token.trim_start_matches('\u{feff}').trim()).ok()?;
            header.set_sensitive(true);
            request = request.header("X-Vault-Token", header);
        }
        if let Some(namespace) = &self.namespace {
            request = request.header("X-Vault-Namespace", namespace);
        }
        // Vault Proxy can be set to refuse requests that lack this header.
        let request = request.header("X-Vault-Request", "true").header(CONTENT_TYPE, "application/json");
        request.body(body.map(Value::to_string).unwrap_or_default().into()).ok()
    }

    /// The status, the seconds in `Retry-After`, and the body if it is JSON.
    async fn send(&self, request: VaultRequest) -> Result<(u16, Option<u64>, Value), String> {
        let (head, body) = self.client.request(request).await.map_err(|error| explain(&error))?.into_parts();
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(|error| explain(&*error))?.to_bytes();
        let pause = head.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        Ok((head.status.as_u16(), pause, serde_json::from_slice(&body).unwrap_or_default()))
    }
}

fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string();
    match cause.contains("certificate") {
        true => format!("is not trusted ({cause}); give the CA file that its certificate is from"),
        false => format!("cannot be reached ({cause}); check its address and the network"),
    }
}
