//! The Transit engine of Vault or OpenBao, and logging in to it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use http::Method;
use keywheel_api::Family;
use keywheel_keys::{KeyKind, Material, decode_text};
use keywheel_plumbing::Transport;
use keywheel_token::vault::{VaultFailure, VaultServer, is_path};
use serde_json::{Value, json};
use tokio::{sync::Mutex, time::Instant};
use zeroize::Zeroizing;

/// A token that Vault refuses is replaced no more often than this, since its rights may simply be too few.
const MIN_LOGIN_INTERVAL: Duration = Duration::from_secs(10);
const NO_TOKEN: &str = "the operator has no ServiceAccount token to log in to Vault with; set --transit-jwt-file";

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Transit")]
#[command(group = clap::ArgGroup::new("login").args(["transit_role", "transit_token_file"]).requires("transit_addr"))]
pub struct TransitOptions {
    /// The Vault or OpenBao for policies with keyStore: Transit, such as https://vault.example.com:8200
    #[allow(rustdoc::bare_urls, reason = "this is the text of --help")]
    #[arg(long, value_name = "URL", requires = "login")]
    transit_addr: Option<String>,
    /// Where its Transit engine is mounted
    #[arg(long, value_name = "PATH", default_value = "transit", value_parser = mount)]
    transit_mount: String,
    /// The authority that its certificate is from, in PEM [default: the system's]
    #[arg(long, value_name = "FILE", requires = "transit_addr")]
    transit_ca_file: Option<PathBuf>,
    /// Log in with Kubernetes auth, as this role
    #[arg(long, value_name = "NAME")]
    transit_role: Option<String>,
    /// Where Kubernetes auth is mounted
    #[arg(long, value_name = "PATH", default_value = "kubernetes", value_parser = mount)]
    transit_auth_mount: String,
    /// The ServiceAccount token to log in with [default: the one for the API server]
    #[arg(long, value_name = "FILE", requires = "transit_role")]
    transit_jwt_file: Option<PathBuf>,
    /// Instead of logging in, read a Vault token from this file for each request
    #[arg(long, value_name = "FILE")]
    transit_token_file: Option<PathBuf>,
}

fn mount(text: &str) -> Result<String, &'static str> {
    Some(text.trim_matches('/').to_owned()).filter(|path| is_path(path)).ok_or("must be a path such as transit")
}

/// Every request can be repeated, because the operator may have been cut off in the middle of it.
pub struct Transit {
    server: VaultServer,
    options: TransitOptions,
    cluster: Arc<Transport>,
    session: Mutex<Option<VaultSession>>,
}

struct VaultSession {
    token: Zeroizing<String>,
    began: Instant,
    /// Absent if the token never expires.
    renew_at: Option<Instant>,
}

pub struct ServiceError {
    /// The cause and the fix, in words that are safe to show.
    pub message: String,
    /// A request for any other key would fail too.
    pub is_general: bool,
}

fn general(message: String) -> ServiceError {
    ServiceError { message, is_general: true }
}

fn read_token(flag: &str, path: &Path) -> Result<Zeroizing<String>, ServiceError> {
    let unreadable = |error| general(format!("the operator cannot read its {flag} ({error}); correct that path"));
    Ok(decode_text(&Zeroizing::new(std::fs::read(path).map_err(unreadable)?)).trim().to_owned().into())
}

impl Transit {
    /// Returns `None` if the options name no server. Nothing is sent until a policy needs it.
    pub fn new(options: TransitOptions, cluster: Arc<Transport>) -> Result<Option<Self>> {
        let Some(address) = &options.transit_addr else { return Ok(None) };
        let authorities = options.transit_ca_file.as_ref().map(std::fs::read).transpose();
        let authorities = authorities.context("cannot read --transit-ca-file; check the path and its permissions")?;
        let authorities = authorities.as_deref().map(decode_text);
        let server = VaultServer::new(address, authorities.as_deref().map(str::as_bytes), None);
        let server = server.map_err(|why| anyhow!("cannot use --transit-addr and --transit-ca-file: {why}"))?;
        if address.starts_with("http:") {
            tracing::warn!("--transit-addr has no TLS, so whoever is on the way can plant a key; use https");
        }
        Ok(Some(Self { server, options, cluster, session: Mutex::default() }))
    }

    /// Makes a key whose private half cannot be exported, unless there is one of this name. Returns its public half, or
    /// `None` if the key that has the name is not such a key.
    pub async fn create(&self, name: &str, kind: KeyKind) -> Result<Option<Material>, ServiceError> {
        // Vault reports success for a name that is taken, whatever key has it. So the key is read back.
        self.call(Method::POST, name, "", Some(json!({"type": key_type(kind)}))).await?;
        let key = self.call(Method::GET, name, "", None).await?.unwrap_or_default()["data"].take();
        let is_fit = key["type"] == key_type(kind)
            && ["exportable", "allow_plaintext_backup", "derived", "imported_key"].iter().all(|flag| key[flag] != true);
        let public = if is_fit { key["keys"]["1"]["public_key"].as_str() } else { None };
        Ok(public.and_then(|text| Material::from_public_text(text).ok()))
    }

