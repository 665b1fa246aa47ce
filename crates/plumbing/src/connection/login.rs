//! Gets a user's credentials from whichever of its fields kubectl would use.
//!
//! kube takes the fields in another order, and does not trim a token file. It also keeps the token to itself, which the
//! operator needs to log in to Vault.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderValue;
use jiff::{SignedDuration, Timestamp};
use kube::config::{AuthInfo, ExecConfig};
use secrecy::ExposeSecret;
use tokio_rustls::rustls::sign::CertifiedKey;

use super::{kubeconfig::file_or_data, oidc::Oidc, plugin, tls};

/// A credential is replaced this long before it expires, so that it does not expire on the way.
const EXPIRY_MARGIN: SignedDuration = SignedDuration::from_secs(10);
/// The kubelet replaces a pod's token in its file long before the old one expires.
const TOKEN_FILE_LIFETIME: SignedDuration = SignedDuration::from_secs(60);

/// What a request presents.
#[derive(Clone, Default)]
pub struct Credential {
    pub authorization: Option<HeaderValue>,
    pub identity: Option<Arc<CertifiedKey>>,
    pub expires_at: Option<Timestamp>,
}

impl Credential {
    pub fn is_expiring(&self) -> bool {
        self.expires_at.is_some_and(|at| Timestamp::now() + EXPIRY_MARGIN >= at)
    }
}

/// Where credentials come from.
pub struct Login {
    /// What the kubeconfig itself has. The source adds to it.
    fixed: Credential,
    source: Option<CredentialSource>,
}

enum CredentialSource {
    TokenFile(PathBuf),
    Oidc(Oidc),
    Plugin(Arc<ExecConfig>),
}

impl Login {
    /// `file` defines the user under this `name`.
    pub fn of(user: AuthInfo, name: &str, file: &Path) -> Result<Self> {
        let mut fixed = Credential::default();
        let (path, data) = (user.client_certificate.as_deref(), user.client_certificate_data.as_deref());
        if let Some(chain) = file_or_data("client-certificate", path, data)? {
            let data = user.client_key_data.as_ref().map(ExposeSecret::expose_secret);
            let key = file_or_data("client-key", user.client_key.as_deref(), data)?;
            let key = key.context("it has a client certificate and no key; add client-key or client-key-data")?;
            fixed.identity = Some(tls::identity(&chain, &key)?);
        }
        if let Some(token) = &user.token {
            fixed.authorization = Some(bearer(token.expose_secret())?);
        } else if let Some(username) = &user.username {
            fixed.authorization = Some(basic(username, user.password.unwrap_or_default().expose_secret())?);
        }
        let source = match (user.token_file, user.auth_provider, user.exec) {
            (Some(path), ..) => Some(CredentialSource::TokenFile(path.into())),
            _ if fixed.authorization.is_some() => None,
            (_, Some(provider), _) => match provider.name.as_str() {
                "oidc" => {
                    Some(CredentialSource::Oidc(Oidc { file: file.into(), user: name.into(), config: provider.config }))
                }
                "gcp" => bail!("kubectl has dropped the auth-provider gcp; use gke-gcloud-auth-plugin, under exec"),
                "azure" => bail!("kubectl has dropped the auth-provider azure; use kubelogin, under exec"),
                _ => bail!("its auth-provider is not oidc, the only one that kubectl has; use a plugin, under exec"),
            },
            (.., Some(exec)) if fixed.identity.is_none() => Some(CredentialSource::Plugin(Arc::new(exec))),
            _ => None,
        };
        Ok(Self { fixed, source })
    }

    /// Sends this password in place of any token, as kubectl does with one in the server's URL.
    pub fn prefer(&mut self, name: &str, password: &str) -> Result<()> {
        (self.fixed.authorization, self.source) = (Some(basic(name, password)?), None);
        Ok(())
    }

    pub async fn obtain(&mut self) -> Result<Credential> {
        match &mut self.source {
            None => Ok(self.fixed.clone()),
            Some(CredentialSource::TokenFile(path)) => {
                let token = std::fs::read_to_string(path).map_err(|error| {
                    anyhow!("cannot read the file that its tokenFile names: {error}; correct the path, or use token")
                });
                match token.and_then(|token| bearer(&token)) {
                    Ok(token) => self.fixed.authorization = Some(token),
                    // The token before is still used, because the file may be being replaced.
                    Err(_) if self.fixed.authorization.is_some() => {}
                    Err(error) => return Err(error),
                }
                Ok(Credential { expires_at: Some(Timestamp::now() + TOKEN_FILE_LIFETIME), ..self.fixed.clone() })
            }
            Some(CredentialSource::Oidc(oidc)) => {
                Ok(Credential { identity: self.fixed.identity.clone(), ..oidc.obtain().await? })
            }
            Some(CredentialSource::Plugin(exec)) => {
                let exec = exec.clone();
                tokio::task::spawn_blocking(move || plugin::run(&exec)).await?
            }
        }
    }
}

pub fn bearer(token: &str) -> Result<HeaderValue> {
    let header = Some(token.trim()).filter(|token| !token.is_empty()).and_then(|it| sensitive(format!("Bearer {it}")));
    header.context("its token is empty, or has a line break in it; give the token alone, on one line")
}

pub fn basic(name: &str, password: &str) -> Result<HeaderValue> {
    let encoded = BASE64_STANDARD.encode(format!("{name}:{password}"));
    sensitive(format!("Basic {encoded}")).context("cannot encode a password")
}

fn sensitive(text: String) -> Option<HeaderValue> {
    let mut header = HeaderValue::try_from(text).ok()?;
    header.set_sensitive(true);
    Some(header)
}
