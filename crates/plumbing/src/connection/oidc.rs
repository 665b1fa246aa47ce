//! The `oidc` auth-provider, which renews an expired ID token with the refresh token.
//!
//! Many issuers accept a refresh token only once. So the new tokens are saved in the kubeconfig, as kubectl saves them, and
//! none is asked for unless that file can be written. kube does not save them, which would log the user out of kubectl.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::ErrorKind,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::{Request, StatusCode, header};
use jiff::Timestamp;
use kube::client::Body;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::{
    kubeconfig::{Files, documents, file_or_data},
    login::{Credential, basic, bearer},
    proxy::Proxy,
    tls,
    transport::Route,
    url::Url,
};

const ID_TOKEN: &str = "id-token";
const REFRESH_TOKEN: &str = "refresh-token";
const LOG_IN_AGAIN: &str = "log in to the cluster again";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPLY_BYTES: usize = 1024 * 1024;

pub struct Oidc {
    pub file: PathBuf,
    pub user: String,
    pub config: HashMap<String, String>,
}

impl Oidc {
    pub async fn obtain(&mut self) -> Result<Credential> {
        if !self.is_usable() {
            self.renew().await.context("its OIDC id-token has expired, and cannot be renewed")?;
        }
        self.credential().context("its OIDC issuer gave an id-token that is not a JWT; check idp-issuer-url")
    }

    fn setting(&self, name: &str) -> &str {
        self.config.get(name).map_or("", String::as_str)
    }

    fn credential(&self) -> Option<Credential> {
        let token = self.setting(ID_TOKEN);
        let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
        let expiry = serde_json::from_slice::<Value>(&claims).ok()?["exp"].as_f64()?;
        let expires_at = Some(Timestamp::from_second(expiry as i64).ok()?);
        Some(Credential { authorization: Some(bearer(token).ok()?), identity: None, expires_at })
    }

    fn is_usable(&self) -> bool {
        self.credential().is_some_and(|credential| !credential.is_expiring())
    }

    async fn renew(&mut self) -> Result<()> {
        let writable = self.file.is_file().then(|| File::options().write(true).open(&self.file).ok()).flatten();
        let file =
            writable.context("new tokens could not be saved in the kubeconfig; make it a file that you can write")?;
        // Another keywheel waits here until the file is closed. A file system that has no locks is still of use.
        let _locked = tokio::task::spawn_blocking(move || (file.lock(), file)).await?;
        // kubectl or another keywheel may have renewed the tokens since the file was read.
        let mut latest = Files::default();
        latest.add(&self.file, &fs::read(&self.file)?)?;
        let user = latest.merged.unwrap_or_default().auth_infos.into_iter().find(|user| user.name == self.user);
        let provider = user.and_then(|user| user.auth_info?.auth_provider);
        self.config = provider.context("its auth-provider has left the kubeconfig; run this again")?.config;
        if self.is_usable() {
            return Ok(());
        }
        ensure!(!self.setting(REFRESH_TOKEN).is_empty(), "it has no refresh-token; {LOG_IN_AGAIN}");
        let reply = self.exchange().await?;
        let given =
            [(ID_TOKEN, "id_token"), (REFRESH_TOKEN, "refresh_token")].into_iter().filter_map(|(name, member)| {
                Some((name.to_owned(), reply[member].as_str().filter(|token| !token.is_empty())?.to_owned()))
            });
        self.config.extend(given);
        self.save().await.with_context(|| format!("cannot save the new tokens, so {LOG_IN_AGAIN}"))?;
        ensure!(reply["id_token"].is_string(), "the issuer gave no id_token; {LOG_IN_AGAIN}, with the scope openid");
        Ok(())
    }