    pub async fn exists(&self, name: &str) -> Result<bool, ServiceError> {
        Ok(self.call(Method::GET, name, "", None).await?.is_some())
    }

    /// Succeeds if the key is gone afterwards.
    pub async fn delete(&self, name: &str) -> Result<(), ServiceError> {
        // Vault answers 400 to the deletion of a key that is gone, as it does to other mistakes.
        if self.exists(name).await? {
            self.call(Method::POST, name, "/config", Some(json!({"deletion_allowed": true}))).await?;
            self.call(Method::DELETE, name, "", None).await?;
        }
        Ok(())
    }

    /// The token to send. A login is repeated when two thirds of its lease are over, which also works for tokens that
    /// cannot be renewed or have reached their longest life.
    async fn token(&self, was_refused: bool) -> Result<Zeroizing<String>, ServiceError> {
        if let Some(path) = &self.options.transit_token_file {
            return read_token("--transit-token-file", path);
        }
        let mut session = self.session.lock().await;
        session.take_if(|it| {
            it.renew_at.is_some_and(|at| at <= Instant::now())
                || (was_refused && it.began.elapsed() >= MIN_LOGIN_INTERVAL)
        });
        match &*session {
            Some(session) => Ok(session.token.clone()),
            None => Ok(session.insert(self.log_in().await?).token.clone()),
        }
    }

    async fn log_in(&self) -> Result<VaultSession, ServiceError> {
        let TransitOptions { transit_role, transit_auth_mount, transit_jwt_file, .. } = &self.options;
        let jwt = match transit_jwt_file {
            Some(path) => read_token("--transit-jwt-file", path)?,
            None => self.cluster.bearer_token().await.ok_or_else(|| general(NO_TOKEN.into()))?,
        };
        let (role, began) = (transit_role.as_deref().unwrap_or_default(), Instant::now());
        let (path, request) = (format!("auth/{transit_auth_mount}/login"), json!({"role": role, "jwt": *jwt}));
        let refused = format!(
            "Vault refuses the operator's login at {path} as the role {role:?}; see that the role exists, is bound to the \
            operator's ServiceAccount and its token's audience, and that Vault can reach the API server"
        );
        let reply =
            self.server.call(Method::POST, &path, None, Some(&request)).await.map_err(|failure| match failure {
                VaultFailure::Unavailable(message) => general(message),
                _ => general(refused.clone()),
            })?;
        let token = reply["auth"]["client_token"].as_str().ok_or_else(|| general(refused))?.to_owned().into();
        let lease = reply["auth"]["lease_duration"].as_u64().filter(|seconds| *seconds > 0).map(Duration::from_secs);
        Ok(VaultSession { token, began, renew_at: lease.and_then(|lease| began.checked_add(lease / 3 * 2)) })
    }

    /// A request about the key `name`. The reply is absent if there is no such key.
    async fn call(
        &self,
        method: Method,
        name: &str,
        below: &str,
        body: Option<Value>,
    ) -> Result<Option<Value>, ServiceError> {
        let mount = &self.options.transit_mount;
        let path = format!("{mount}/keys/{name}{below}");
        let token = self.token(false).await?;
        let mut reply = self.server.call(method.clone(), &path, Some(&token), body.as_ref()).await;
        if reply == Err(VaultFailure::Refused(403))
            && let Some(newer) = Some(self.token(true).await?).filter(|newer| *newer != token)
        {
            reply = self.server.call(method, &path, Some(&newer), body.as_ref()).await;
        }
        let message = match reply {
            Ok(reply) => return Ok(Some(reply)),
            Err(VaultFailure::Absent) => return Ok(None),
            Err(VaultFailure::Unavailable(message)) => return Err(general(message)),
            Err(VaultFailure::Refused(404)) => {
                return Err(general(format!(
                    "Vault has no engine at {mount}; enable Transit there, or set --transit-mount"
                )));
            }
            Err(VaultFailure::Refused(403)) => format!(
                "Vault refuses the operator's token; see that it is valid, and may update, read and delete {mount}/keys/{}_*",
                name.rsplit_once('_').map_or(name, |(prefix, _)| prefix)
            ),
            Err(failure) => failure.to_string(),
        };
        Err(ServiceError { message, is_general: false })
    }
}

/// Vault's name for the type of key.
fn key_type(kind: KeyKind) -> String {
    match kind.algorithm.family() {
        Family::P256 => "ecdsa-p256".into(),
        Family::P384 => "ecdsa-p384".into(),
        Family::Ed25519 => "ed25519".into(),
        Family::Rsa | Family::Hmac => format!("rsa-{}", kind.bits.unwrap_or_default()),
    }
}
