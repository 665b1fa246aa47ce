//! Gets a user's credentials from whichever of its fields kubectl would use.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, Result, anyhow, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderValue;
use jiff::{SignedDuration, Timestamp};
use tokio_rustls::rustls::sign::CertifiedKey;

use super::{
    kubeconfig::{Cluster, Entry, User},
    oidc::Oidc,
    plugin::Plugin,
    tls,
};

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
    source: Option<Source>,
}

enum Source {
    TokenFile(PathBuf),
    Oidc(Oidc),
    Plugin(Arc<Plugin>),
}

impl Login {
    /// `authorities` is the PEM text that the cluster's server is checked against, which a plugin may ask for.
    pub fn of(entry: &Entry<User>, cluster: &Cluster, authorities: Option<&[u8]>) -> Result<Self> {
        let user = &entry.fields;
        let mut fixed = Credential::default();
        if let Some(chain) =
            entry.bytes("client-certificate", &user.client_certificate, &user.client_certificate_data)?
        {
            let key = entry.bytes("client-key", &user.client_key, &user.client_key_data)?;
            let key = key.context("it has a client certificate and no key; add client-key or client-key-data")?;
            fixed.identity = Some(tls::identity(&chain, &key)?);
        }
        if !user.token.is_empty() {
            fixed.authorization = Some(bearer(&user.token)?);
        } else if !user.username.is_empty() {
            fixed.authorization = Some(basic(&user.username, &user.password)?);
        }
        let source = match (&user.auth_provider, &user.exec) {
            _ if !user.token_file.is_empty() => Some(Source::TokenFile(entry.resolve(&user.token_file))),
            _ if fixed.authorization.is_some() => None,
            (Some(provider), _) => match provider.name.as_str() {
                "oidc" => Some(Source::Oidc(Oidc::new(entry, provider))),
                "gcp" => bail!("kubectl has dropped the auth-provider gcp; use gke-gcloud-auth-plugin, under exec"),
                "azure" => bail!("kubectl has dropped the auth-provider azure; use kubelogin, under exec"),
                _ => bail!("its auth-provider is not oidc, the only one that kubectl has; use a plugin, under exec"),
            },
            (None, Some(exec)) if fixed.identity.is_none() => {
                Some(Source::Plugin(Arc::new(Plugin::new(entry, exec, cluster, authorities))))
            }
            (None, _) => None,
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
            Some(Source::TokenFile(path)) => {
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
            Some(Source::Oidc(oidc)) => {
                Ok(Credential { identity: self.fixed.identity.clone(), ..oidc.obtain().await? })
            }
            Some(Source::Plugin(plugin)) => {
                let plugin = plugin.clone();
                tokio::task::spawn_blocking(move || plugin.run()).await?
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