    /// Presents the refresh token, and returns the issuer's reply.
    async fn exchange(&self) -> Result<Value> {
        let issuer = self.setting("idp-issuer-url").trim_end_matches('/');
        let discovery = Request::get(format!("{issuer}/.well-known/openid-configuration"));
        let (status, metadata) = self.send(discovery, String::new()).await?;
        let endpoint = metadata["token_endpoint"].as_str().filter(|_| status.is_success());
        let endpoint = endpoint
            .with_context(|| format!("the issuer has no discovery document ({status}); check idp-issuer-url"))?;

        let encoded = |name| utf8_percent_encode(self.setting(name), NON_ALPHANUMERIC).to_string();
        let (id, secret) = (encoded("client-id"), encoded("client-secret"));
        let form = format!("grant_type=refresh_token&refresh_token={}", encoded(REFRESH_TOKEN));
        let post = || Request::post(endpoint).header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        // Some issuers want the client's name in a header and some in the form, so kubectl tries both.
        let (mut status, mut reply) =
            self.send(post().header(header::AUTHORIZATION, basic(&id, &secret)?), form.clone()).await?;
        if !status.is_success() {
            let secret = if secret.is_empty() { secret } else { format!("&client_secret={secret}") };
            (status, reply) = self.send(post(), format!("{form}&client_id={id}{secret}")).await?;
        }
        // The rest of the reply is left out, because it may quote the token.
        match reply["error"].as_str() {
            _ if status.is_success() => Ok(reply),
            Some("invalid_client") => bail!("the issuer refused the client; check client-id and client-secret"),
            _ => bail!("the issuer refused the refresh-token ({status}); {LOG_IN_AGAIN}"),
        }
    }

    /// The status of the issuer's reply, and its body, which is null unless it is JSON.
    async fn send(&self, request: http::request::Builder, body: String) -> Result<(StatusCode, Value)> {
        let request = request.body(Body::from(body.into_bytes())).ok();
        let url = request.as_ref().and_then(|request| Url::parse(&request.uri().to_string()));
        let (request, url) = request.zip(url).context("its idp-issuer-url is not a URL; correct it")?;
        let field = "idp-certificate-authority";
        // Unlike the other paths, kubectl takes this one as relative to the working directory.
        let [path, data] =
            [field, "idp-certificate-authority-data"].map(|name| self.config.get(name).map(String::as_str));
        let issuer = tls::trusting(url.to_uri()?, file_or_data(field, path, data)?.as_deref());
        let route = Route::new(&issuer, Proxy::choose(&url, None)?)?;
        let exchange = async {
            let reply = route.client(None).request(request).await.map_err(|error| anyhow!(route.explain(error)))?;
            let (head, body) = reply.into_parts();
            let body = axum::body::to_bytes(axum::body::Body::new(body), MAX_REPLY_BYTES).await?;
            anyhow::Ok((head.status, serde_json::from_slice(&body).unwrap_or_default()))
        };
        let reply = tokio::time::timeout(REQUEST_TIMEOUT, exchange).await;
        reply.unwrap_or_else(|_| Err(anyhow!("no answer in {REQUEST_TIMEOUT:?}"))).map_err(|error| {
            let (issuer, why) = (&url.authority, error.root_cause());
            anyhow!("cannot reach the issuer at {issuer}: {why}; check the network, idp-issuer-url and {field}")
        })
    }

    /// Writes the file in place, so that it keeps its owner, its mode and any link to it.
    async fn save(&self) -> Result<()> {
        let _lock = KubectlLock::take(self.file.with_added_extension("lock")).await;
        let mut documents = documents(&fs::read(&self.file)?)?;
        let mut users = documents.iter_mut().filter_map(|document| document.get_mut("users")?.as_array_mut()).flatten();
        let user = users.find(|user| user["name"] == self.user);
        let config = user.and_then(|user| user.pointer_mut("/user/auth-provider/config")?.as_object_mut());
        let config = config.context("the user has left the kubeconfig")?;
        config.extend([ID_TOKEN, REFRESH_TOKEN].map(|name| (name.to_owned(), json!(self.setting(name)))));
        Ok(fs::write(&self.file, serde_saphyr::to_string_multiple(&documents)?)?)
    }
}

/// The file that kubectl creates beside a kubeconfig while it writes that.
struct KubectlLock(PathBuf);

impl KubectlLock {
    /// Gives up after two seconds. Such a lock was left by a crash, and is no reason to lose the new tokens.
    async fn take(path: PathBuf) -> Option<Self> {
        for _ in 0..20 {
            match File::create_new(&path) {
                Ok(_) => return Some(Self(path)),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    tokio::time::sleep(Duration::from_millis(rand::random_range(50..150))).await;
                }
                Err(_) => break,
            }
        }
        None
    }
}

impl Drop for KubectlLock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
